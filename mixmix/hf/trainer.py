"""Add dataset mixing with MixMax to transformers' Trainer and its subclasses."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from numbers import Real
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from datasets import DatasetDict
from transformers import Trainer
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from mixmix.data.mixer import Unit, Weights
from mixmix.errors import InputError
from mixmix.hf.batches import DataSettings, Epoch, TrainerSampler, read_any_weights
from mixmix.hf.example_checks import OverlapCheck
from mixmix.hf.named_datasets import as_dataset_dict, is_unsorted, named_sources, named_targets
from mixmix.hf.output_files import save_weights
from mixmix.hf.parent import (
    arguments_by_name,
    check_private_methods,
    override_attributes,
    refuse_if_unsupported,
)
from mixmix.hf.partial_checkpoints import complete_checkpoint
from mixmix.hf.preparing import Preparation, Sets
from mixmix.hf.sft_run import FieldChoice
from mixmix.hf.target_run import TargetRun
from mixmix.hf.trainer_controller import check_trainable
from mixmix.hf.trainer_data import TrainerData
from mixmix.hf.trainer_stages import MixMaxStages
from mixmix.mixture import Limits, Mixture, StageRule
from mixmix.mixture.stages import Evidence, StartOrReference
from mixmix.search.target_metric import Metric, check_metric
from mixmix.training.keep.keeper import Keeper
from mixmix.training.stage_driver import ProxySource, stage_metrics

if TYPE_CHECKING:
    from transformers import Trainer as _Parent
else:
    _Parent = object

_TIMINGS = ("runtime", "samples_per_second", "steps_per_second", "model_preparation_time")


class MixMaxTrainerMixin(_Parent):
    """Adds weighted dataset mixing to a Trainer: `class Mine(MixMaxTrainerMixin, SomeTrainer)`.

    It takes every argument of the parent Trainer class, plus those below.

    Args:
        train_dataset: a mapping from each source's name to its dataset or stream. With a
            `target`, one unsorted dataset will do: the rows that suit the target are selected.
        source_column: if `train_dataset` is a single dataset, the column that names each row's
            source.
        eval_dataset: held-out data, under the same names. A source that has none here gets some
            split off from its training data.
        target: examples of what the model must do well, in any format that a source may have, or a
            mapping of several such sets. The trainer searches for the best weights for them before
            training, and keeps those weights fixed.
        train_on_target: also train on the target's examples, within the run's steps. Short trials
            decide how: after the sources, mixed into them, or alone, and for how many passes. A
            fifth of the examples is kept out for the verdict, or a twentieth if they are too few.
        target_metric: the score for those trials and for the verdict: "exact_match" of generated
            answers, "accuracy" over choices or classes, "loss", or a function of a list of answers
            and a list of references. It returns a number, or one for each answer, and higher is
            better. By default the target's form decides.
        fields: how an SFT trainer reads records of an unknown form. Either the names of their
            fields, ending with the answer's, or a function that rewrites a record in a known form.
            A mapping from dataset names gives each its own.
        remove_overlap: leave out the rows of the sources that hold a question of `target` or of
            `eval_dataset`. By default they only cause a warning.
        search_model: a smaller model of the same family, or its name, to run that search on.
        keep: limit forgetting by keeping the model's predictions close to the starting model's.
            True does so on samples that the starting model generates. Or give a dataset of examples
            or prompts, or a mapping of several.
        max_drift: the limit for `keep`, as KL divergence from the starting model in nats per token.
            By default 0.2.
        max_passes: maximum epochs over any one source.
        weights: the initial mixture: "balanced", "natural", "temperature", "unimax", a mapping, or
            the path of a weights.json. By default every dataset gives equally many examples; with a
            pretrained model or a target, only up to four passes over each.
        adapt: True updates the weights with the MixMax rule, which lowers the worst source's loss.
            False keeps them fixed. Any object with `on_stage_end(learner)` is a custom rule. By
            default, True for a model that is not pretrained. For a pretrained model the weights
            stay fixed, unless a stage setting such as `every` is given: then they adapt to even out
            the sources' improvement over the starting model.
        unit: "tokens" if the weights are shares of the tokens that count in the loss, or "examples"
            if they are shares of examples.
        holdout: fraction of each source to split off as held-out data. By default a tenth, up to
            256 examples.
        single_source_batches: draw each batch from one source, as a contrastive loss needs. On by
            default for sentence-transformers, and for sources whose columns differ.
        every: optimiser steps per stage. This and the remaining arguments are as in
            `MixMaxController`.

    Raises:
        InputError: if a dataset cannot be used, the settings conflict, or the parent class does not
            support dataset mixing.
    """

    eval_dataset: Any
    control: Any
    lr_scheduler: Any
    train_dataset: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if Trainer in cls.__mro__[: cls.__mro__.index(MixMaxTrainerMixin)]:
            raise TypeError(f"Put MixMaxTrainerMixin first among the bases of {cls.__name__}.")
        check_private_methods(cls)

    def __init__(
        self,
        *arguments: Any,
        source_column: str | None = None,
        target: Any = None,
        train_on_target: bool = False,
        target_metric: Metric | None = None,
        fields: FieldChoice | Mapping[str, FieldChoice] | None = None,
        remove_overlap: bool = False,
        search_model: Any = None,
        keep: Any = False,
        max_drift: float | None = None,
        max_passes: float | None = None,
        weights: Weights | Path | None = None,
        adapt: bool | StageRule | None = None,
        unit: Unit = "tokens",
        holdout: float | None = None,
        single_source_batches: bool | None = None,
        every: int | None = None,
        examples: int | None = None,
        evidence: Evidence = "auto",
        proxies: ProxySource = None,
        keep_training: bool = False,
        reference: StartOrReference = None,
        step_size: float | None = None,
        floors: Limits = None,
        caps: Limits = None,
        hold_back: bool = True,
        **parents: Any,
    ) -> None:
        refuse_if_unsupported(self)
        check_metric(target_metric)
        for_target = {
            "search_model": search_model is not None,
            "train_on_target": train_on_target,
            "target_metric": target_metric,
        }
        for name, is_given in for_target.items():
            if is_given and target is None:
                raise InputError(
                    f"{name} only applies to a target. Set `target` too, or remove it."
                )
        if target is not None and adapt:
            raise InputError(
                "The weights found for a target stay fixed, so `adapt` cannot be used with "
                "`target`. Remove one of them."
            )
        arguments, parents = arguments_by_name(super().__init__, arguments, parents)
        weights = None if weights is None else read_any_weights(weights, unit)
        train = parents.get("train_dataset")
        may_select = target is not None and all(one is None for one in (weights, floors, caps))
        if may_select and source_column is None and is_unsorted(train):
            sources = {"pool": train}
        else:
            sources = named_sources(train, source_column, weights)
            may_select = may_select and len(sources) > 1
        sets = Sets(sources, named_targets(target))

        overlap = OverlapCheck(remove_overlap)
        self._preparation = preparation = Preparation(self, parents, source_column, fields, overlap)
        parents["train_dataset"] = preparation.train_dataset(sets)
        evaluation = preparation.eval_dataset(parents.get("eval_dataset"), sources)
        if evaluation is None and getattr(parents.get("args"), "eval_strategy", "no") != "no":
            evaluation = DatasetDict()  # filled in once the held-out data is split off
        with preparation.during_parents_init(parents.get("processing_class")):
            super().__init__(*arguments, **parents | {"eval_dataset": evaluation})
        sources, targets = preparation.prepared_sets(sets)
        self.train_dataset = as_dataset_dict(sources)

        self._target = TargetRun(self, search_model, train_on_target, target_metric, self.optimizer)
        self._target.check(sources, targets)
        is_fine_tuning = target is not None or _is_pretrained(self.model)
        settings = {
            "adapt": adapt,
            "every": every,
            "examples": examples,
            "evidence": evidence,
            "proxies": proxies,
            "keep_training": keep_training,
            "reference": reference,
            "step_size": step_size,
            "floors": floors,
            "caps": caps,
            "hold_back": hold_back,
            "max_passes": max_passes,
        }
        shows_progress = not self.args.disable_tqdm
        keeper = Keeper(keep, max_drift, self.processing_class, None, None, shows_progress)
        keeper.joins_pairs = preparation.sft.joins_pairs
        self._stages = MixMaxStages(self, settings, is_fine_tuning, keeper, self._target)
        self._stages.has_users_weights = weights is not None
        data_settings = DataSettings(weights, unit, holdout, single_source_batches, may_select)
        self._data = TrainerData(
            self, super().get_train_dataloader, data_settings, targets, self._stages, overlap
        )
        self.add_callback(self._stages)

    @property
    def mixture(self) -> Mixture:
        """Current mixture weights. Assign to this to change them.

        After training, these are the weights saved in weights.json. They cover the sources, and
        not a target that is trained on.
        """
        return self._data.sources.mixture

    @mixture.setter
    def mixture(self, weights: Weights | Path) -> None:
        if self.is_in_train and self._target.trains:
            raise InputError("With train_on_target, the weights cannot be changed during training.")
        sampler = self._data.sources
        sampler.mixture = read_any_weights(weights, self._data.settings.unit)
        if not self.is_in_train:
            self._target.choice = None
            self._stages.first_weights = sampler.schedule or sampler.mixture
            self._stages.is_chosen = self._stages.has_users_weights = True

    @property
    def history(self) -> list[Mixture]:
        """Mixture weights of every stage so far."""
        return self._stages.controller.history if self._stages.controller else []

    @property
    def drift(self) -> dict[str, float]:
        """Latest KL divergence from the starting model on each `keep` set, in nats per token."""
        return self._stages.keeper.drift

    def shares(self) -> dict[str, float]:
        """Return each dataset's share of the training so far.

        Returns:
            Shares of tokens or of examples, according to `unit`, by dataset name.
        """
        return self._sampler.shares()

    def passes(self) -> dict[str, float]:
        """Return how many epochs of each dataset have been trained on.

        Returns:
            A number of passes, possibly fractional, by dataset name.
        """
        return self._sampler.passes()

    def find_mixture(self) -> Mixture:
        """Search for the best weights for `target`, and use them for training.

        `train` calls this automatically if it has not been called yet.

        Returns:
            The weights, each with a 95% `interval`.

        Raises:
            InputError: if there is no target, or per-label losses cannot be computed for the model.
        """
        check_trainable(self.model)
        self._data.rebuild_if_changed()
        stages, sampler, target = self._stages, self._data.sources, self._target
        if target.used is None:
            raise InputError(
                "find_mixture needs target examples. Give the trainer target= when you create it."
            )
        sampler.mixture = target.search.baseline if target.search else stages.first_weights
        if sampler.schedule:
            raise InputError("A search for a target cannot start from a Schedule. Remove one.")
        mixture = sampler.mixture = stages.first_weights = target.find_weights(
            sampler, stages.settings
        )
        if self.args.should_save:
            save_weights(Path(self.args.output_dir), sampler, mixture)
        return mixture

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        check_trainable(self.model)
        found = complete_checkpoint(resume_from_checkpoint, self.args.output_dir)
        self._stages.resume_from(None if found is True else found)  # True: no checkpoint exists
        saved = self._stages.saved
        self._data.prepare_run(saved, self._preparation.as_release_0_3_prepared)
        target, sources = self._target, self._data.sources
        if self._stages.needs_search:
            self.find_mixture()
        if saved:
            target.load_state_dict(saved, sources)
        else:
            target.prepare(sources, self._stages.within_limits(sources))
        if target.choice is None:
            return super().train(found, *arguments, **options)
        self._data.add_targets(target.choice)
        with override_attributes(self.args, max_steps=target.choice.recipe.steps):
            return super().train(found, *arguments, **options)

    def create_scheduler(self, num_training_steps: int, *arguments: Any, **options: Any) -> Any:
        choice = self._target.choice if self.is_in_train and not self.lr_scheduler else None
        if choice is None or choice.way == "mixed":
            return super().create_scheduler(num_training_steps, *arguments, **options)
        usual = super().create_scheduler(max(choice.recipe.stage_start, 1), *arguments, **options)
        self.lr_scheduler = self._target.with_last_stage(usual)
        return self.lr_scheduler

    def evaluate(
        self,
        eval_dataset: Any = None,
        ignore_keys: Any = None,
        metric_key_prefix: str = "eval",
        **options: Any,
    ) -> dict[str, float]:
        """Evaluate each dataset, and add the mean of each metric and the worst loss.

        Args:
            eval_dataset: a dataset, or a mapping of several. By default the trainer's own.
            ignore_keys: model outputs to ignore, as in `Trainer.evaluate`.
            metric_key_prefix: prefix of the metric names.
            options: passed on to the parent's `evaluate`.

        Returns:
            The metrics. For a mapping of datasets, these are each dataset's own (`eval_NAME_loss`),
            their means over the datasets (`eval_loss`), and `eval_worst_loss`.
        """
        evaluate: Any = partial(super().evaluate, ignore_keys=ignore_keys, **options)
        if width := options.get("max_length"):  # else Seq2SeqTrainer pads to the model's default
            evaluate = override_attributes(self.model.generation_config, max_length=width)(evaluate)
        sets = self.eval_dataset if eval_dataset is None else eval_dataset
        if not isinstance(sets, dict) or not sets:
            return evaluate(eval_dataset, metric_key_prefix=metric_key_prefix)
        # Early stopping needs one `on_evaluate` call in all, not one per dataset.
        with override_attributes(
            self.callback_handler, on_evaluate=lambda _, __, control, ___: control
        ):
            found = {
                name: evaluate(
                    name if eval_dataset is None else each,
                    metric_key_prefix=f"{metric_key_prefix}_{name}",
                )
                for name, each in sets.items()
            }
        overall = _overall_metrics(found, metric_key_prefix)
        self.log(dict(overall))
        metrics = {key: value for each in found.values() for key, value in each.items()} | overall
        handler = self.callback_handler
        self.control = handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if "loss" in logs:
            logs |= stage_metrics(self._sampler)
        super().log(logs, *arguments, **options)

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        controller = self._stages.controller if self._stages.keeper.examples else None
        keeping = controller.adding_keep_gradient() if controller else nullcontext()
        with keeping, self._stages.recording_losses():
            return super().training_step(*arguments, **options)

    def get_train_dataloader(self) -> Epoch:
        if not self.is_in_train:
            self._data.rebuild_if_changed()
        self._sampler.sync_with_arguments()
        return Epoch(self._sampler, self.args, self.get_sp_size())

    def get_resumed_dataloader(self, dataloader: Epoch, num_batches: int) -> Epoch:
        return dataloader  # the sampler resumes from its saved state, so no batches are skipped

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        if self.args.should_save:  # save ours first: the parent then deletes older checkpoints
            name = f"{PREFIX_CHECKPOINT_DIR}-{self.state.global_step}"
            self._stages.save(Path(self._get_output_dir(trial), name))
        super()._save_checkpoint(model, trial)

    def _save_rng_state(self, output_dir: str) -> None:
        super()._save_rng_state(output_dir)
        # Wait for all ranks, so that trainer_state.json is written last and marks completion.
        self.accelerator.wait_for_everyone()

    def _prepare_dataset(self, *arguments: Any, **named: Any) -> Any:
        return self._preparation.call_on_each(super()._prepare_dataset, *arguments, **named)

    def _precompute_ref_logps(self, *arguments: Any, **named: Any) -> Any:
        return self._preparation.call_on_each(super()._precompute_ref_logps, *arguments, **named)

    @property
    def _sampler(self) -> TrainerSampler:
        return self._data.sampler


class MixMaxTrainer(MixMaxTrainerMixin, Trainer):
    """`transformers.Trainer` with dataset mixing. See `MixMaxTrainerMixin` for the arguments."""


def _is_pretrained(model: Any) -> bool:
    return any(getattr(part, "name_or_path", None) for part in model.modules())


def _overall_metrics(by_name: Mapping[str, Mapping[str, Any]], prefix: str) -> dict[str, float]:
    """Average each metric that all datasets report, and add the worst dataset's loss."""
    tables = [
        {  # TRL and sentence-transformers leave the dataset's name out of their own metrics
            key.removeprefix(f"{prefix}_").removeprefix(f"{name}_"): value
            for key, value in found.items()
            if key.startswith(f"{prefix}_")
        }
        for name, found in by_name.items()
    ]
    overall = {
        key: fmean(table[key] for table in tables)
        for key in tables[0]
        if key not in _TIMINGS and all(isinstance(table.get(key), Real) for table in tables)
    }
    if losses := [table["loss"] for table in tables if "loss" in table]:
        overall |= {"loss": fmean(losses), "worst_loss": max(losses)}
    return {f"{prefix}_{key}": value for key, value in overall.items()}

"""MixMax in transformers' Trainer, and in its subclasses."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from datasets import Dataset
from transformers import Trainer
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from mixmix.data.mixer import Unit, Weights
from mixmix.errors import InputError, warn
from mixmix.experts.search import search_for_targets
from mixmix.files import default_cache
from mixmix.hf.batches import Epoch, TrainerSampler, grouped, read_any_weights
from mixmix.hf.results import save_weights
from mixmix.hf.stages import MixMaxStages, splits_sequences
from mixmix.hf.target import tuning_of, warn_of_overlap
from mixmix.mixture import Bounds, Limits, Mixture, StageRule
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.mixture.stages import Evidence, StartOrReference
from mixmix.training.keeper import Keeper
from mixmix.training.stages import ProxySource, stage_metrics

if TYPE_CHECKING:
    from transformers import Trainer as _Parent
else:
    _Parent = object


class MixMaxTrainerMixin(_Parent):
    """Trains on several datasets by weight: `class Mine(MixMaxTrainerMixin, SomeTrainer)`.

    It takes every argument of its parent, and these.

    Args:
        train_dataset: a dataset or a stream for each source, by name.
        eval_dataset: their held-out data, by the same names. What is not given is split off.
        target: examples of what the model must do well, in any form that a source may have, or
            several such sets by name. The weights are then the best for them, and stay fixed.
        search_model: a smaller model of the same family, or its name, to find those weights on.
        keep: hold the model close to its start: True on samples that it writes itself, or on a
            dataset of examples or of prompts, or on several by name.
        max_drift: how close, as the KL divergence from the starting model in nats a token. By
            default 0.2.
        max_passes: go through no source more often than this.
        weights: the first mixture: "balanced", "natural", "temperature", "unimax", a mapping, or a
            weights.json. By default, equally many examples of each dataset: for a pretrained
            model or a target, as far as four passes allow.
        adapt: True for the MixMax rule, which lowers the worst source's loss; False to keep the
            weights; or any object with `on_stage_end(learner)`. By default, True for a model that
            is not pretrained. A pretrained one keeps its weights or, if a setting of the stages is
            given, levels its progress on the sources.
        unit: what the weights are shares of: the "tokens" that count in the loss, or "examples".
        holdout: the share to split off. By default a tenth, and at most 256 examples.
        every: steps per stage. It and the rest are as in `MixMaxController`.
    """

    eval_dataset: Any
    control: Any

    def __init__(
        self,
        *arguments: Any,
        target: Any = None,
        search_model: Any = None,
        keep: Any = False,
        max_drift: float | None = None,
        max_passes: float | None = None,
        weights: Weights | Path | None = None,
        adapt: bool | StageRule | None = None,
        unit: Unit = "tokens",
        holdout: float | None = None,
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
        arguments, parents = _by_name(super().__init__, arguments, parents)
        sources, evaluation = parents.get("train_dataset"), parents.get("eval_dataset")
        if not isinstance(sources, Mapping) or not sources:
            raise InputError('Give train_dataset as a mapping, such as {"code": a, "chat": b}.')
        self._sources = {str(name): source for name, source in sources.items()}
        self._targets = _by_target_name(target)
        if target is None and search_model is not None:
            raise InputError("search_model finds the weights for a target. Give target= too.")
        if target is not None and adapt:
            raise InputError("The weights for a target stay fixed. Leave out `adapt` or `target`.")
        warn_of_overlap(self._targets, self._sources)
        # The parent is shown one dataset, and TRL sets up its chat template for that one's format.
        self._shown = max(sources.values(), key=lambda each: "messages" in _columns(each))
        if isinstance(evaluation, Mapping) or evaluation is None:
            parents["eval_dataset"] = {str(k): each for k, each in (evaluation or {}).items()}
        super().__init__(*arguments, **parents | {"train_dataset": self._shown})

        self.train_dataset = self._sources
        given = self.eval_dataset if isinstance(self.eval_dataset, dict) else {}
        held_out = {name: each for name, each in given.items() if name in self._sources}
        self._unit = unit
        self._sampler = TrainerSampler(self, self._sources, held_out, weights, unit, holdout)
        self._check_arguments()
        self._search_model, self._users_optimizer = search_model, self.optimizer
        self._sampler.plan_for(self.args)
        is_fine_tuning = target is not None or bool(getattr(self.model, "name_or_path", None))
        budget, passes = self._sampler.budget, max_passes or SAFE_PASSES
        if weights is None and is_fine_tuning and adapt is not True:
            self._sampler.mixture = budget.even_examples(passes)
        elif isinstance(weights, str) and weights == "unimax":
            self._sampler.mixture = budget.named("unimax", max_passes=passes)
        if isinstance(self.eval_dataset, dict) and (held_out or not given):
            self.eval_dataset = given | self._sampler.validation.as_datasets()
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
        targets = grouped(self, self._targets).in_memory() if self._targets else None
        shows_progress = not self.args.disable_tqdm
        keeper = Keeper(keep, max_drift, self.processing_class, targets, None, shows_progress)
        if keeper.examples and splits_sequences(self):
            raise InputError("`keep` cannot be used with context or sequence parallelism.")
        self._stages = MixMaxStages(self, self._sampler, settings, targets, is_fine_tuning, keeper)
        self.add_callback(self._stages)

    @property
    def mixture(self) -> Mixture:
        """The weights in force, which may be set. After training, those saved in weights.json."""
        return self._sampler.mixture

    @mixture.setter
    def mixture(self, weights: Weights | Path) -> None:
        self._sampler.mixture = read_any_weights(weights, self._unit)
        if not self.is_in_train:
            self._stages.first_weights = self._sampler.mixture
            self._stages.is_chosen = True

    @property
    def history(self) -> list[Mixture]:
        """The weights of every stage so far."""
        return self._stages.controller.history if self._stages.controller else []

    @property
    def drift(self) -> dict[str, float]:
        """For each kept set, the nats a token from the starting model, when last measured."""
        return self._stages.keeper.drift

    def shares(self) -> dict[str, float]:
        """Each dataset's share of what has been trained on, in the unit of the weights."""
        return self._sampler.shares()

    def passes(self) -> dict[str, float]:
        """How many times each dataset has been gone through."""
        return self._sampler.passes()

    def find_mixture(self) -> Mixture:
        """Search for the best weights for `target`, which `train` then uses. It does so unasked.

        Returns:
            The weights, each with a 95% `interval`.

        Raises:
            InputError: if there is no target, or the model gives no loss for each label.
        """
        stages, sampler = self._stages, self._sampler
        if stages.targets is None:
            raise InputError("find_mixture needs examples to do well on. Give the trainer target=.")
        sampler.plan_for(self.args)
        sampler.mixture = stages.search.baseline if stages.search else stages.first_weights
        with tuning_of(self, self._search_model, self._users_optimizer) as tuning:
            mixture, stages.search = search_for_targets(
                tuning,
                sampler,
                stages.targets,
                default_cache() / "experts",
                bounds=Bounds(sampler.names, stages.settings["floors"], stages.settings["caps"]),
                max_passes=stages.settings["max_passes"],
                target_examples=stages.settings["examples"],
                shows_progress=not self.args.disable_tqdm,
            )
        sampler.mixture = stages.first_weights = mixture
        stages.searched_own_model = self._search_model is None
        if self.args.should_save:
            save_weights(Path(self.args.output_dir), sampler, mixture)
        return mixture

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        found = resume_from_checkpoint
        if found is True:
            found = get_last_checkpoint(self.args.output_dir)
        self._stages.checkpoint = Path(found) if found else None
        if self._stages.needs_search:
            self.find_mixture()
        return super().train(resume_from_checkpoint, *arguments, **options)

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Adds `eval_loss`, the mean of the datasets' losses, and `eval_worst_loss`."""
        metrics = super().evaluate(eval_dataset, ignore_keys, metric_key_prefix)
        sets = self.eval_dataset if eval_dataset is None else eval_dataset
        keys = (
            [f"{metric_key_prefix}_{name}_loss" for name in sets] if isinstance(sets, dict) else []
        )
        if losses := [metrics[key] for key in keys if key in metrics]:
            overall = {"loss": sum(losses) / len(losses), "worst_loss": max(losses)}
            overall = {f"{metric_key_prefix}_{key}": value for key, value in overall.items()}
            metrics = overall | metrics
            self.log(overall)
            handler = self.callback_handler  # early stopping waits for this
            self.control = handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if "loss" in logs:
            logs |= stage_metrics(self._sampler)
        super().log(logs, *arguments, **options)

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        with self._stages.recording_losses(), self._stages.adding_keep_loss():
            return super().training_step(*arguments, **options)

    def get_train_dataloader(self) -> Epoch:
        self._sampler.batch_size = self._train_batch_size * self._sampler.ranks.size
        return Epoch(self._sampler, self.args.gradient_accumulation_steps)

    def get_resumed_dataloader(self, dataloader: Epoch, num_batches: int) -> Epoch:
        return dataloader  # the sampler goes on from its saved state, and so skips nothing

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        if self.args.should_save:  # first, since the parent ends by deleting older checkpoints
            name = f"{PREFIX_CHECKPOINT_DIR}-{self.state.global_step}"
            self._stages.save(Path(self._get_output_dir(trial), name))
        super()._save_checkpoint(model, trial)

    def _prepare_dataset(self, dataset: Any, tokenizer: Any, args: Any, *rest: Any) -> Any:
        """When a TRL trainer prepares the dataset that it was shown, prepare all of them."""

        def prepared(source: Any, **changed: Any) -> Any:
            if isinstance(source, list):
                source = Dataset.from_list(source)
            if getattr(args, "completion_only_loss", False) is None:
                self.completion_only_loss = {"prompt", "completion"} <= _columns(source)
            call = inspect.signature(prepare).bind(source, tokenizer, args, *rest)
            call.arguments |= {key: changed[key] for key in changed.keys() & call.arguments}
            return prepare(*call.args)

        prepare = super()._prepare_dataset
        if dataset is not self._shown:
            return prepared(dataset)
        self._shown = None
        self._sources = {name: prepared(source) for name, source in self._sources.items()}
        # The search tells a target's examples apart, so they are never packed.
        self._targets = {name: prepared(one, packing=False) for name, one in self._targets.items()}
        return next(iter(self._sources.values()))

    def _check_arguments(self) -> None:
        if self._sampler.train.unsized and self.args.max_steps <= 0:
            name = self._sampler.train.unsized[0]
            raise InputError(f"Dataset {name!r} has no length, so set max_steps.")
        if (strategy := self.args.train_sampling_strategy) != "random":
            warn(f"train_sampling_strategy={strategy!r} is ignored: the weights decide the order.")


class MixMaxTrainer(MixMaxTrainerMixin, Trainer):
    """`transformers.Trainer`, with the further arguments of `MixMaxTrainerMixin`."""


def _by_target_name(target: Any) -> dict[str, Any]:
    if target is None:
        return {}
    targets = (
        {str(k): one for k, one in target.items()}
        if isinstance(target, Mapping)
        else {"target": target}
    )
    if not targets or any(isinstance(one, str | Path) for one in targets.values()):
        raise InputError("Give target as a dataset of examples, or as several by name.")
    return targets


def _by_name(
    function: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The same call, with its arguments given by name if the function names them all."""
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    if len(arguments) > len(names):
        return arguments, named
    return (), dict(**dict(zip(names, arguments, strict=False)), **named)


def _columns(dataset: Any) -> set[str]:
    """Those of a Hugging Face dataset. A stream may not know them until it is read."""
    if not hasattr(dataset, "column_names"):
        return set()
    return set(dataset.column_names or next(iter(dataset), ()))

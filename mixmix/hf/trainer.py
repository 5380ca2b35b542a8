"""MixMax in transformers' Trainer, and in its subclasses."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import Trainer
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from mixmix.data.mixer import Unit, Weights
from mixmix.errors import InputError, warn
from mixmix.hf.batches import Epoch, TrainerSampler, read_any_weights
from mixmix.hf.stages import MixMaxStages
from mixmix.mixture import Limits, Mixture, StageRule
from mixmix.mixture.stages import Evidence, StartOrReference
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
        weights: the first mixture: "balanced", "natural", a mapping, or a weights.json. By
            default, the one that draws equally many examples of each dataset.
        adapt: True for the MixMax rule, False to keep the weights, or any object with
            `on_stage_end(learner)`.
        unit: what the weights are shares of: the "tokens" that count in the loss, or "examples".
        holdout: the share to split off. By default a tenth, and at most 256 examples.
        every: steps per stage. It and the rest are as in `MixMaxController`.
    """

    eval_dataset: Any
    control: Any

    def __init__(
        self,
        *arguments: Any,
        weights: Weights | Path | None = None,
        adapt: bool | StageRule = True,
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
        }
        self._stages = MixMaxStages(self, self._sampler, settings)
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

    @property
    def history(self) -> list[Mixture]:
        """The weights of every stage so far."""
        return self._stages.controller.history if self._stages.controller else []

    def shares(self) -> dict[str, float]:
        """Each dataset's share of what has been trained on, in the unit of the weights."""
        return self._sampler.shares()

    def passes(self) -> dict[str, float]:
        """How many times each dataset has been gone through."""
        return self._sampler.passes()

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        found = resume_from_checkpoint
        if found is True:
            found = get_last_checkpoint(self.args.output_dir)
        self._stages.checkpoint = Path(found) if found else None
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
        with self._stages.recording_losses():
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

        def prepared(source: Any) -> Any:
            if getattr(args, "completion_only_loss", False) is None:
                self.completion_only_loss = {"prompt", "completion"} <= _columns(source)
            return prepare(source, tokenizer, args, *rest)

        prepare = super()._prepare_dataset
        if dataset is not self._shown:
            return prepared(dataset)
        self._shown = None
        self._sources = {name: prepared(source) for name, source in self._sources.items()}
        return next(iter(self._sources.values()))

    def _check_arguments(self) -> None:
        if self._sampler.train.unsized and self.args.max_steps <= 0:
            name = self._sampler.train.unsized[0]
            raise InputError(f"Dataset {name!r} has no length, so set max_steps.")
        if (strategy := self.args.train_sampling_strategy) != "random":
            warn(f"train_sampling_strategy={strategy!r} is ignored: the weights decide the order.")


class MixMaxTrainer(MixMaxTrainerMixin, Trainer):
    """`transformers.Trainer`, with the further arguments of `MixMaxTrainerMixin`."""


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

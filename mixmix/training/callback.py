"""Lightning's adapter for the stage controller."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer

from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Shuffle
from mixmix.errors import InputError, warn
from mixmix.mixture import Bounds, Learner, Limits, MixMaxRule, Mixture, Scores, Vector
from mixmix.mixture.controller import StageController, default_stage_length
from mixmix.mixture.mixture import warn_if_collapsed
from mixmix.mixture.solver import Reference, reference_losses
from mixmix.mixture.stages import Evidence, StageRule
from mixmix.training.module import attached_data
from mixmix.training.proxies import ProxyTrainer
from mixmix.training.scoring import score, score_all

ProxySource = ProxyTrainer | Mapping[str, Any] | None


class StageCallback(Callback):
    """Changes the data module's weights between stages. Subclasses implement `on_stage_end`.

    Args:
        every: batches per stage. By default an epoch, or a twentieth of the fit if that is less.
        examples: held-out examples per group to judge the model in training on, different ones at
            each stage. By default all of them.
        proxies: a ProxyTrainer, which is fitted if it is not yet; or for each group a module with
            `losses`, or a function from a batch's data to log-likelihoods. With proxies, the
            weights are also set before the first batch.
        keep_training: the proxies are still learning, so score them again at every stage. A
            ProxyTrainer is fitted further each time.
    """

    def __init__(
        self,
        *,
        every: int | None = None,
        examples: int | None = None,
        proxies: ProxySource = None,
        keep_training: bool = False,
    ) -> None:
        if any(count is not None and count < 1 for count in (every, examples)):
            raise InputError("`every` and `examples` must be 1 or more.")
        self.every = every
        self.examples = examples
        self.proxies = proxies
        self.keep_training = keep_training
        self._controller = StageController(self)
        self._scores: Scores | None = None

    def on_stage_end(self, learner: Learner) -> Mixture:
        raise NotImplementedError(f"{type(self).__name__} must implement on_stage_end(learner).")

    @property
    def history(self) -> list[Mixture]:
        """The weights of every stage so far."""
        return self._controller.history

    @history.setter
    def history(self, mixtures: list[Mixture]) -> None:
        self._controller.history = mixtures

    @property
    def mixture(self) -> Mixture:
        """The mean weights of the later half of the stages, for training another model."""
        return self._controller.settled

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = attached_data(trainer)
        batches = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
        default = default_stage_length(trainer.num_training_batches, batches)
        self._controller.every = self.every or default
        self._scores = None
        if self.history and data.stream.position:
            return  # a resumed fit
        self._controller.start(data.mixture)
        if self.proxies is not None:
            self._end_stage(trainer, pl_module)
            del self.history[0]  # no batch was drawn with those weights
        else:
            self._log(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Not at the epoch's end: Lightning skips that hook when it resumes from a last batch.
        if self._controller.is_stage_end(attached_data(trainer).stream.position):
            self._end_stage(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(self.history) == 1 and self.proxies is None and not trainer.should_stop:
            warn("The fit ended in its first stage, so the weights never moved. Lower `every`.")

    def _proxy_scores(self, trainer: Trainer) -> Scores:
        data, proxies = attached_data(trainer), self.proxies
        if proxies is None:
            raise InputError("Evidence from proxies needs `proxies=` on the callback.")
        if self._scores is not None and not self.keep_training:
            return self._scores
        if isinstance(proxies, ProxyTrainer):
            stages = data.stream.position // self._controller.every if self.keep_training else 0
            # After a resume this replays the earlier fits, which gives the same proxies again.
            while proxies.fits <= stages:
                proxies.fit(data)
            self._scores = proxies.scores(data)
        else:
            ranks, device = Ranks.of(trainer), trainer.strategy.root_device
            with trainer.precision_plugin.val_step_context():
                self._scores = score_all(proxies, data.validation, data.batch_size, ranks, device)
        return self._scores

    def _end_stage(self, trainer: Trainer, module: LightningModule) -> None:
        learner, ranks = _LightningLearner(self, trainer, module), Ranks.of(trainer)
        attached_data(trainer).mixture = self._controller.end_stage(learner, ranks.broadcast)
        self._log(trainer)

    def _log(self, trainer: Trainer) -> None:
        data = attached_data(trainer)
        mixture = data.mixture
        tables = {"weight": mixture.as_dict(), "share": data.shares(), "passes": data.passes()}
        if mixture.group_losses is not None:
            tables["held_out_loss"] = dict(zip(data.names, mixture.group_losses, strict=True))
        metrics = {f"{k}/{g}": float(v) for k, table in tables.items() for g, v in table.items()}
        if mixture.gap is not None:
            metrics["gap"] = mixture.gap
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=trainer.global_step)

    def state_dict(self) -> dict[str, Any]:
        return self._controller.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._controller.load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_controller" not in state:  # pickled by release 0.1
            self._controller = StageController(self)
            self.history = vars(self).pop("history")


class MixMaxCallback(MixMaxRule, StageCallback):
    """Moves the weights towards the hardest mixture between stages, in Lightning or XGBoost.

    With `proxies` it solves on their scores: EMixMax for true models and E²MixMax for learned
    ones. Without, it steps on the held-out losses of the model in training. The other arguments
    are those of `MixMaxRule` and `StageCallback`.
    """

    def __init__(
        self,
        evidence: Evidence = "auto",
        *,
        every: int | None = None,
        examples: int | None = None,
        proxies: ProxySource = None,
        keep_training: bool = False,
        step_size: float | None = None,
        steps: int | None = None,
        reference: Reference = None,
        floors: Limits = None,
        caps: Limits = None,
    ) -> None:
        MixMaxRule.__init__(
            self,
            evidence,
            step_size=step_size,
            steps=steps,
            reference=reference,
            floors=floors,
            caps=caps,
        )
        StageCallback.__init__(
            self, every=every, examples=examples, proxies=proxies, keep_training=keep_training
        )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = attached_data(trainer)
        bounds = Bounds(data.names, self.floors, self.caps)
        reference_losses(self.reference, data.names)  # refuses a bad one before any training
        if not data.stream.position:
            allowed = bounds.project(np.log(data.mixture.weights.clip(1e-300)))
            data.mixture = Mixture(allowed, data.names)
        super().on_train_start(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_end(trainer, pl_module)
        if self.proxies is None:  # the solver has given its own warning
            warn_if_collapsed(self.mixture)


def as_callback(rule: StageRule) -> StageCallback:
    """Any object with `on_stage_end`, as a Lightning callback."""
    return rule if isinstance(rule, StageCallback) else _RuleCallback(rule)


class _RuleCallback(StageCallback):
    def __init__(self, rule: StageRule) -> None:
        super().__init__()
        self._rule = rule

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self._rule.on_stage_end(learner)


class _LightningLearner:
    """A Lightning fit as a `Learner`."""

    def __init__(self, callback: StageCallback, trainer: Trainer, module: LightningModule) -> None:
        self._callback, self._trainer, self._module = callback, trainer, module
        self._data, self._ranks = attached_data(trainer), Ranks.of(trainer)
        self.mixture = self._data.mixture
        self.history = [*callback.history[:-1], self.mixture]
        self.has_proxies = callback.proxies is not None

    def scores(self) -> Scores:
        return self._callback._proxy_scores(self._trainer)

    def group_losses(self) -> Vector:
        data, count, held_out = self._data, self._callback.examples, self._data.validation
        if count:
            start = (len(self.history) - 1) * count
            rows = {
                name: Shuffle(size, data.seed).rows(start, count) if size > count else None
                for name, size in zip(held_out.names, held_out.sizes, strict=True)
            }
            held_out = held_out.select(rows)
        with self._trainer.precision_plugin.val_step_context():
            scored = score(self._module, held_out, data.batch_size, self._ranks)
        return scored.group_losses() * data.loss_scale

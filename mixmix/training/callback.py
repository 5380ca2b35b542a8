"""Lightning's adapter for the stage controller."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Bounds, Learner, Limits, MixMaxRule, Mixture, Scores
from mixmix.mixture.controller import StageController, default_stage_length
from mixmix.mixture.mixture import warn_if_collapsed
from mixmix.mixture.saturation import Verdict
from mixmix.mixture.solver import Reference, reference_losses
from mixmix.mixture.stages import Evidence, StageRule
from mixmix.training.evidence import StreamLearner, lasting_mixture, stage_metrics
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

    _origin: dict[str, Any] | None = None
    """Where the stream stood when the fit began, if an earlier fit had drawn on it."""
    _is_restored = False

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
        default = default_stage_length(trainer.num_training_batches, _batches_in(trainer))
        self._controller.every = self.every or default
        self._scores = None
        if not (self.history and (trainer.global_step or self._is_restored)):
            self._origin = data.stream.state_dict() if data.stream.position else None
        self._is_restored = False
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
        if self._controller.is_stage_end(self._done(trainer, "position")):
            self._end_stage(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(self.history) > 1 or self.proxies is not None:
            data = attached_data(trainer)
            data._left_by_callback = data.mixture
        if len(self.history) == 1 and self.proxies is None and not trainer.should_stop:
            warn("The fit ended in its first stage, so the weights never moved. Lower `every`.")

    def _done(self, trainer: Trainer, what: str) -> Any:
        """The stream's "position" or "counts", since this fit began."""
        now = getattr(attached_data(trainer).stream, what)
        return now - self._origin[what] if self._origin else now

    def _proxy_scores(self, trainer: Trainer, proxies: ProxyTrainer | Mapping[str, Any]) -> Scores:
        data = attached_data(trainer)
        if self._scores is not None and not self.keep_training:
            return self._scores
        if isinstance(proxies, ProxyTrainer):
            stages = self._done(trainer, "position") // self._controller.every * self.keep_training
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
        data = attached_data(trainer)
        proxies, batches = self.proxies, _batches_in(trainer)

        def summed_losses(groups: GroupedData) -> np.ndarray:
            with trainer.precision_plugin.val_step_context():
                return score(module, groups, data.batch_size, Ranks.of(trainer)).group_sums()

        learner = StreamLearner(
            data,
            history=[*self.history[:-1], data.mixture],  # the user may have set it since
            # A fit with no set end is taken to be halfway.
            progress=min(self._done(trainer, "position") / batches, 1)
            if 0 < batches < np.inf
            else 0.5,
            drawn=self._done(trainer, "counts"),
            summed_losses=summed_losses,
            examples=self.examples,
            proxy_scores=None if proxies is None else partial(self._proxy_scores, trainer, proxies),
            stage_sums=self._take_stage_sums(),
        )
        data.mixture = self._controller.end_stage(learner, Ranks.of(trainer).broadcast)
        self._log(trainer)

    def _take_stage_sums(self) -> np.ndarray | None:
        return None

    def _log(self, trainer: Trainer) -> None:
        data = attached_data(trainer)
        metrics = stage_metrics(data, data.mixture.group_losses)
        if data.mixture.gap is not None:
            metrics["gap"] = data.mixture.gap
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=trainer.global_step)

    def state_dict(self) -> dict[str, Any]:
        return self._controller.state_dict() | {"origin": self._origin}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._controller.load_state_dict(state_dict)
        self._origin, self._is_restored = state_dict.get("origin"), True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_controller" not in state:  # pickled by release 0.1
            self._controller = StageController(self)
            self.history = vars(self).pop("history")


class MixMaxCallback(MixMaxRule, StageCallback):
    """Moves the weights towards the hardest mixture between stages, in Lightning or XGBoost.

    With `proxies` it solves on their scores: EMixMax for true models and E²MixMax for learned
    ones. Without, it takes a step on the losses of the model in training. `every`, `examples`,
    `proxies` and `keep_training` are as in `StageCallback`.

    Args:
        evidence: "proxies", or "model" for the held-out losses of the model in training. "auto"
            uses proxies if there are any. "training" is like "model", but reads the losses of the
            training batches, which costs nothing, for as long as no group needs a second pass.
        step_size: how far a stage moves a log-weight per unit of loss (1 by default), or η of
            Algorithm 1 (2 by default).
        steps: run this many steps of the paper's Algorithm 1 in place of the converged solver.
        reference: a loss per group, to level the excess over it and not the loss itself.
        floors: the least weight: one share for every group, or shares for some by name.
        caps: the most weight, likewise.
        hold_back: stop favouring a group once more weight no longer helps it, because it is being
            memorised or is noise. It does not apply to evidence from proxies.
    """

    _sums: torch.Tensor | None = None
    """The stage's training losses so far."""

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
        hold_back: bool = True,
    ) -> None:
        MixMaxRule.__init__(
            self,
            evidence,
            step_size=step_size,
            steps=steps,
            reference=reference,
            floors=floors,
            caps=caps,
            hold_back=hold_back,
        )
        StageCallback.__init__(
            self, every=every, examples=examples, proxies=proxies, keep_training=keep_training
        )

    @property
    def mixture(self) -> Mixture:
        """Fixed weights for another fit as long: the mean of the later half of the stages, with a
        group that is short of data at the share that makes its useful passes."""
        return lasting_mixture(self._controller, self)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = attached_data(trainer)
        bounds = Bounds(data.names, self.floors, self.caps)
        reference_losses(self.reference, data.names)  # refuses a bad one before any training
        if not (self.history and data.stream.position):
            allowed = bounds.project(np.log(data.mixture.weights.clip(1e-300)))
            data.mixture, self._sums = Mixture(allowed, data.names), None
        super().on_train_start(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self.evidence == "training":
            if (sums := getattr(pl_module, "_batch_sums", None)) is None:
                raise InputError('evidence="training" needs the training step of a MixMaxModule.')
            self._sums = sums if self._sums is None else self._sums.to(sums) + sums
        super().on_train_batch_end(trainer, pl_module)

    def _take_stage_sums(self) -> np.ndarray | None:
        sums, self._sums = self._sums, None
        return None if sums is None else sums.cpu().double().numpy()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_end(trainer, pl_module)
        if self.proxies is None:  # the solver has given its own warning
            warn_if_collapsed(self.mixture)
        for sentence in Verdict.of(self.history).sentences():
            warn(sentence)

    def state_dict(self) -> dict[str, Any]:
        sums = None if self._sums is None else self._sums.tolist()
        return super().state_dict() | {"hold_back": self.hold_back, "sums": sums}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # A fit that release 0.1 began goes on by the rule that it began with.
        self.hold_back = self.hold_back and state_dict.get("hold_back", False)
        self._sums = state_dict.get("sums") and torch.tensor(state_dict["sums"])


def _batches_in(trainer: Trainer) -> float:
    return trainer.estimated_stepping_batches * trainer.accumulate_grad_batches


def as_callback(rule: StageRule) -> StageCallback:
    """Any object with `on_stage_end`, as a Lightning callback."""
    return rule if isinstance(rule, StageCallback) else _RuleCallback(rule)


class _RuleCallback(StageCallback):
    def __init__(self, rule: StageRule) -> None:
        super().__init__()
        self._rule = rule

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self._rule.on_stage_end(learner)

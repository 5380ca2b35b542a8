"""Lightning's adapter for the stage driver."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Learner, Limits, MixMaxRule, Mixture
from mixmix.mixture.controller import StageController, default_stage_length
from mixmix.mixture.stages import Evidence, StageRule, StartOrReference
from mixmix.training.example_losses import score
from mixmix.training.keep.keeper import Keeper
from mixmix.training.module import attached_data
from mixmix.training.stage_driver import ProxySource, StageDriver
from mixmix.training.stream_learner import RunningFit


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
        keep: hold a pretrained model close to its start: True on samples that it writes itself, or
            on a dataset of examples or of prompts, or on several by name.
        max_drift: how close, as the KL divergence from the starting model in nats a token. By
            default 0.2.
        tokenizer: for `keep`'s text and chat template. By default the one stored with the model.

    Raises:
        InputError: if a count is below 1, or `max_drift` comes without `keep`.
    """

    _is_restored = False
    adapt = True

    def __init__(
        self,
        *,
        every: int | None = None,
        examples: int | None = None,
        proxies: ProxySource = None,
        keep_training: bool = False,
        keep: Any = False,
        max_drift: float | None = None,
        tokenizer: Any = None,
    ) -> None:
        if any(count is not None and count < 1 for count in (every, examples)):
            raise InputError("`every` and `examples` must be 1 or more.")
        self.every = every
        self.examples = examples
        self.proxies = proxies
        self.keep_training = keep_training
        self._driver = self._new_driver()
        self.keeper = Keeper.if_wanted(keep, max_drift, tokenizer)

    def on_stage_end(self, learner: Learner) -> Mixture:
        raise NotImplementedError(f"{type(self).__name__} must implement on_stage_end(learner).")

    @property
    def history(self) -> list[Mixture]:
        """The weights of every stage so far."""
        return self._driver.stages.history

    @history.setter
    def history(self, mixtures: list[Mixture]) -> None:
        self._driver.stages.history = mixtures

    @property
    def mixture(self) -> Mixture:
        """Fixed weights for another fit as long: the mean of the later half of the stages, with a
        group that is short of data at the share that makes its useful passes."""
        return self._driver.mixture

    @property
    def keeper(self) -> Keeper | None:
        return self._driver.keeper

    @keeper.setter
    def keeper(self, keeper: Keeper | None) -> None:
        self._driver.keeper = keeper

    @property
    def scored_share(self) -> float | None:
        """With "training" evidence, the held-out examples scored for each one trained on."""
        return self._driver.scored_share

    @scored_share.setter
    def scored_share(self, share: float | None) -> None:
        self._driver.scored_share = share

    @property
    def drift(self) -> dict[str, float]:
        """For each kept set, the nats a token from the starting model, when last measured."""
        return self.keeper.drift if self.keeper else {}

    def keep_loss(self, module: LightningModule) -> torch.Tensor:
        """What a training step of your own adds to its loss for `keep`. MixMaxModule's does so."""
        return (
            self.keeper.loss(self._fit(module.trainer, module)) if self.keeper else torch.zeros(())
        )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        driver, stream = self._driver, attached_data(trainer).stream
        default = default_stage_length(trainer.num_training_batches, _batches_in(trainer))
        driver.stages.every = (self.every or default) if self.adapt else sys.maxsize
        driver.examples = self.examples
        driver.proxies, driver.keep_training, driver.scores = self.proxies, self.keep_training, None
        if not (self.history and stream.position):
            _log(trainer, driver.start(self._fit(trainer, pl_module)._replace(done=0)))
        elif not (trainer.global_step or self._is_restored):  # a further fit keeps the history
            driver.origin = stream.state_dict()
        if self.keeper:
            self.keeper.go_on(self._fit(trainer, pl_module))
        self._is_restored = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Not at the epoch's end: Lightning skips that hook when it resumes from a last batch.
        if self._driver.settings.evidence == "training" and hasattr(pl_module, "batch_sums"):
            self._driver.record(pl_module.batch_sums)  # type: ignore[arg-type]
        _log(trainer, self._driver.step(self._fit(trainer, pl_module)))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(self.history) > 1 or self.proxies is not None:
            attached_data(trainer).note_adapted()
        elif self.adapt and not trainer.should_stop:
            warn("The fit ended in its first stage, so the weights never moved. Lower `every`.")
        self._driver.conclude(self._fit(trainer, pl_module))

    def state_dict(self) -> dict[str, Any]:
        return self._driver.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._driver.load_state_dict(state_dict)
        self._is_restored = True

    def _new_driver(self) -> StageDriver:
        settings = self if isinstance(self, MixMaxRule) else MixMaxRule()
        return StageDriver(StageController(self), settings, rotates=True)

    def _fit(self, trainer: Trainer, module: LightningModule) -> RunningFit:
        data, ranks, origin = attached_data(trainer), Ranks.of(trainer), self._driver.origin
        precision = trainer.precision_plugin.val_step_context

        def summed_losses(groups: GroupedData) -> np.ndarray:
            with precision():
                return score(module, groups, data.batch_size, ranks).group_sums()

        done = data.stream.position - (origin["position"] if origin else 0)
        device = trainer.strategy.root_device
        length, per_step = _batches_in(trainer), trainer.accumulate_grad_batches
        return RunningFit(
            data, done, length, ranks, device, precision, summed_losses, module, per_step
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_driver" not in state:  # pickled by release 0.1 or 0.2
            self._driver, stages = self._new_driver(), vars(self).pop("_controller", None)
            self._driver.origin = vars(self).pop("_origin", None)
            self.history = stages.history if stages else vars(self).pop("history")


class MixMaxCallback(MixMaxRule, StageCallback):
    """Moves the weights between stages to lower the worst-group loss, in Lightning or XGBoost.

    With `proxies` it solves on their scores: EMixMax for true models and E²MixMax for learned
    ones. Without, it takes a step on the losses of the model in training. The other
    arguments are as in `StageCallback`.

    Args:
        evidence: "proxies", or "model" for the held-out losses of the model in training. "auto"
            uses proxies if there are any. "training" is like "model", but reads the losses of the
            training batches, and scores a few held-out examples only of groups that repeat.
        step_size: how far a stage moves a log-weight per unit of loss (1 by default), or η of
            Algorithm 1 (2 by default).
        steps: run this many steps of the paper's Algorithm 1 in place of the converged solver.
        reference: a loss per group, to minimise the worst excess loss over it instead. "start"
            takes the model's losses before it trains, and so equalises the groups' progress.
        floors: the least weight: one share for every group, or shares for some by name.
        caps: the most weight, likewise.
        hold_back: stop favouring a group once more weight no longer helps it, because it is being
            memorised or is noise. It does not apply to evidence from proxies.
        max_passes: go through no group more often than this in the fit. XGBoost refuses it.
        adapt: False leaves the weights as they are, for a fit that only needs `keep`.

    Raises:
        InputError: if a setting is out of range, or needs other `evidence`.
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
        reference: StartOrReference = None,
        floors: Limits = None,
        caps: Limits = None,
        hold_back: bool = True,
        max_passes: float | None = None,
        adapt: bool = True,
        keep: Any = False,
        max_drift: float | None = None,
        tokenizer: Any = None,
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
            max_passes=max_passes,
        )
        StageCallback.__init__(
            self,
            every=every,
            examples=examples,
            proxies=proxies,
            keep_training=keep_training,
            keep=keep,
            max_drift=max_drift,
            tokenizer=tokenizer,
        )
        self.adapt = adapt

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"hold_back": self.hold_back}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # A fit that release 0.1 began goes on by the rule that it began with.
        self.hold_back = self.hold_back and state_dict.get("hold_back", False)


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    for logger in trainer.loggers if metrics else ():
        logger.log_metrics(metrics, step=trainer.global_step)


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

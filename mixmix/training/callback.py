"""Change the mixture weights during a Lightning fit, with callbacks that wrap `StageDriver`."""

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
    """Base callback that changes the data module's weights between stages of training.

    Subclasses implement `on_stage_end(learner)`, which returns the next stage's `Mixture`.

    Args:
        every: batches per stage. By default an epoch, or a twentieth of the fit if that is less.
        examples: held-out examples per group on which to evaluate the model being trained. Each
            stage uses a different sample. By default all are used.
        proxies: a ProxyTrainer, which is fitted first if necessary; or a mapping from each group
            to a module with `losses`, or to a function from a batch's data to log-likelihoods.
            With proxies, the weights are also set before the first batch.
        keep_training: True if the proxies are still learning, so that every stage must score them
            again. A ProxyTrainer is trained further each time.
        keep: data on which to hold a pretrained model close to its initial predictions: True for
            samples that the model generates, a dataset of examples or prompts, or a mapping of
            named datasets.
        max_drift: the limit for `keep` on the KL divergence from the initial model, in nats per
            token. By default 0.2.
        tokenizer: tokenizer for `keep`'s text and chat template. By default the one stored with
            the model.

    Raises:
        InputError: if `every` or `examples` is below 1, or `max_drift` is given without `keep`.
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
        """Mixture weights of every stage so far, oldest first."""
        return self._driver.stages.history

    @history.setter
    def history(self, mixtures: list[Mixture]) -> None:
        self._driver.stages.history = mixtures

    @property
    def mixture(self) -> Mixture:
        """Fixed weights to use for another fit of the same length.

        They are the mean over the later half of the stages, except that a group that is short of
        data gets the weight at which it is repeated only as often as still helps.
        """
        return self._driver.mixture

    @property
    def keeper(self) -> Keeper | None:
        return self._driver.keeper

    @keeper.setter
    def keeper(self, keeper: Keeper | None) -> None:
        self._driver.keeper = keeper

    @property
    def scored_share(self) -> float | None:
        """Held-out examples evaluated per training example, with `evidence="training"`."""
        return self._driver.scored_share

    @scored_share.setter
    def scored_share(self, share: float | None) -> None:
        self._driver.scored_share = share

    @property
    def drift(self) -> dict[str, float]:
        """Latest KL divergence from the initial model on each `keep` dataset, in nats per token."""
        return self.keeper.drift if self.keeper else {}

    def keep_loss(self, module: LightningModule) -> torch.Tensor:
        """Compute the `keep` penalty, to add to the loss in a custom `training_step`.

        The training step of `MixMaxModule` already adds it.

        Args:
            module: the module being trained.

        Returns:
            A scalar tensor, which is 0 without `keep`.
        """
        if not self.keeper:
            return torch.zeros(())
        return self.keeper.loss(self._running_fit(module.trainer, module))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        driver, stream = self._driver, attached_data(trainer).stream
        default = default_stage_length(trainer.num_training_batches, _total_batches(trainer))
        driver.stages.every = (self.every or default) if self.adapt else sys.maxsize
        driver.examples = self.examples
        driver.proxies, driver.keep_training = self.proxies, self.keep_training
        driver.scores = None
        if not (self.history and stream.position):
            _log(trainer, driver.start(self._running_fit(trainer, pl_module)._replace(done=0)))
        elif not (trainer.global_step or self._is_restored):  # a second fit keeps the history
            driver.origin = stream.state_dict()
        if self.keeper:
            self.keeper.resume(self._running_fit(trainer, pl_module))
        self._is_restored = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Stages end here because Lightning skips the epoch-end hook when it resumes from a
        # checkpoint of an epoch's last batch.
        if self._driver.settings.evidence == "training" and hasattr(pl_module, "batch_sums"):
            self._driver.record(pl_module.batch_sums)  # type: ignore[arg-type]
        _log(trainer, self._driver.step(self._running_fit(trainer, pl_module)))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(self.history) > 1 or self.proxies is not None:
            attached_data(trainer).note_adapted()
        elif self.adapt and not trainer.should_stop:
            warn(
                "Training ended before the first stage did, so the mixture weights never moved. "
                "Lower `every`, the number of batches per stage."
            )
        self._driver.conclude(self._running_fit(trainer, pl_module))

    def state_dict(self) -> dict[str, Any]:
        return self._driver.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._driver.load_state_dict(state_dict)
        self._is_restored = True

    def _new_driver(self) -> StageDriver:
        settings = self if isinstance(self, MixMaxRule) else MixMaxRule()
        return StageDriver(StageController(self), settings, rotates=True)

    def _running_fit(self, trainer: Trainer, module: LightningModule) -> RunningFit:
        """Describe the trainer's current state to the stage driver."""
        data, ranks, origin = attached_data(trainer), Ranks.of(trainer), self._driver.origin
        precision = trainer.precision_plugin.val_step_context

        def summed_losses(groups: GroupedData) -> np.ndarray:
            with precision():
                return score(module, groups, data.batch_size, ranks).group_sums()

        done = data.stream.position - (origin["position"] if origin else 0)
        device = trainer.strategy.root_device
        length, per_step = _total_batches(trainer), trainer.accumulate_grad_batches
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
    """Callback that adapts the mixture weights to lower the worst-group loss.

    It works in Lightning and in XGBoost. With `proxies`, each stage solves for the weights on the
    proxies' scores: the paper's EMixMax for true models, and E²MixMax for learned ones. Without,
    each stage shifts weight towards the groups on which the model being trained has a higher loss.
    Arguments that are not listed here are as in `StageCallback`.

    Args:
        evidence: which losses decide the weights. "proxies" uses the proxies' scores, and "model"
            the held-out losses of the model being trained. "auto" uses proxies if there are any.
            "training" is like "model", but reuses the losses of the training batches, and
            evaluates only a few held-out examples of the groups that repeat.
        step_size: change in a group's log-weight per unit of loss in one stage (1 by default), or
            η of the paper's Algorithm 1 (2 by default).
        steps: run this many steps of Algorithm 1 instead of solving to convergence.
        reference: a loss per group. If given, minimise the worst excess loss over it. "start"
            uses the model's losses before training, and so equalises the groups' progress.
        floors: minimum weights: one number for all groups, or a mapping for some by name.
        caps: maximum weights, in the same forms as `floors`.
        hold_back: cap a group's weight once more of it no longer helps, because the group is
            being memorised or is noise, and lift the cap if the group's held-out loss then jumps.
            It does not apply to evidence from proxies.
        max_passes: maximum passes over any one group during the fit. Not supported in XGBoost.
        adapt: False leaves the weights unchanged, for a fit that only needs `keep`.

    Raises:
        InputError: if a setting is out of range, or does not apply to the chosen `evidence`.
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
        # Release 0.1 had no hold-back, so its checkpoints resume without it.
        self.hold_back = self.hold_back and state_dict.get("hold_back", False)


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    for logger in trainer.loggers if metrics else ():
        logger.log_metrics(metrics, step=trainer.global_step)


def _total_batches(trainer: Trainer) -> float:
    return trainer.estimated_stepping_batches * trainer.accumulate_grad_batches


def as_callback(rule: StageRule) -> StageCallback:
    """Wrap any object that has `on_stage_end` as a Lightning callback, unless it is one already."""
    return rule if isinstance(rule, StageCallback) else _RuleCallback(rule)


class _RuleCallback(StageCallback):
    def __init__(self, rule: StageRule) -> None:
        super().__init__()
        self._rule = rule

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self._rule.on_stage_end(learner)

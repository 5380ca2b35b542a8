"""Adapt the mixture weights from inside a plain PyTorch training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities import move_data_to_device

from mixmix.data.groups import PADDING, Batch, GroupedData
from mixmix.data.loss_tokens import count_loss_tokens
from mixmix.data.ranks import Ranks
from mixmix.data.sampler import MixMaxSampler
from mixmix.errors import InputError
from mixmix.mixture import Learner, Limits, MixMaxRule, Mixture, StageController, StageRule
from mixmix.mixture.controller import default_stage_length
from mixmix.mixture.stages import Evidence, StartOrReference
from mixmix.training.evaluation import measure_batches
from mixmix.training.keep.keeper import Keeper
from mixmix.training.kernels.architecture import computing_device
from mixmix.training.module import Losses, as_token_losses, batch_sums
from mixmix.training.stage_driver import ProxySource, StageDriver
from mixmix.training.stream_learner import SCORED_SHARE, RunningFit

MIN_EXAMPLES, MAX_EXAMPLES = 16, 256


class MixMaxController:
    """Adapts a sampler's weights in your own training loop. Call `step` after each optimiser step.

    Arguments that are not listed here are as in `MixMaxCallback`. With `keep`, add `keep_loss()` to
    the training loss.

    Args:
        sampler: the MixMaxSampler that the loop draws its batches from.
        model: the module being trained, already on its device.
        steps: total optimiser steps of the loop.
        loss: function from a batch's data to its mean loss, or to unreduced losses as
            `MixMaxModule.losses` returns them. By default `model(**data).loss`.
        adapt: True for the MixMax rule, False for fixed weights, or any object with
            `on_stage_end(learner)`. For the paper's Algorithm 1, pass `MixMaxCallback(steps=...)`.
        every: steps per stage. By default a twentieth of `steps`.
        examples: held-out examples per group on which to evaluate the model. If given, each stage
            uses a different sample. By default every stage uses the same 16 to 256, so that
            evaluation adds under 5% to a long run.
        evidence: as in `MixMaxCallback`. With "training", also call `record` for every batch.

    Raises:
        InputError: if `steps`, `every` or `examples` is below 1, or `adapt` is neither a bool nor
            a rule.
    """

    def __init__(
        self,
        sampler: MixMaxSampler,
        model: torch.nn.Module,
        steps: int,
        *,
        loss: Callable[[Any], Losses] | None = None,
        adapt: bool | StageRule = True,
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
        max_passes: float | None = None,
        keep: Any = False,
        max_drift: float | None = None,
        tokenizer: Any = None,
    ) -> None:
        if any(count is not None and count < 1 for count in (steps, every, examples)):
            raise InputError("`steps`, `every` and `examples` must be 1 or more.")
        if not isinstance(adapt, bool) and not hasattr(adapt, "on_stage_end"):
            raise InputError(f"adapt is {adapt!r}; give True, False or a rule with on_stage_end.")
        self.sampler, self._model, self._steps, self._loss = sampler, model, steps, loss
        settings = MixMaxRule(
            evidence,
            reference=reference,
            step_size=step_size,
            floors=floors,
            caps=caps,
            hold_back=hold_back,
            max_passes=max_passes,
        )
        rule = settings if adapt is True else (adapt or _KeepWeights())
        stage = every or default_stage_length(math.inf, steps)
        # The 1.5 allows for repeated groups, which are evaluated on training examples too.
        per_stage = SCORED_SHARE * stage * self._examples_per_step()
        affordable = int(per_stage / (1.5 * len(sampler.names)))
        self._driver = StageDriver(
            StageController(rule, stage if adapt or every else steps + 1),
            settings,
            examples=examples or min(max(affordable, MIN_EXAMPLES), MAX_EXAMPLES),
            rotates=examples is not None,
            proxies=proxies,
            keep_training=keep_training,
            keeper=Keeper.if_wanted(keep, max_drift, tokenizer),
        )
        self._done, self._last_stage_end = 0, steps
        sampler.plan(steps * self._examples_per_step())
        self._driver.start(self._fit())

    @property
    def history(self) -> list[Mixture]:
        """Mixture weights of every stage so far, oldest first."""
        return self._driver.stages.history

    @property
    def mixture(self) -> Mixture:
        """Fixed weights to use for another run of the same length. See `StageCallback.mixture`."""
        is_fixed = isinstance(self._driver.stages.rule, _KeepWeights)
        return self.sampler.mixture if is_fixed else self._driver.mixture

    @property
    def drift(self) -> dict[str, float]:
        """Latest KL divergence from the initial model on each `keep` dataset, in nats per token."""
        return self._driver.keeper.drift if self._driver.keeper else {}

    def keep_loss(self) -> torch.Tensor:
        """Compute the `keep` penalty, to add to a batch's mean loss before the backward pass.

        Returns:
            A scalar tensor, which is 0 without `keep`.
        """
        keeper = self._driver.keeper
        return keeper.loss(self._fit()) if keeper else torch.zeros(())

    def record(self, batch: Batch, losses: Losses) -> None:
        """Record a training batch's losses, as `evidence="training"` requires.

        Args:
            batch: the pair (data, groups) that the sampler yielded.
            losses: its unreduced losses, per example or per token, or the pair (losses, mask).

        Raises:
            InputError: if `losses` does not have one row per example.
        """
        sums = batch_sums(*as_token_losses(losses, batch, "The loss"), len(self.sampler.names))
        self._driver.record(self.sampler.ranks.sum(sums))

    def step(self) -> dict[str, float]:
        """Count one optimiser step, and update the sampler's weights if it ends a stage.

        Returns:
            Metrics to log, by name. On most steps there are none.
        """
        self._done += 1
        metrics = self._driver.step(self._fit()) if self._done <= self._last_stage_end else {}
        if self._done == self._steps:
            self._driver.conclude(self._fit())
        return metrics

    def held_out_losses(self) -> dict[str, float]:
        """Evaluate the model on the held-out examples that decide the weights.

        Returns:
            Each group's mean loss, by name.
        """
        losses = self._driver.learner(self._fit()).group_losses()
        return dict(zip(self.sampler.names, losses.tolist(), strict=True))

    def state_dict(self) -> dict[str, Any]:
        """Collect the state of the controller and its sampler, for a checkpoint.

        Returns:
            A dict for `load_state_dict`. It is the same on every rank.
        """
        driver = self._driver
        is_adapting = driver.stages.rule is driver.settings
        reference = driver.settings.reference_for(self.history).tolist() if is_adapting else None
        return driver.state_dict() | {
            "sampler": self.sampler.state_dict(),
            "steps_done": self._done,
            "examples": driver.examples,
            "rotates": driver.rotates and not isinstance(driver.settings.reference, str),
            "ends_last_stage": self._last_stage_end == self._steps,
            "reference": reference,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        driver = self._driver
        if "drawn_before" in state:  # a checkpoint of release 0.2 resumes with that behaviour
            origin = {"counts": state["drawn_before"]}
            state = {**state, "origin": origin, "rotates": False, "ends_last_stage": False}
        driver.load_state_dict(state)
        self.sampler.load_state_dict(state["sampler"])
        driver.examples, driver.rotates = state["examples"], state["rotates"]
        driver.settings.reference, self._done = state["reference"], state["steps_done"]
        self._last_stage_end = self._steps if state["ends_last_stage"] else self._steps - 1

    def _fit(self) -> RunningFit:
        sampler = self.sampler
        return RunningFit(
            sampler,
            self._done,
            self._steps,
            sampler.ranks,
            self._device(),
            nullcontext,
            self._summed_losses,
            self._model,
            max(int(self._examples_per_step() // sampler.batch_size), 1),
        )

    def _summed_losses(self, groups: GroupedData) -> np.ndarray:
        """Return the model's (2, G) summed losses and token counts on G groups.

        Each group is batched separately, because a model may return only a batch's mean loss.
        """
        ranks, device = self.sampler.ranks, self._device()
        sums = torch.zeros(len(groups.names), 2, device=device)
        batches = (
            (group, batch)
            for group, name in enumerate(groups.names)
            for batch in groups.select({name: None}).sweep(self._scoring_batch(), ranks)
        )

        def add(numbered: tuple[int, Batch]) -> None:
            group, batch = numbered
            totals = self._summed_loss(batch, device)  # every rank must call the model
            if batch.groups[0] != PADDING:
                sums[group] += totals.to(device)

        measure_batches(self._model, batches, add, self.sampler.seed)
        return self._processes().sum(sums).cpu().double().numpy().T

    def _summed_loss(self, batch: Batch, device: torch.device) -> torch.Tensor:
        """Return a batch's summed loss and the number of tokens or examples in it, as (2,)."""
        tokens = count_loss_tokens(batch.data, self.sampler.is_shifted, examples=len(batch.groups))
        result = self._batch_loss(move_data_to_device(batch.data, device))
        losses, mask = result if isinstance(result, tuple) else (result, None)
        if mask is not None:
            return torch.stack([losses.float().where(mask.bool(), 0).sum(), mask.bool().sum()])
        # A scalar loss is a mean over the batch's tokens, or over its examples if it has none.
        batch_count = len(batch.groups) if tokens is None else tokens
        count = losses.numel() if losses.ndim else batch_count
        total = losses.float().mean() * count if count else losses.new_zeros(())
        return torch.stack([total, torch.full_like(total, count)])

    def _batch_loss(self, data: Any) -> Losses:
        if self._loss is not None:
            return self._loss(data)
        output = self._model(**data) if isinstance(data, Mapping) else None
        if (loss := getattr(output, "loss", None)) is None:
            raise InputError(
                "The controller could not get a loss from model(**data).loss. "
                "Pass `loss=`, a function from a batch's data to its loss."
            )
        return loss

    def _device(self) -> torch.device:
        return computing_device(self._model)

    def _processes(self) -> Ranks:
        """Return the ranks over which evaluation losses are summed."""
        return self.sampler.ranks

    def _examples_per_step(self) -> float:
        return self.sampler.batch_size

    def _scoring_batch(self) -> int:
        return self.sampler.batch_size


class _KeepWeights:
    """Stage rule for `adapt=False`: it records the losses and leaves the weights unchanged."""

    def on_stage_end(self, learner: Learner) -> Mixture:
        weights, names = learner.mixture.weights, learner.mixture.names
        return Mixture(weights, names, group_losses=learner.group_losses())

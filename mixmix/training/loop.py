"""The stage controller's adapter for a training loop of your own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import torch
from lightning.fabric.utilities import move_data_to_device

from mixmix.data.groups import PADDING, Batch, GroupedData
from mixmix.data.loss_tokens import count_loss_tokens
from mixmix.data.sampler import MixMaxSampler
from mixmix.errors import InputError, warn
from mixmix.mixture import Bounds, Learner, Limits, MixMaxRule, Mixture, StageController, StageRule
from mixmix.mixture.controller import default_stage_length
from mixmix.mixture.mixture import warn_if_collapsed
from mixmix.mixture.saturation import Verdict
from mixmix.mixture.solver import Reference, reference_losses
from mixmix.training.architecture import evaluating
from mixmix.training.devices import seeded
from mixmix.training.evidence import StreamLearner, lasting_mixture, stage_metrics
from mixmix.training.module import Losses

MIN_EXAMPLES, MAX_EXAMPLES = 16, 256

StartOrReference = Literal["start"] | Reference


class MixMaxController:
    """Moves a sampler's weights between stages. Call `step` after each step of the optimiser.

    Args:
        sampler: a MixMaxSampler.
        model: the module in training, already on its device.
        steps: how many steps the whole loop will take.
        loss: from a batch's data to its mean loss, or to what `MixMaxModule.losses` returns. By
            default `model(**data).loss`.
        adapt: True for the MixMax rule, False to keep the weights, or any object with
            `on_stage_end(learner)`.
        every: steps per stage. By default a twentieth of `steps`.
        examples: held-out examples per group to judge the model on, the same at every stage. By
            default from 16 to 256, so that judging costs about a sixth of training.
        reference: a loss per group, to level the excess over it and not the loss itself. "start"
            takes the model's losses now, and so levels the groups' progress.
        step_size: how far a stage moves a log-weight per unit of loss.
        floors: the least weight: one share for every group, or shares for some by name.
        caps: the most weight, likewise.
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
        reference: StartOrReference = None,
        step_size: float | None = None,
        floors: Limits = None,
        caps: Limits = None,
    ) -> None:
        if any(count is not None and count < 1 for count in (steps, every, examples)):
            raise InputError("`steps`, `every` and `examples` must be 1 or more.")
        if not isinstance(adapt, bool) and not hasattr(adapt, "on_stage_end"):
            raise InputError(f"adapt is {adapt!r}; give True, False or a rule with on_stage_end.")
        if isinstance(reference, str) and reference != "start":
            raise InputError(f"reference is {reference!r}; give 'start', None or a loss per group.")
        self.sampler, self._model, self._steps, self._loss = sampler, model, steps, loss
        self._rule = MixMaxRule("model", step_size=step_size, floors=floors, caps=caps)
        rule = self._rule if adapt is True else adapt or _KeepWeights()
        stage = every or default_stage_length(math.inf, steps)
        self._stages = StageController(rule, every or (stage if adapt else steps))
        # A forward pass is a third of a step, so this scores half as many as a stage trains on.
        cheap = stage * self._examples_per_step() // (2 * len(sampler.names))
        self._examples = examples or min(max(cheap, MIN_EXAMPLES), MAX_EXAMPLES)
        self._done, self._drawn_before = 0, sampler.stream.counts

        if floors is not None or caps is not None:
            logs = np.log(sampler.mixture.weights.clip(1e-300))
            sampler.mixture = Mixture(
                Bounds(sampler.names, floors, caps).project(logs), sampler.names
            )
        self._stages.start(sampler.mixture)
        if adapt is True and isinstance(reference, str):
            self._rule.reference = self._learner().group_losses()
        elif not isinstance(reference, str):
            self._rule.reference = reference_losses(reference, sampler.names)

    @property
    def history(self) -> list[Mixture]:
        """The weights of every stage so far."""
        return self._stages.history

    @property
    def mixture(self) -> Mixture:
        """Fixed weights for another run as long, as `MixMaxCallback.mixture` gives them."""
        if isinstance(self._stages.rule, _KeepWeights):
            return self.sampler.mixture
        return lasting_mixture(self._stages, self._rule)

    def step(self) -> dict[str, float]:
        """Count a step. At a stage's end, set the weights and return figures to log."""
        self._done += 1
        if self._done == self._steps:
            self._conclude()
        if self._done >= self._steps or not self._stages.is_stage_end(self._done):
            return {}
        ranks = self.sampler._ranks()
        self.sampler.mixture = mixture = self._stages.end_stage(self._learner(), ranks.broadcast)
        return stage_metrics(self.sampler, mixture.group_losses)

    def held_out_losses(self) -> dict[str, float]:
        """Each group's loss now, on the examples that the stages are judged on."""
        return dict(zip(self.sampler.names, self._learner().group_losses().tolist(), strict=True))

    def state_dict(self) -> dict[str, Any]:
        """Its own state and the sampler's. It is the same on every rank."""
        reference = reference_losses(self._rule.reference, self.sampler.names)
        return self._stages.state_dict() | {
            "sampler": self.sampler.state_dict(),
            "steps_done": self._done,
            "drawn_before": self._drawn_before.tolist(),
            "examples": self._examples,
            "reference": reference.tolist(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stages.load_state_dict(state)
        self.sampler.load_state_dict(state["sampler"])
        self._done, self._drawn_before = state["steps_done"], np.array(state["drawn_before"])
        self._examples, self._rule.reference = state["examples"], np.array(state["reference"])

    def _conclude(self) -> None:
        if self._stages.rule is self._rule:
            warn_if_collapsed(self.mixture)
        for sentence in Verdict.of(self.history).sentences():
            warn(sentence)

    def _learner(self) -> StreamLearner:
        return StreamLearner(
            self.sampler,
            history=[*self.history[:-1], self.sampler.mixture],  # the user may have set it since
            progress=min(self._done / self._steps, 1),
            drawn=self.sampler.stream.counts - self._drawn_before,
            summed_losses=self._summed_losses,
            examples=self._examples,
            rotates=False,  # so that a change in loss is the model's, and not the sample's
        )

    def _summed_losses(self, groups: GroupedData) -> np.ndarray:
        """Each group has batches of its own, since a model may give only a batch's mean loss."""
        ranks, device = self.sampler._ranks(), next(self._model.parameters()).device
        sums = torch.zeros(len(groups.names), 2, device=device)
        with evaluating(self._model), seeded(self.sampler.seed):
            for group, name in enumerate(groups.names):
                for batch in groups.select({name: None}).sweep(self._scoring_batch(), ranks):
                    found = self._summed_loss(batch, device)  # every rank must call the model
                    if batch.groups[0] != PADDING:
                        sums[group] += found
        return ranks.sum(sums).cpu().double().numpy().T

    def _summed_loss(self, batch: Batch, device: torch.device) -> torch.Tensor:
        tokens = count_loss_tokens(batch.data, self.sampler._is_shifted)
        answer = self._batch_loss(move_data_to_device(batch.data, device))
        losses, mask = answer if isinstance(answer, tuple) else (answer, None)
        if mask is not None:
            return torch.stack([losses.float().where(mask.bool(), 0).sum(), mask.bool().sum()])
        count = losses.numel() if losses.ndim else len(batch.groups) if tokens is None else tokens
        total = losses.float().mean() * count if count else losses.new_zeros(())
        return torch.stack([total, torch.full_like(total, count)])

    def _batch_loss(self, data: Any) -> Losses:
        if self._loss is not None:
            return self._loss(data)
        output = self._model(**data) if isinstance(data, Mapping) else None
        if (loss := getattr(output, "loss", None)) is None:
            raise InputError("model(**data) gives no loss here. Give the controller `loss=`.")
        return loss

    def _examples_per_step(self) -> int:
        return self.sampler.batch_size

    def _scoring_batch(self) -> int:
        return self.sampler.batch_size


class _KeepWeights:
    def on_stage_end(self, learner: Learner) -> Mixture:
        weights, names = learner.mixture.weights, learner.mixture.names
        return Mixture(weights, names, group_losses=learner.group_losses())

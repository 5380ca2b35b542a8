"""Tune the weight of a kept set's KL penalty to the lowest that holds its drift at the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

INITIAL_WEIGHT, MIN_WEIGHT, MAX_WEIGHT = 1.0, 1e-3, 100.0
"""Initial, minimum and maximum penalty weight, relative to a weight of 1 on the training loss."""
MAX_LOG_CHANGE = 12.0
"""Maximum total change in `KeepWeight.level`, the log weight, over a run."""
EARLY_SLACK, SLACK_ENDS = 1.0, 0.75
"""Fraction by which the drift may exceed the limit at first, and the part of a run that this lasts.

Much of the early drift is noise, which fades with the learning rate. More weight does not remove
it, and stops the model from learning.
"""
COST_PER_LOG_WEIGHT = 0.12
"""Share of the gain that is lost per unit of log(1 + weight), as fitted on pythia-14m."""


@dataclass
class KeepWeight:
    """Weight of a KL penalty: a Lagrange multiplier under proportional-integral control.

    Its tensors stay on the device, so updates need no synchronisation.
    """

    limit: float
    updates: float
    """Expected number of `update` calls in the whole run."""
    level: Tensor = field(default_factory=lambda: torch.tensor(math.log(INITIAL_WEIGHT)))
    """Integral term of the controller, as a log weight."""
    replayed: Tensor = field(default_factory=lambda: torch.tensor(0.0))
    """Moving average of the drift on replayed batches."""
    optimism: float = 0.0
    """Held-out drift minus replayed drift at the last check. Added to `replayed` to debias it."""
    progress: float = 0.0
    """Fraction of the run that was done at the last update."""

    @property
    def value(self) -> Tensor:
        """Return the current penalty weight: exp(`level` + `_excess`), clipped to its bounds.

        `level` changes slowly, and alone would make the weight oscillate. `_excess` damps that,
        because it responds at once when the drift is above or below the limit.
        """
        return (self.level + self._excess).exp().clamp(MIN_WEIGHT, MAX_WEIGHT)

    def update(self, drift: Tensor, progress: float = 1.0) -> None:
        """Update the controller with one replayed batch's drift. A non-finite value is ignored."""
        self.progress = progress
        self.level, replayed = self.level.to(drift), self.replayed.to(drift)
        memory = min(max(self.updates / 32, 4), 32)
        self.replayed = replayed.lerp(drift.where(drift.isfinite(), replayed), 1 / memory)
        moved = self.level + self._excess * min(MAX_LOG_CHANGE / self.updates, 1 / memory)
        self.level = moved.clamp(math.log(MIN_WEIGHT), math.log(MAX_WEIGHT))

    @property
    def _excess(self) -> Tensor:
        """Return log(estimated drift / limit), clipped, or 0 if the slack allows that much."""
        excess = ((self.replayed + self.optimism) / self.limit).clamp(min=1e-9).log()
        slack = math.log1p(EARLY_SLACK * max(1 - self.progress / SLACK_ENDS, 0))
        is_lowered = self.level < math.log(INITIAL_WEIGHT)  # then the weight recovers at once
        return excess.where((excess < 0) | (excess > slack) | is_lowered, 0).clamp(-0.5, 1)


def share_of_gain_lost(weight: float) -> float:
    """Estimate the share of a plain run's gain that a penalty of this mean weight costs."""
    return COST_PER_LOG_WEIGHT * math.log1p(weight)

"""Tune the weight of a kept set's KL penalty to the lowest that holds its drift at the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

INITIAL_WEIGHT, MIN_WEIGHT, MAX_WEIGHT = 1.0, 1e-3, 100.0
"""Initial, minimum and maximum penalty weight, relative to a weight of 1 on the training loss."""
MAX_PENALTY = 2.0
"""Maximum product of the weight and the limit, in nats.

A drift that is still too high then is the optimiser's noise, and more weight only stops learning.
"""
MAX_LOG_CHANGE = 12.0
"""Maximum total change in `KeepWeight.level`, the log weight, over a run."""
EARLY_SLACK, NO_SLACK_WEIGHT = 1.0, 5.0
"""Fraction by which the drift may exceed the limit at first, and the weight that ends that slack.

Much of the early drift is noise, which fades with the learning rate. More weight does not remove
it, and stops the model from learning. The slack also shrinks to 0 over the run.
"""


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
    slack: float = 0.0
    """What is left of `EARLY_SLACK`. A run that began with release 0.3 has none."""
    max_penalty: float = math.inf
    """`MAX_PENALTY`, except in a run that began with release 0.3."""

    @property
    def value(self) -> Tensor:
        """Return the current penalty weight: exp(`level` + `_excess`), clipped to its bounds.

        `level` changes slowly, and alone would make the weight oscillate. `_excess` damps that,
        because it responds at once when the drift is above or below the limit.
        """
        return (self.level + self._excess).exp().clamp(MIN_WEIGHT, self._maximum)

    def update(self, drift: Tensor) -> None:
        """Update the controller with one replayed batch's drift. A non-finite value is ignored."""
        self.slack = max(self.slack - EARLY_SLACK / self.updates, 0)
        self.level, replayed = self.level.to(drift), self.replayed.to(drift)
        memory = min(max(self.updates / 32, 4), 32)
        self.replayed = replayed.lerp(drift.where(drift.isfinite(), replayed), 1 / memory)
        moved = self.level + self._excess * min(MAX_LOG_CHANGE / self.updates, 1 / memory)
        self.level = moved.clamp(math.log(MIN_WEIGHT), math.log(self._maximum))

    def saved(self) -> list[float]:
        """Return every field after `limit`, in order, for a checkpoint."""
        level, replayed = float(self.level), float(self.replayed)
        return [self.updates, level, replayed, self.optimism, self.slack, self.max_penalty]

    @property
    def _maximum(self) -> float:
        return min(MAX_WEIGHT, self.max_penalty / self.limit)

    @property
    def _excess(self) -> Tensor:
        """Return the controller's error: how far the drift is above its goal, as a clipped log.

        The goal is anywhere from the limit to the limit plus the slack. In that range, the error
        moves the weight towards its initial value.
        """
        over_limit = ((self.replayed + self.optimism) / self.limit).clamp(1e-9, math.e).log()
        lightness = (1 - self.level / math.log(NO_SLACK_WEIGHT)).clamp(0, 1)
        slack = (self.slack * lightness).log1p()
        over_slack = (over_limit - slack) / (1 - slack)  # so that both reach 1 at the same drift
        return (math.log(INITIAL_WEIGHT) - self.level).clamp(over_slack, over_limit).clamp(min=-0.5)

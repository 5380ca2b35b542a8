"""The weight of a kept set in the loss: the least that holds its drift at the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT = 1.0, 1e-3, 100.0
"""Beside the run's own loss, which has 1."""
REACH = 12.0
"""The most that its level's logarithm can move over a run."""


@dataclass
class KeepWeight:
    """A Lagrange multiplier under proportional and integral control. It stays on the device."""

    limit: float
    updates: float
    """In the whole run."""
    level: Tensor = field(default_factory=lambda: torch.tensor(math.log(FIRST_WEIGHT)))
    replayed: Tensor = field(default_factory=lambda: torch.tensor(0.0))
    """The drift on the latest replayed batches."""
    optimism: float = 0.0
    """How far that was below the drift on held-out samples, at the last check."""

    @property
    def value(self) -> Tensor:
        """In proportion to the drift as well, or it would swing about its level."""
        return (self.level + self._excess).exp().clamp(LEAST_WEIGHT, MOST_WEIGHT)

    def update(self, drift: Tensor) -> None:
        """Take in a replayed batch's drift. One that overflowed is passed over."""
        self.level, replayed = self.level.to(drift), self.replayed.to(drift)
        memory = min(max(self.updates / 32, 4), 32)
        self.replayed = replayed.lerp(drift.where(drift.isfinite(), replayed), 1 / memory)
        moved = self.level + self._excess * min(REACH / self.updates, 1 / memory)
        self.level = moved.clamp(math.log(LEAST_WEIGHT), math.log(MOST_WEIGHT))

    @property
    def _excess(self) -> Tensor:
        ratio = (self.replayed + self.optimism) / self.limit
        return ratio.clamp(min=1e-9).log().clamp(-0.5, 1)

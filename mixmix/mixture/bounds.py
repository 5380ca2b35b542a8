"""Keep mixture weights between per-group minimums (floors) and maximums (caps)."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture.mixture import Vector, in_order

Limits = float | Mapping[str, float] | Sequence[float] | Vector | None
"""Floors or caps: one number for all groups, a mapping for some by name, or one per group."""

SLACK = 1e-12
ZERO_THRESHOLD = 1e-9
"""Threshold below which a weight that was 0 stays 0 after projection onto the bounds."""


class Bounds:
    """Set of allowed mixtures: those with every weight between its floor and its cap."""

    def __init__(self, names: Sequence[str], floors: Limits = None, caps: Limits = None) -> None:
        self.floors = in_order(0.0 if floors is None else floors, names, "floors", default=0.0)
        self.caps = in_order(1.0 if caps is None else caps, names, "caps", default=1.0)
        for name, floor, cap in zip(names, self.floors, self.caps, strict=True):
            if not 0 <= floor <= 1 or not 0 < cap <= 1:
                raise InputError(
                    f"Group {name!r} has floor {floor:g} and cap {cap:g}. Both must be from 0 to "
                    "1, and the cap must be above 0. To drop a group, leave it out of the data."
                )
            if floor > cap:
                raise InputError(f"Group {name!r} has floor {floor:g}, above its cap {cap:g}.")
        if self.floors.sum() > 1 + SLACK:
            raise InputError(f"The floors add up to {self.floors.sum():g}, more than 1.")
        if self.caps.sum() < 1 - SLACK:
            raise InputError(f"The caps add up to {self.caps.sum():g}, less than 1.")

    def centre(self) -> Vector:
        """Return the mixture with every weight the same fraction of the way from floor to cap."""
        room = self.caps - self.floors
        return self.floors + room * max(1 - self.floors.sum(), 0) / max(room.sum(), SLACK)

    def with_caps(self, caps: Vector) -> Bounds:
        """Return a copy with extra caps, relaxed as needed to respect the floors and sum to 1."""
        bounds = copy.copy(self)
        bounds.caps = np.clip(caps, np.maximum(self.floors, SLACK), self.caps)
        if bounds.caps.sum() < 1:
            bounds.caps = self.nearest(bounds.caps)
        return bounds

    def gap(self, weights: Vector, losses: Vector) -> float:
        """Return the duality gap: the highest λ·losses of any allowed λ, minus weights·losses."""
        order = np.argsort(-losses)
        filled = np.minimum(np.cumsum((self.caps - self.floors)[order]), 1 - self.floors.sum())
        hardest = self.floors.copy()
        hardest[order] += np.diff(filled, prepend=0.0)
        return max(float((hardest - weights) @ (losses - weights @ losses)), 0.0)

    def nearest(self, weights: Vector) -> Vector:
        """Return the allowed mixture nearest to `weights` in KL divergence."""
        nearest = self.project(np.log(np.maximum(weights, 1e-300)))
        return np.where((weights == 0) & (nearest < ZERO_THRESHOLD), 0, nearest)

    def project(self, log_weights: Vector) -> Vector:
        """Return the allowed mixture nearest to softmax(`log_weights`) in KL divergence."""
        log_weights = log_weights - log_weights.max()
        weights = np.exp(log_weights) / np.exp(log_weights).sum()
        if np.all((self.floors <= weights) & (weights <= self.caps)):
            return weights

        def clipped(log_scale: float) -> Vector:
            scaled = np.exp(np.minimum(log_weights + log_scale, 0))
            return np.clip(scaled, self.floors, self.caps)

        # Bisect for the scale at which the clipped weights sum to 1.
        low, high = -50.0, -float(log_weights.min())
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (middle, high) if clipped(middle).sum() < 1 else (low, middle)
        return clipped(high)

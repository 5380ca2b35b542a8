"""A fitted law, on arrays in a fixed order and in the metrics' own units."""

from __future__ import annotations

import numpy as np

from mixmix.law.arrays import Array, Record
from mixmix.law.calibration import Calibration
from mixmix.law.ensemble import Ensemble, half_width, isolated


class Fitted(Record):
    domains: list[str]
    metrics: list[str]
    signs: Array
    """(metrics,) −1 where higher is better, and otherwise 1."""
    tokens: Array | None = None
    run_tokens: float | None = None
    weights: Array
    losses: Array
    """With `weights`, the runs. NaN where missing."""
    centre: Array
    scale: Array
    """With `centre`, what standardises sign × loss. 0 for a constant, which is not fitted."""
    ensemble: Ensemble
    held_out: Array
    """What was predicted for each run by a fit without it."""
    scores: Array
    """The errors of `held_out`, in predicted standard deviations."""
    usual_deviation: Array
    calibration: Calibration | None = None

    def mean(self, weights: Array, draw: int | None = None) -> Array:
        small = self.in_units(self.ensemble.mean(weights, draw))
        return self.calibration.apply(small) if self.calibration else small

    def predict(self, weights: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new run."""
        mean, deviation = self.ensemble.predict(weights)
        small = self.in_units(mean)
        if not self.calibration:
            return small, self._widened(deviation) * self.scale
        unsure = self._widened(deviation / self.usual_deviation)
        return self.calibration.apply(small), self.calibration.deviation(small, unsure)

    def half_width(self, level: float) -> float:
        """Of an interval, in standard deviations."""
        return half_width(np.empty(0) if self.calibration else self.scores, level)

    def in_units(self, standardised: Array) -> Array:
        return self.signs * (self.centre + self.scale * self._widened(standardised))

    def explained(self) -> Array:
        """(metrics,) R² on held-out runs. NaN for a constant."""
        runs = ~isolated(self.weights) if self.can_be_checked() else slice(None)
        errors = np.ma.masked_invalid((self.held_out - self.losses)[runs] ** 2).mean(axis=0)
        return (1 - errors / self.scale**2).filled(np.nan)

    def can_be_checked(self) -> bool:
        """Not if nearly every run is one domain alone, since the others say nothing of it."""
        alone = isolated(self.weights)
        return bool(not alone.any() or (~alone).sum() >= 4)

    def never_varied(self) -> Array:
        """(domains,) whether every run gave the domain the same weight, up to rounding."""
        return np.ptp(self.weights, axis=0) <= 0.03 * self.weights.max(axis=0)

    def _widened(self, varying: Array) -> Array:
        full = np.zeros((len(varying), len(self.metrics)))
        full[:, self.scale > 0] = varying
        return full

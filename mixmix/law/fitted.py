"""A fitted law, on arrays in a fixed order and in the metrics' own units."""

from __future__ import annotations

import numpy as np
from scipy import stats

from mixmix.law.arrays import Array, Record
from mixmix.law.calibration import Calibration
from mixmix.law.model_average import StackedForms, isolated
from mixmix.law.sampling import TAILS
from mixmix.law.scaling import Scaling


class Fitted(Record):
    domains: list[str]
    metrics: list[str]
    signs: Array
    """(metrics,) −1 where higher is better, and otherwise 1."""
    tokens: Array | None = None
    parameters: float | None = None
    run_tokens: float | None = None
    """With `parameters`, those of the runs that it predicts."""
    runs: list[str] | None = None
    """The runs' names."""
    weights: Array
    losses: Array
    """With `weights`, the runs, brought to the largest's size and length. NaN where missing."""
    clarity: Array | None = None
    """Of `losses`, as in `Observations`. None if it is the same for all."""
    centre: Array
    scale: Array
    """With `centre`, what standardises sign × loss. 0 for a constant, which is not fitted."""
    ensemble: StackedForms
    held_out: Array
    """What was predicted for each run by a fit without it."""
    scores: Array
    """The errors of `held_out`, in predicted standard deviations."""
    usual_deviation: Array
    scaling: Scaling | None = None
    calibration: Calibration | None = None
    is_cautious: bool = False
    """Whether its advice allows for what it does not know. Release 0.2's did not."""

    def mean(self, weights: Array, draw: int | None = None) -> Array:
        return self.carried(self.in_units(self.ensemble.mean(weights, draw)))

    def cautious(self, weights: Array, caution: float) -> Array:
        """Worse than the mean by `caution` times the posterior's variance, in standard units."""
        return self.carried(self.in_units(self.ensemble.cautious(weights, caution)))

    def carried(self, losses: Array) -> Array:
        """From the size and length of `self.losses` to those that the law predicts."""
        return self.calibration.apply(losses) if self.calibration else losses

    def predict(self, weights: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new run."""
        mean, deviation = self.ensemble.predict(weights)
        small = self.in_units(mean)
        if not self.calibration:
            return small, self._widened(deviation) * self.scale
        unsure = self._widened(deviation / self.usual_deviation)
        return self.calibration.apply(small), self.calibration.deviation(small, unsure)

    def half_width(self, level: float) -> float:
        """How many standard deviations hold `level` of new runs, judged by the held-out errors."""
        errors = abs(self.scores[np.isfinite(self.scores)])
        if self.calibration or not errors.size:
            return _t_half_width(level)
        checked = min(level, 0.95)  # further out there are too few errors to tell
        ratio = np.quantile(errors, checked) / _t_half_width(checked)
        return float(_t_half_width(level) * (errors.size * ratio + 10) / (errors.size + 10))

    def in_units(self, standardised: Array) -> Array:
        return self.signs * (self.centre + self.scale * self._widened(standardised))

    def explained(self) -> Array:
        """(metrics,) R² on held-out runs. NaN for a constant."""
        runs = ~isolated(self.weights) if self.can_be_checked() else slice(None)
        clarity = 1 if self.clarity is None else self.clarity
        errors = np.ma.masked_invalid((clarity * (self.held_out - self.losses))[runs] ** 2)
        variance = np.nanvar(clarity * (self.losses - self.signs * self.centre), axis=0)
        return (1 - errors.mean(axis=0) / (variance * (self.scale > 0))).filled(np.nan)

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


def _t_half_width(level: float) -> float:
    """Of the noise that the fit assumes: Student's t, scaled to a variance of 1."""
    return stats.t.ppf((1 + level) / 2, TAILS) * np.sqrt((TAILS - 2) / TAILS)

"""Hold a fitted mixing law, and predict metrics from arrays of mixture weights."""

from __future__ import annotations

import numpy as np
from scipy import stats

from mixmix.law.arrays import Array, Record
from mixmix.law.calibration import Calibration
from mixmix.law.model_average import StackedForms, isolated
from mixmix.law.sampling import TAILS
from mixmix.law.scaling import Scaling

NEIGHBOURS = 8
"""Fewest runs whose held-out errors may narrow an interval near them."""


class Fitted(Record):
    """Fitted state of a `MixingLaw`.

    Arrays follow the order of `domains` and `metrics`. Losses are in the metrics' original units.
    """

    domains: list[str]
    metrics: list[str]
    signs: Array
    """(metrics,) −1 where higher is better, and 1 where lower is better."""
    tokens: Array | None = None
    """(domains,) tokens available in each domain, infinite where unknown."""
    parameters: float | None = None
    """Model size that the law predicts for."""
    run_tokens: float | None = None
    """Run length, in tokens, that the law predicts for."""
    runs: list[str] | None = None
    """Names of the fitted runs."""
    weights: Array
    """(runs, domains) mixtures of the fitted runs."""
    losses: Array
    """(runs, metrics) losses, adjusted to the largest run's model size and tokens, or NaN."""
    clarity: Array | None = None
    """Relative precision of each of `losses`: see `Observations`. None if all are equal."""
    centre: Array
    """(metrics,) mean of sign × loss, used to standardise it."""
    scale: Array
    """(metrics,) standard deviation of the losses. 0 for a constant, which is not fitted."""
    ensemble: StackedForms
    held_out: Array
    """(runs, metrics) cross-validated predictions, each from a fit without that run."""
    scores: Array
    """(runs, metrics) z-scores: errors of `held_out` in predicted standard deviations."""
    usual_deviation: Array
    """Median standard deviation of the held-out predictions, in standardised units."""
    scaling: Scaling | None = None
    calibration: Calibration | None = None
    is_cautious: bool = False
    """True if solving penalises uncertain mixtures. False in laws stored by release 0.2."""

    def mean(self, weights: Array, draw: int | None = None) -> Array:
        """Predict (mixtures, metrics) losses by the posterior mean, or by one posterior `draw`."""
        return self.carried(self.in_units(self.ensemble.mean(weights, draw)))

    def cautious(self, weights: Array, caution: float) -> Array:
        """Predict pessimistic losses, worse than the mean by `caution` × the posterior variance.

        The penalty is applied in standardised units.
        """
        return self.carried(self.in_units(self.ensemble.cautious(weights, caution)))

    def carried(self, losses: Array) -> Array:
        """Convert losses to the model size and run length that the law predicts for.

        The input must be for the same model size and run length as `self.losses`.
        """
        return self.calibration.apply(losses) if self.calibration else losses

    def predict(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a new run, each (mixtures, metrics)."""
        mean, deviation = self.ensemble.predict(weights)
        small = self.in_units(mean)
        if not self.calibration:
            return small, self._pad_constants(deviation) * self.scale
        relative_deviation = self._pad_constants(deviation / self.usual_deviation)
        return self.calibration.apply(small), self.calibration.deviation(small, relative_deviation)

    def half_width(self, level: float) -> float:
        """Return the half-width, in standard deviations, of an interval with coverage `level`.

        The Student's t width is rescaled to match the held-out errors, unless the law is
        calibrated.
        """
        errors = abs(self.scores[np.isfinite(self.scores)])
        if self.calibration or not errors.size:
            return _t_half_width(level)
        checked = min(level, 0.95)  # too few errors lie further out to estimate a quantile
        ratio = np.quantile(errors, checked) / _t_half_width(checked)
        return float(_t_half_width(level) * (errors.size * ratio + 10) / (errors.size + 10))

    def half_width_near(self, weights: Array, level: float) -> Array:
        """Return each metric's `half_width`, narrowed as far as the runs near a mixture allow.

        A metric has one noise level, which a few runs that fit badly inflate everywhere.
        """
        widths = np.full(len(self.metrics), self.half_width(level))
        if self.calibration or len(self.weights) < 2 * NEIGHBOURS:
            return widths
        distances = ((np.sqrt(self.weights) - np.sqrt(weights)) ** 2).sum(axis=1)
        scores = self.scores[distances.argsort()[: max(NEIGHBOURS, len(distances) // 3)]]
        # The 99% upper confidence bound on the scores' variance, so that luck narrows nothing.
        bound = np.nansum(scores**2, axis=0) / stats.chi2.ppf(0.01, np.isfinite(scores).sum(axis=0))
        return np.fmin(widths, _t_half_width(level) * np.sqrt(bound))

    def in_units(self, standardised: Array) -> Array:
        """Convert standardised losses to the metrics' original units, adding constant metrics."""
        return self.signs * (self.centre + self.scale * self._pad_constants(standardised))

    def explained(self) -> Array:
        """Return each metric's R² on held-out runs, or NaN for a constant metric."""
        runs = ~isolated(self.weights) if self.can_be_checked() else slice(None)
        clarity = 1 if self.clarity is None else self.clarity
        errors = np.ma.masked_invalid((clarity * (self.held_out - self.losses))[runs] ** 2)
        variance = np.nanvar(clarity * (self.losses - self.signs * self.centre), axis=0)
        return (1 - errors.mean(axis=0) / (variance * (self.scale > 0))).filled(np.nan)

    def can_be_checked(self) -> bool:
        """Return True if cross-validation is meaningful for these runs.

        Return False if nearly every run is dominated by a different domain, since such runs say
        nothing about each other.
        """
        alone = isolated(self.weights)
        return bool(not alone.any() or (~alone).sum() >= 4)

    def never_varied(self) -> Array:
        """Return a (domains,) mask of the domains with nearly the same weight in every run."""
        return np.ptp(self.weights, axis=0) <= 0.03 * self.weights.max(axis=0)

    def _pad_constants(self, varying: Array) -> Array:
        """Expand the columns of the non-constant metrics to all metrics, filling with zeros."""
        full = np.zeros((len(varying), len(self.metrics)))
        full[:, self.scale > 0] = varying
        return full


def _t_half_width(level: float) -> float:
    """Return the half-width of the central `level` interval of a unit-variance Student's t."""
    return stats.t.ppf((1 + level) / 2, TAILS) * np.sqrt((TAILS - 2) / TAILS)

"""Calibrate a law to a larger model by rescaling each metric, keeping the mixtures' order."""

from __future__ import annotations

import numpy as np

from mixmix.law.arrays import Array, Record

SLOPE_SPREAD = 0.4
"""Prior standard deviation of the slope that all metrics share. Its prior mean is 1."""
METRIC_SLOPE_SPREAD = 0.25
"""Prior standard deviation of one metric's slope around the shared slope."""
MISFIT = 0.35
"""Initial guess at the residual of the linear map, in standard deviations of the metric."""


class Calibration(Record):
    """Linear map from a small model's metrics to a large model's.

    For each metric, large = level + slope·(small − centre). Metrics marked in `is_logged` are
    mapped in log space.
    """

    weights: Array
    """(runs, domains) mixtures of the large runs. Empty if the map comes from a scaling trend."""
    losses: Array
    """(runs, metrics) losses of the large runs."""
    is_logged: Array
    centre: Array
    level: Array
    slope: Array
    slope_variance: Array
    noise: Array
    """Variance of a new large run whose small-model prediction equals `centre`."""
    level_variance: Array | None = None
    """Variance of `level` if a scaling trend predicted it. All runs share this error."""

    def apply(self, small: Array) -> Array:
        """Map (runs, metrics) values of the small model to those of the large model."""
        line = self.level + self.slope * (log_where(small, self.is_logged) - self.centre)
        return exp_where(line, self.is_logged)

    def deviation(self, small: Array, relative_deviation: Array) -> Array:
        """Return the standard deviation of a new large run, given the small model's losses.

        `relative_deviation` is the standard deviation of the prediction `small`, divided by its
        typical value.
        """
        offset = log_where(small, self.is_logged) - self.centre
        variance = (
            self.noise * np.maximum(relative_deviation, 1) ** 2 + self.slope_variance * offset**2
        )
        if self.level_variance is not None:
            variance += self.level_variance
        return np.sqrt(variance) * np.where(self.is_logged, self.apply(small), 1)


def fit_calibration(weights: Array, losses: Array, predicted: Array, small: Array) -> Calibration:
    """Fit the map from the small law's predictions to the `losses` of a few large runs.

    The small law is the one fitted on the small runs. `predicted` holds its predictions at the
    large runs' `weights`, and `small` holds its predictions for the small runs. Each metric's slope
    is shrunk towards a slope that all metrics share.
    """
    is_logged = ~np.any(np.vstack([losses, predicted, small]) <= 0, axis=0).ravel()
    seen = np.isfinite(losses)
    counts = seen.sum(axis=0)
    x, y = np.where(seen, log_where(predicted, is_logged), np.nan), log_where(losses, is_logged)
    centre, level = np.nanmean(x, axis=0), np.nanmean(y, axis=0)
    x, y = np.nan_to_num(x - centre), np.nan_to_num(y - level)
    unit = np.maximum(log_where(small, is_logged).var(axis=0), 1e-12)
    varies = unit > 1e-12

    noise = MISFIT**2 * unit
    for _ in range(20):
        precision, pull = (x * x).sum(axis=0) / noise, (x * y).sum(axis=0) / noise
        damping = 1 / (1 + precision * METRIC_SLOPE_SPREAD**2)
        shared_variance = 1 / (precision @ damping + SLOPE_SPREAD**-2)
        shared = shared_variance * (pull @ damping + SLOPE_SPREAD**-2)
        slope = np.maximum(damping * (shared + pull * METRIC_SLOPE_SPREAD**2), 0.05)
        squares = ((y - slope * x) ** 2).sum(axis=0) / unit
        freedom = counts - 1 - (1 - damping)
        usual = (squares @ varies + 4 * MISFIT**2) / (freedom @ varies + 4)
        noise = unit * (squares + 4 * usual) / (freedom + 4)
    return Calibration(
        weights=weights,
        losses=losses,
        is_logged=is_logged.astype(float),
        centre=centre,
        level=level,
        slope=slope,
        slope_variance=damping * METRIC_SLOPE_SPREAD**2 + damping**2 * shared_variance,
        noise=noise * (1 + 1 / counts),
    )


def log_where(values: Array, is_logged: Array) -> Array:
    """Take the logarithm of the metrics marked in `is_logged`, leaving the others unchanged."""
    return np.where(is_logged, np.log(np.maximum(values, 1e-9)), values)


def exp_where(values: Array, is_logged: Array) -> Array:
    """Exponentiate the metrics marked in `is_logged`, leaving the others unchanged."""
    return np.where(is_logged, np.exp(values * is_logged), values)

"""Carrying a law to a larger model: each metric keeps its ranking, but not its level or slope."""

from __future__ import annotations

import numpy as np

from mixmix.law.arrays import Array, Record

SLOPE_SPREAD = 0.4
"""Of the slope that all metrics share, about 1."""
OWN_SLOPE_SPREAD = 0.25
"""Of one metric's slope about the shared one."""
MISFIT = 0.35
"""The first guess at what a line leaves unexplained, in standard deviations of the metric."""


class Calibration(Record):
    """For each metric, large = level + slope·(small − centre), in logarithms if it is a loss."""

    weights: Array
    losses: Array
    """With `weights`, the large runs."""
    is_logged: Array
    centre: Array
    level: Array
    slope: Array
    slope_variance: Array
    noise: Array
    """The variance of a new run at the centre."""
    level_variance: Array | None = None
    """Of an error that all runs share, where the level comes from a trend over sizes."""

    def apply(self, small: Array) -> Array:
        line = self.level + self.slope * (warped(small, self.is_logged) - self.centre)
        return unwarped(line, self.is_logged)

    def deviation(self, small: Array, unsure: Array) -> Array:
        """Of a new large run. `unsure` is how far the small law's exceeds its usual one."""
        offset = warped(small, self.is_logged) - self.centre
        variance = self.noise * np.maximum(unsure, 1) ** 2 + self.slope_variance * offset**2
        if self.level_variance is not None:
            variance += self.level_variance
        return np.sqrt(variance) * np.where(self.is_logged, self.apply(small), 1)


def fit_calibration(weights: Array, losses: Array, predicted: Array, small: Array) -> Calibration:
    """`predicted` is the small law at the large runs' `weights`, and `small` at its own runs'."""
    is_logged = ~np.any(np.vstack([losses, predicted, small]) <= 0, axis=0).ravel()
    seen = np.isfinite(losses)
    counts = seen.sum(axis=0)
    x, y = np.where(seen, warped(predicted, is_logged), np.nan), warped(losses, is_logged)
    centre, level = np.nanmean(x, axis=0), np.nanmean(y, axis=0)
    x, y = np.nan_to_num(x - centre), np.nan_to_num(y - level)
    unit = np.maximum(warped(small, is_logged).var(axis=0), 1e-12)
    varies = unit > 1e-12

    noise = MISFIT**2 * unit
    for _ in range(20):
        precision, pull = (x * x).sum(axis=0) / noise, (x * y).sum(axis=0) / noise
        damping = 1 / (1 + precision * OWN_SLOPE_SPREAD**2)
        shared_variance = 1 / (precision @ damping + SLOPE_SPREAD**-2)
        shared = shared_variance * (pull @ damping + SLOPE_SPREAD**-2)
        slope = np.maximum(damping * (shared + pull * OWN_SLOPE_SPREAD**2), 0.05)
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
        slope_variance=damping * OWN_SLOPE_SPREAD**2 + damping**2 * shared_variance,
        noise=noise * (1 + 1 / counts),
    )


def warped(values: Array, is_logged: Array) -> Array:
    return np.where(is_logged, np.log(np.maximum(values, 1e-9)), values)


def unwarped(values: Array, is_logged: Array) -> Array:
    return np.where(is_logged, np.exp(values * is_logged), values)

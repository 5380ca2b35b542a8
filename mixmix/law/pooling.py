"""Adjust runs of all model sizes and run lengths to one scale, so that they all inform one law.

A loss is modelled as level + slope·effect. The "effect" depends on the mixture. The "level" (the
loss of an average mixture) and the "slope" depend on the model size and run length. They are fitted
alternately with the effects, so different model sizes need not share mixtures. A "rung" is a group
of rows with nearly the same model size, run length and progress.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from mixmix.errors import listed, warn
from mixmix.law.arrays import Array
from mixmix.law.checkpoint_rows import Log
from mixmix.law.scaling import LEAST_SLOPE, Rungs, Scaling, Units
from mixmix.law.size_effects import Drift


def without_diverged(weights: Array, losses: Array, runs: Sequence[str]) -> Array:
    """Replace the losses of diverged runs, and single extreme losses, by NaN, with a warning.

    Lower must be better in every metric.
    """
    if len(losses) < 6:
        return losses
    low, middle, high = np.nanquantile(losses, [0.1, 0.5, 0.75], axis=0)
    varies = high > low
    if not varies.any():
        return losses
    above = np.ma.masked_invalid((losses - middle) / np.where(varies, (high - low) / 2, np.nan))
    # A mixture trades one metric for another, whereas divergence spoils them all. But the run
    # with the most extreme weight on a domain can be bad at everything without having diverged.
    is_extreme = ((weights == weights.max(axis=0)) & (weights > 0.5)).any(axis=1)
    limit = np.where(is_extreme | (varies.sum() < 3), 20, 3)
    is_far = (above > limit[:, None]) & (losses - middle > 0.1 * abs(middle))
    diverged = ((is_far.mean(axis=1) >= 0.75) & (above.min(axis=1) > 0)).filled(False)
    is_outlier = ((above > 100) & (losses - middle > 10 * abs(middle))).filled(False)
    is_outlier &= ~diverged[:, None]
    if diverged.any():
        warn(
            "These runs were left out as diverged, because they are far worse than the others on "
            f"most metrics: {listed(runs, diverged)}."
        )
    if is_outlier.any():
        names = listed(runs, is_outlier.any(axis=1))
        warn(f"Some losses of these runs were left out because they are extreme outliers: {names}.")
    return np.where(diverged[:, None] | is_outlier, np.nan, losses)


ROUNDS = 3
RIDGE = 0.01
SPIKE = 0.15
"""Minimum height of a loss spike that is dropped as an outlier, in `Units`."""
UNKNOWN = 100.0
"""Prior variance of a level or slope that has no measurements."""
PRECISION = 1e-4
"""Lower bound on the standard deviation of a loss, in `Units`."""


class Pool:
    """Estimator of each log row's loss level and slope, used to put all runs on one scale.

    The level is the loss of an average mixture at the row's model size and run length. The slope
    multiplies the mixture's effect there.
    """

    def __init__(self, log: Log, signs: Array) -> None:
        self._log, self._signs, self._units = log, signs, Units.of(log.losses, signs)
        self._rung, self._values = log.rungs(), self._units.encode(log.losses)
        self._levels, self._slopes = np.zeros_like(self._values), np.ones_like(self._values)
        # A run counts once in a rung, however many of its checkpoints fall there.
        _, visit, rows = np.unique(
            self._rung * len(log.names) + log.run, return_inverse=True, return_counts=True
        )
        self._members = csr_array((1 / rows[visit], (self._rung, np.arange(len(visit)))))
        self._places = self._mean(log.places)
        self._rung_levels = np.zeros((len(self._places), len(signs)))
        self._largest_level = np.zeros(len(signs))

    def losses(self, quick_law: Callable[[Array, Array], Array]) -> Array:
        """Estimate each run's losses as if it had the largest model size and run length.

        `quick_law` takes such losses and their `clarity`, fits a law, and returns its fitted
        values. The result is (runs, metrics), with NaN for diverged runs.
        """
        if len(self._places) == 1:
            return self._without_diverged(self._log.by_run(self._log.losses))
        self._drop_outliers()
        self._update_levels(self._linear_effects())
        for _ in range(ROUNDS):
            fitted = quick_law(self._adjusted_losses(), self.clarity())
            self._update_levels(self._units.encode(fitted))
        return self._adjusted_losses()

    def clarity(self) -> Array:
        """Return the (runs, metrics) relative precision of the adjusted losses, which is about 1.

        It is lower at model sizes where the mixture has less effect on the metric.
        """
        slopes = self._slopes[self._log.last_rows()]
        return slopes / np.sqrt((slopes**2).mean(axis=0))

    def ends(self, runs: Array) -> tuple[Array, Array]:
        """Return the rows of `Log.places` and `Log.rungs` for each given run's last checkpoint."""
        last = self._log.last_rows()[runs]
        return self._log.places[last], self._rung[last]

    def scaling(self, fitted: Array, held_out: Array, drift: Drift) -> Scaling:
        """Build a `Scaling` from the final law's in-sample and held-out predictions of the runs."""
        log, last = self._log, self._log.last_rows()
        fitted, held_out = self._units.encode(fitted), self._units.encode(held_out)
        centre = np.nanmean(fitted, axis=0)
        errors = (held_out - centre)[log.run] * self._slopes + self._levels - self._values
        if len(self._places) == 1:
            errors = held_out[log.run] - self._values
        scatter = np.ma.masked_invalid(errors[last] ** 2).mean(axis=0).filled(np.nan)
        scatter = np.where(np.isnan(scatter), np.nanmean(errors**2, axis=0), scatter)
        return Scaling(
            parameters=log.parameters,
            run_tokens=log.run_tokens,
            units=self._units,
            rungs=self._measure(fitted - centre, scatter),
            drift=drift,
            centre=centre,
            spread=np.nanvar(fitted, axis=0),
            scatter=scatter,
        )

    def _drop_outliers(self) -> None:
        """Set the values of diverged runs, and loss spikes in other runs, to NaN."""
        medians = [_median(self._values[self._rung == rung]) for rung in range(len(self._places))]
        above_rung = self._values - np.array(medians)[self._rung]
        usual = self._log.by_run(above_rung)
        above_run = above_rung - usual[self._log.run]
        self._values[above_run > np.maximum(10 * _median(abs(above_run)), SPIKE)] = np.nan
        self._without_diverged(self._units.decode(usual))

    def _without_diverged(self, losses: Array) -> Array:
        """Return per-run losses with NaN where they diverged, and drop those checkpoints too."""
        log, signs = self._log, self._signs
        losses = signs * without_diverged(log.weights, signs * losses, log.names)
        self._values[np.isnan(losses)[log.run]] = np.nan
        return losses

    def _adjusted_losses(self) -> Array:
        """Return (runs, metrics) losses, adjusted to the largest model size and run length."""
        effects = self._log.by_run((self._values - self._levels) / self._slopes)
        return self._units.decode(self._largest_level + effects)

    def _linear_effects(self) -> Array:
        """Estimate initial (runs, metrics) mixture effects by ridge regression.

        Only rows of nearly the same model size and run length are compared with each other.
        """
        roots = np.sqrt(self._log.weights)
        x = self._within_rungs(np.c_[roots[self._log.run], self._log.places])
        weighted, y = x.T * self._members.sum(axis=0), self._within_rungs(self._values)
        curvature = weighted @ x + RIDGE * np.eye(x.shape[1])
        return roots @ np.linalg.solve(curvature, weighted @ np.nan_to_num(y))[: roots.shape[1]]

    def _update_levels(self, fitted: Array) -> None:
        """Re-estimate every row's level and slope, given a law's fitted values for the runs."""
        effects = fitted - fitted.mean(axis=0)
        errors = self._within_rungs(
            self._values - self._levels - self._slopes * effects[self._log.run]
        )
        rungs = self._measure(effects, np.nanmean(errors**2, axis=0) + 0.01 * effects.var(axis=0))
        places, place = np.unique(self._log.places.round(3), axis=0, return_inverse=True)
        level = rungs.level_trend()
        self._levels, self._rung_levels = level.mean(places)[place], level.mean(self._places)
        self._largest_level = level.mean(np.zeros((1, 3)))[0]
        self._slopes = np.maximum(1 + rungs.slope_trend().mean(places), LEAST_SLOPE)[place]

    def _measure(self, effects: Array, noise: Array) -> Rungs:
        """Estimate each rung's level (an average mixture's loss) and slope, with variances.

        `effects` is the effect of each run's mixture, and `noise` is the variance of a run around
        it.
        """
        noise = noise + PRECISION**2
        rest = self._values - self._levels
        effects = np.where(np.isnan(rest), np.nan, effects[self._log.run])
        runs = self._members @ np.isfinite(effects)
        x = np.nan_to_num(self._within_rungs(effects))
        squares, products = self._members @ x**2, self._members @ (x * np.nan_to_num(rest))
        usual = products.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-30)
        return Rungs(
            places=self._places,
            levels=self._rung_levels + self._mean(rest - self._slopes * effects),
            level_noise=1 / (runs / noise + 1 / UNKNOWN),
            slopes=(products - usual * squares) / (squares + noise / UNKNOWN),
            slope_noise=1 / (squares / noise + 1 / UNKNOWN),
        )

    def _mean(self, values: Array) -> Array:
        """Average (rows, columns) values within each rung, ignoring NaNs. An empty mean is 0."""
        total = self._members @ np.nan_to_num(values)
        return total / np.maximum(self._members @ np.isfinite(values), 1e-30)

    def _within_rungs(self, values: Array) -> Array:
        """Subtract from each row the mean of the rows with about its model size and run length."""
        return values - self._mean(values)[self._rung]


def _median(values: Array) -> Array:
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)

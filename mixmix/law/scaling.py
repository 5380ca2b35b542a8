"""Extrapolate a law across model sizes and run lengths.

At each "place" (model size, run length and schedule progress), a metric is level + slope·effect.
The "level" is the metric's value for an average mixture. The "effect" depends on the mixture, and
is the same at every place apart from `Drift`. Losses are modelled in log space, and scores are not
transformed.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mixmix.law.arrays import Array, Record
from mixmix.law.calibration import Calibration, exp_where, log_where
from mixmix.law.size_effects import Drift
from mixmix.law.trend import Shape, SharedTrend

DECAYS = {0.05: 0.3, 0.15: 1, 0.3: 3, 0.5: 3, 0.8: 1, 1.2: 0.3}
"""Candidate rates at which the gain from scale fades, each with its prior odds.

Chinchilla's law (Hoffmann et al. 2022) has a rate of about 0.25, and a `Shape.fall` of 0.06.
"""
ROUGHNESS = {0.004: 1, 0.012: 1, 0.04: 0.3}
LEVEL_SHAPES = [
    Shape(size, length, 0.08, rough, 0.06, DECAYS[size] * DECAYS[length] * ROUGHNESS[rough])
    for size, length, rough in product(DECAYS, DECAYS, ROUGHNESS)
]
OWN_LEVEL_SHAPES = [
    Shape(decay, decay, spread, spread / 8)
    for decay, spread in product((-0.2, 0.1, 0.5), (0.01, 0.03, 0.1, 0.3))
]
SLOPE_SHAPES = [Shape(0.2, 0.2, spread, spread / 2) for spread in (0.05, 0.15, 0.4)]
LEAST_SLOPE = 0.2
SHORTFALL = 0.2
"""Typical error of an extrapolated gain, as a fraction of that gain."""
REORDERING = 0.11
"""Typical change in a mixture's effect per factor of e in size or length.

It is in standard deviations of the effect, and is what level and slope do not explain.
"""


class Units(Record):
    """Transform that puts every metric on a scale where lower is better and 0.01 is about 1%."""

    is_logged: Array
    centre: Array
    unit: Array
    """(metrics,) signed divisor of the transform. 0 for a constant metric."""
    ceiling: Array
    """Upper bound of a score: 1 for a fraction, 100 for a possible percentage, and 0 for none."""

    @classmethod
    def of(cls, losses: Array, signs: Array) -> Units:
        least, most = np.nanmin(losses, axis=0), np.nanmax(losses, axis=0)
        is_logged = (signs > 0) & (least > 0)
        values = log_where(losses, is_logged)
        low, centre, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=0)
        # A perplexity's logarithm, or a score that starts near 0, moves far more than a loss does.
        unit = np.maximum(
            np.where(is_logged, 1, abs(centre)), np.where(is_logged, 1.5, 4) * (high - low)
        )
        unit = np.where(unit > 0, unit, np.nanstd(values, axis=0))
        varies, is_score = most > least, (signs < 0) & (least >= 0)
        return cls(
            is_logged=is_logged.astype(float),
            centre=centre,
            unit=signs * unit * varies,
            ceiling=np.select([most <= 1, most <= 100], [1.0, 100.0]) * (is_score & varies),
        )

    def room(self, values: Array, changes: Array) -> Array:
        """Return the distance from each value to its metric's bound in the direction of change.

        Scores lie between 0 and their ceiling. Unbounded metrics get a very large distance.
        """
        ends = self.encode(np.where(changes < 0, self.ceiling, 0))
        return np.where(self.ceiling, np.maximum((ends - values) * np.sign(changes), 1e-9), 1e6)

    def encode(self, losses: Array) -> Array:
        divisor = np.where(self.unit, self.unit, np.inf)
        return (log_where(losses, self.is_logged) - self.centre) / divisor

    def decode(self, values: Array) -> Array:
        return exp_where(self.centre + self.unit * values, self.is_logged)


class Rungs(Record):
    """Measurements of each rung: a group of rows of nearly equal model size and run length.

    A rung's level is the loss of an average mixture, and its slope multiplies a mixture's effect.
    Apart from `places`, the arrays are (rungs, metrics) in `Units`.
    """

    places: Array
    levels: Array
    level_noise: Array
    slopes: Array
    """Deviation of each rung's slope from the average slope, which is 1."""
    slope_noise: Array

    def level_trend(self) -> SharedTrend:
        levels, noise = self.levels, self.level_noise
        return SharedTrend(self.places, levels, noise, LEVEL_SHAPES, OWN_LEVEL_SHAPES)

    def slope_trend(self) -> SharedTrend:
        return SharedTrend(self.places, self.slopes, self.slope_noise, SLOPE_SHAPES, SLOPE_SHAPES)


class Scaling(Record):
    """Fitted dependence of the metrics on model size and run length."""

    parameters: float | None = None
    """Parameter count of the largest run. Other model sizes are stored relative to it."""
    run_tokens: float | None = None
    """Token count of the largest run. Other run lengths are stored relative to it."""
    units: Units
    rungs: Rungs
    drift: Drift
    centre: Array
    """(metrics,) mean over the runs of the law's fitted values, in `Units`."""
    spread: Array
    """(metrics,) variance over the runs of the law's fitted values, in `Units`."""
    scatter: Array
    """(metrics,) variance of held-out runs around the law."""

    def size_of(self, run: int) -> tuple[float | None, float | None]:
        """Return the parameters and tokens of a run's last checkpoint, each None if unknown."""
        size, length, _ = np.exp(self.drift.places[run]).tolist()
        parameters, tokens = (
            largest and float(f"{largest * share:.13g}")
            for largest, share in [(self.parameters, size), (self.run_tokens, length)]
        )
        return parameters, tokens

    def calibration(self, place: Array, domains: int) -> Calibration:
        """Build the map from the law's predictions to those for finished runs at `place`.

        `place` is (log model size, log tokens, 0), relative to the largest run.
        """
        finished = self.drift.places * [1, 1, 0]
        distances = abs(finished - place).sum(axis=1)
        levels = self.rungs.level_trend()
        level, level_variance = levels.predict(place)
        nearest = levels.mean(finished[[distances.argmin()]])[0]
        gain = level - nearest
        room = self.units.room(nearest, gain)
        used = np.tanh(gain / room)
        change, slope_variance = self.rungs.slope_trend().predict(place)
        slope = np.maximum(1 + change, LEAST_SLOPE) * np.maximum(1 - used**2, 0.01)
        misfit = self.scatter + REORDERING**2 * distances.min() * self.spread
        unit = self.units.unit
        return Calibration(
            weights=np.empty((0, domains)),
            losses=np.empty((0, len(unit))),
            is_logged=self.units.is_logged,
            centre=self.units.centre + unit * self.centre,
            level=self.units.centre + unit * (nearest + used * room),
            slope=slope,
            slope_variance=slope_variance,
            noise=unit**2 * np.maximum(slope, 1) ** 2 * misfit,
            level_variance=unit**2 * (level_variance + (SHORTFALL * gain) ** 2),
        )

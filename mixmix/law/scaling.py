"""Carrying a law between sizes and lengths: each metric's level and slope at any of them.

At a place, a metric is level + slope·effect, where the effect is the mixture's, and changes only
by its `Drift`. That holds for the logarithm of a loss, and for a score as it is.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mixmix.law.arrays import Array, Record
from mixmix.law.calibration import Calibration, unwarped, warped
from mixmix.law.size_effects import Drift
from mixmix.law.trend import Shape, SharedTrend

DECAYS = {0.05: 0.3, 0.15: 1, 0.3: 3, 0.5: 3, 0.8: 1, 1.2: 0.3}
"""With their odds. Chinchilla's law (Hoffmann et al. 2022) has about 0.25, and a fall of 0.06."""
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
"""The share of the gain that a trend promises beyond the runs by which it is usually wrong."""
REORDERING = 0.11
"""How far a mixture's effect strays from that line in a factor of e of size or length, in standard
deviations of the effect."""


class Units(Record):
    """They put every metric on a scale where lower is better, and 0.01 is about a percent."""

    is_logged: Array
    centre: Array
    unit: Array
    """0 for a constant."""
    ceiling: Array
    """1 for a score that is a share, 100 for one that may be a percentage, and otherwise 0."""

    @classmethod
    def of(cls, losses: Array, signs: Array) -> Units:
        is_logged = (signs > 0) & (np.nanmin(losses, axis=0) > 0)
        values = warped(losses, is_logged)
        low, centre, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=0)
        # A perplexity's logarithm, or a score that starts near 0, moves far more than a loss does.
        unit = np.maximum(
            np.where(is_logged, 1, abs(centre)), np.where(is_logged, 1.5, 4) * (high - low)
        )
        unit = np.where(unit > 0, unit, np.nanstd(values, axis=0))
        varies = np.nanmax(losses, axis=0) > np.nanmin(losses, axis=0)
        most, is_score = np.nanmax(losses, axis=0), (signs < 0) & (np.nanmin(losses, axis=0) >= 0)
        return cls(
            is_logged=is_logged.astype(float),
            centre=centre,
            unit=signs * unit * varies,
            ceiling=np.select([most <= 1, most <= 100], [1.0, 100.0]) * (is_score & varies),
        )

    def room(self, values: Array, changes: Array) -> Array:
        """How far each value can go in the direction of its change, for a score has two ends."""
        ends = self.encode(np.where(changes < 0, self.ceiling, 0))
        return np.where(self.ceiling, np.maximum((ends - values) * np.sign(changes), 1e-9), 1e6)

    def encode(self, losses: Array) -> Array:
        return (warped(losses, self.is_logged) - self.centre) / np.where(
            self.unit, self.unit, np.inf
        )

    def decode(self, values: Array) -> Array:
        return unwarped(self.centre + self.unit * values, self.is_logged)


class Rungs(Record):
    """What was measured at each group of nearly equal places, as (rungs, metrics) in `Units`."""

    places: Array
    levels: Array
    level_noise: Array
    slopes: Array
    """Less their average, which is 1."""
    slope_noise: Array

    def level_trend(self) -> SharedTrend:
        levels, noise = self.levels, self.level_noise
        return SharedTrend(self.places, levels, noise, LEVEL_SHAPES, OWN_LEVEL_SHAPES)

    def slope_trend(self) -> SharedTrend:
        return SharedTrend(self.places, self.slopes, self.slope_noise, SLOPE_SHAPES, SLOPE_SHAPES)


class Scaling(Record):
    parameters: float | None = None
    run_tokens: float | None = None
    """With `parameters`, those of the largest run, from which places are measured."""
    units: Units
    rungs: Rungs
    drift: Drift
    centre: Array
    spread: Array
    """With `centre`, the mean and the variance over the runs of the pooled law, in `Units`."""
    scatter: Array
    """The variance of held-out runs about that law."""

    def size_of(self, run: int) -> tuple[float | None, float | None]:
        """The parameters and the tokens of a run's last checkpoint, as far as they are known."""
        size, length, _ = np.exp(self.drift.places[run]).tolist()
        parameters, tokens = (
            largest and float(f"{largest * share:.13g}")
            for largest, share in [(self.parameters, size), (self.run_tokens, length)]
        )
        return parameters, tokens

    def calibration(self, place: Array, domains: int) -> Calibration:
        """From the pooled law to finished runs at this place."""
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

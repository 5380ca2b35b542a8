"""Model a quantity as a function of model size and run length, with a Gaussian process.

The input is a "place": (log model size, log tokens, fraction of the schedule remaining). The trend
is the sum of a smooth part and a rough part. The smooth part gains less from each doubling of
parameters and tokens, as the logarithm of E + A/N^α + B/D^β does, and has a term for a learning
rate that has not yet decayed. The rough part absorbs other deviations, and makes the trend less
certain further from the measured runs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mixmix.law.arrays import Array
from mixmix.law.checkpoint_rows import LENGTH, REMAINING, SIZE

REACH = 4.0
"""Correlation length of the rough part, in log parameters or log tokens."""
EFFECTIVE_METRICS = 2
"""Effective number of independent metrics per run, since their errors are strongly correlated."""
CHUNK = 10_000


class Shape(NamedTuple):
    """One candidate set of hyperparameters for a trend. Candidates are averaged by likelihood."""

    size_decay: float
    """Rate at which the gain from a larger model fades, per factor of e."""
    length_decay: float
    """Rate at which the gain from a longer run fades, per factor of e."""
    smooth: float
    """Standard deviation of the smooth part."""
    rough: float
    """Standard deviation of the rough part."""
    fall: float = 0.0
    """Expected decrease per factor of e in size or length, at the largest run."""
    chance: float = 1.0
    """Prior weight of this candidate."""

    def features(self, places: Array) -> Array:
        """Return the 6 features of the trend's smooth part for each row of `places`.

        Their coefficients have a standard normal prior.
        """
        (size, length), remaining = self._growth(places), places[:, REMAINING]
        terms = [size, length, size * length / 4, remaining, remaining**2]
        return np.c_[np.ones(len(places)), self.smooth * np.column_stack(terms)]

    def expected(self, places: Array) -> Array:
        """Return the prior mean at each model size and run length in `places`, as a column."""
        return -self.fall * np.add(*self._growth(places))[:, None]

    def covariance(self, first: Array, second: Array) -> Array:
        smooth = self.features(first) @ self.features(second).T
        return smooth + self.rough**2 * _roughness(first, second)

    def _growth(self, places: Array) -> tuple[Array, Array]:
        return (
            -np.expm1(-self.size_decay * places[:, SIZE]) / self.size_decay,
            -np.expm1(-self.length_decay * places[:, LENGTH]) / self.length_decay,
        )


def _roughness(first: Array, second: Array) -> Array:
    """Return the covariance of the trend's rough part between two sets of sizes and lengths.

    It sums three deviations: one for each model size, one for each run length, and one for each
    combination of the two. Unfinished checkpoints get a much larger variance, so that they cannot
    overrule the finished runs.
    """
    size, length, remaining = (abs(first[:, None, axis] - second[:, axis]) for axis in range(3))
    by_size, by_length = np.exp(-size / REACH), np.exp(-length / REACH)
    unfinished = 16 * np.outer(first[:, REMAINING], second[:, REMAINING]) * np.exp(-remaining)
    return by_size + by_length + by_size * by_length * (1 + unfinished)


class Trend:
    """Gaussian process over model size and run length.

    `values` has a row for each row of `places`, and a column for each metric. `noise` is the
    measurement variance of each value.
    """

    def __init__(self, places: Array, values: Array, noise: Array, shapes: Sequence[Shape]) -> None:
        self._places, self._shapes = places, shapes
        self._noise = noise.T[..., None] * np.eye(len(places))
        coefficients, evidence = [], []
        for shape in shapes:
            covariance = shape.covariance(places, places) + self._noise
            residuals = (values - shape.expected(places)).T
            coefficients.append(np.linalg.solve(covariance, residuals[..., None])[..., 0].T)
            misfit = np.vecdot(residuals, coefficients[-1].T)
            evidence.append(-(misfit + np.linalg.slogdet(covariance)[1]) / 2)
        prior = np.log([[shape.chance] for shape in shapes])
        self._chances = softmax(np.array(evidence) + prior, axis=0)
        self._coefficients = np.array(coefficients)

    def mean(self, places: Array) -> Array:
        """Predict each metric's posterior mean at the given model sizes and run lengths.

        Each row of `places` is (log model size, log tokens, fraction of the schedule remaining).
        The result is (rows, metrics).
        """
        smooth, rough = 0, 0
        for shape, chance, fit in zip(self._shapes, self._chances, self._coefficients, strict=True):
            slopes = shape.features(self._places).T @ fit
            smooth += chance * (shape.expected(places) + shape.features(places) @ slopes)
            rough += chance * shape.rough**2 * fit
        chunks = np.array_split(places, len(places) // CHUNK + 1)
        return smooth + np.vstack([_roughness(chunk, self._places) @ rough for chunk in chunks])

    def predict(self, place: Array) -> tuple[Array, Array]:
        """Return each metric's posterior mean and variance at one model size and run length."""
        means, variances = [], []
        for shape, fit in zip(self._shapes, self._coefficients, strict=True):
            between = shape.covariance(self._places, place[None])[:, 0]
            covariance = shape.covariance(self._places, self._places) + self._noise
            known = np.linalg.solve(covariance, between) @ between
            means.append(shape.expected(place[None])[0] + between @ fit)
            variances.append(np.maximum(shape.covariance(place[None], place[None])[0] - known, 0))
        mean = (self._chances * means).sum(axis=0)
        return mean, (self._chances * (variances + (means - mean) ** 2)).sum(axis=0)


class SharedTrend:
    """Sum of a trend that all metrics share and a separate trend for each metric.

    `shared` and `per_metric` are their candidate hyperparameters. See `Trend` for the other
    arguments.
    """

    def __init__(
        self,
        places: Array,
        values: Array,
        noise: Array,
        shared: Sequence[Shape],
        per_metric: Sequence[Shape],
    ) -> None:
        precision = (1 / noise).sum(axis=1, keepdims=True)
        mean = (values / noise).sum(axis=1, keepdims=True) / precision
        alike = max(values.shape[1] / EFFECTIVE_METRICS, 1)
        self._shared = Trend(places, mean, alike / precision, shared)
        self._own = Trend(places, values - self._shared.mean(places), noise, per_metric)

    def mean(self, places: Array) -> Array:
        return self._shared.mean(places) + self._own.mean(places)

    def predict(self, place: Array) -> tuple[Array, Array]:
        shared, per_metric = self._shared.predict(place), self._own.predict(place)
        return shared[0] + per_metric[0], shared[1] + per_metric[1]

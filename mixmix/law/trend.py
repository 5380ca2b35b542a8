"""How a quantity moves with size and length: a Gaussian process over the rungs of a ladder.

Its smooth part gains less from each doubling of the parameters and of the tokens, as the logarithm
of E + A/N^α + B/D^β does, and has a term for a learning rate that has yet to decay. Its rough part
is whatever else a rung does, and makes the trend less sure with every step away from the rungs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mixmix.law.arrays import Array
from mixmix.law.checkpoint_rows import LENGTH, REMAINING, SIZE

REACH = 4.0
"""The distance in log parameters or log tokens over which the rough part forgets itself."""
WORTH = 2
"""The errors of one run's metrics are so alike that they count as this many."""
CHUNK = 10_000


class Shape(NamedTuple):
    """One guess at a trend. The data weigh the guesses against one another."""

    size_decay: float
    length_decay: float
    """With `size_decay`, how fast the gain from growing fades, for each factor of e."""
    smooth: float
    rough: float
    """With `smooth`, the standard deviations of the two parts."""
    fall: float = 0.0
    """What is expected to be gained from a factor of e in size or in length, at the largest run."""
    chance: float = 1.0

    def features(self, places: Array) -> Array:
        """(places, 6) whose coefficients are standard normal."""
        (size, length), remaining = self._growth(places), places[:, REMAINING]
        terms = [size, length, size * length / 4, remaining, remaining**2]
        return np.c_[np.ones(len(places)), self.smooth * np.column_stack(terms)]

    def expected(self, places: Array) -> Array:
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
    """A size may be odd at every length, a length at every size, and so may any one rung.

    Unfinished checkpoints are much freer, so that they cannot overrule the finished runs.
    """
    size, length, remaining = (abs(first[:, None, axis] - second[:, axis]) for axis in range(3))
    by_size, by_length = np.exp(-size / REACH), np.exp(-length / REACH)
    unfinished = 16 * np.outer(first[:, REMAINING], second[:, REMAINING]) * np.exp(-remaining)
    return by_size + by_length + by_size * by_length * (1 + unfinished)


class Trend:
    """Fitted to (rungs, metrics) `values`, each of which was measured with a variance `noise`."""

    def __init__(self, places: Array, values: Array, noise: Array, shapes: Sequence[Shape]) -> None:
        self._places, self._shapes = places, shapes
        self._noise = noise.T[..., None] * np.eye(len(places))
        coefficients, evidence = [], []
        for shape in shapes:
            covariance = shape.covariance(places, places) + self._noise
            surprise = (values - shape.expected(places)).T
            coefficients.append(np.linalg.solve(covariance, surprise[..., None])[..., 0].T)
            misfit = np.vecdot(surprise, coefficients[-1].T)
            evidence.append(-(misfit + np.linalg.slogdet(covariance)[1]) / 2)
        prior = np.log([[shape.chance] for shape in shapes])
        self._chances = softmax(np.array(evidence) + prior, axis=0)
        self._coefficients = np.array(coefficients)

    def mean(self, places: Array) -> Array:
        """(places, metrics)"""
        smooth, rough = 0, 0
        for shape, chance, fit in zip(self._shapes, self._chances, self._coefficients, strict=True):
            slopes = shape.features(self._places).T @ fit
            smooth += chance * (shape.expected(places) + shape.features(places) @ slopes)
            rough += chance * shape.rough**2 * fit
        chunks = np.array_split(places, len(places) // CHUNK + 1)
        return smooth + np.vstack([_roughness(chunk, self._places) @ rough for chunk in chunks])

    def predict(self, place: Array) -> tuple[Array, Array]:
        """The mean and the variance at one place, each (metrics,)."""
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
    """A trend that all metrics share, plus each one's own. The arguments are those of `Trend`."""

    def __init__(
        self,
        places: Array,
        values: Array,
        noise: Array,
        shared: Sequence[Shape],
        own: Sequence[Shape],
    ) -> None:
        precision = (1 / noise).sum(axis=1, keepdims=True)
        mean = (values / noise).sum(axis=1, keepdims=True) / precision
        alike = max(values.shape[1] / WORTH, 1)
        self._shared = Trend(places, mean, alike / precision, shared)
        self._own = Trend(places, values - self._shared.mean(places), noise, own)

    def mean(self, places: Array) -> Array:
        return self._shared.mean(places) + self._own.mean(places)

    def predict(self, place: Array) -> tuple[Array, Array]:
        shared, own = self._shared.predict(place), self._own.predict(place)
        return shared[0] + own[0], shared[1] + own[1]

"""How the best mixture moves with size and length: what the pooled law leaves unexplained.

The pooled law is an average over the runs' sizes. A Gaussian process on its errors, linear in the
roots of the weights, lets the runs nearest to a size correct it there.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from mixmix.law.arrays import Array, Record
from mixmix.law.checkpoint_rows import LENGTH, SIZE
from mixmix.law.sampling import Observations
from mixmix.law.trend import WORTH

SPEEDS = np.geomspace(0.01, 0.5, 7)
"""Guesses at the drift in a factor of e, in standard deviations of the metric."""
NOISES = np.geomspace(0.005, 1, 24)
PERSISTENCE = 1.5
"""At 1 a drift would stop beyond the last size, and at 2 it would go on undiminished."""


class Drift(Record):
    """It is in standardised losses."""

    places: Array
    """(runs, 3) of each run's last checkpoint."""
    roots: Array
    clarity: Array
    coefficients: Array
    expected: Array
    """(runs, metrics) the law's value for each run, at that run's own size and length."""

    def tilt(self, place: Array) -> Array:
        """(domains + 1, metrics): what each weight's root adds at this place, and a constant."""
        centred = self.roots - self.roots.mean(axis=0)
        slopes = centred.T @ (_likeness(place[None], self.places).T * self.coefficients)
        distances = _distances(place[None], self.places)[0]
        nearest = distances < distances.min() + 0.1
        # The levels were measured on the nearest runs' mixtures, and must stay as they are there.
        constant = -self.roots[nearest].mean(axis=0) @ slopes
        return np.vstack([slopes, constant]) / self.clarity[nearest].mean(axis=0)


def fit_drift(runs: Observations, fitted: Array, places: Array, rungs: Array) -> Drift:
    """`fitted` are the pooled law's values for the runs, which end at `places` and in `rungs`."""
    roots = np.sqrt(runs.weights)
    still = Drift(
        places=places, roots=roots, clarity=runs.clarity, coefficients=0 * fitted, expected=fitted
    )
    if not np.ptp(rungs):
        return still
    centred = roots - roots.mean(axis=0)
    variance = centred.var(axis=0).sum()
    kernel = _likeness(places, places) * (centred @ centred.T) / variance
    contrasts = null_space(np.equal.outer(np.unique(rungs), rungs).astype(float))
    spectrum, basis = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    spectrum, basis = np.maximum(spectrum, 0), contrasts @ basis
    errors = basis.T @ (np.nan_to_num(runs.losses - fitted) * runs.clarity)

    signals = SPEEDS[:, None, None] ** 2
    totals = signals * spectrum + NOISES[:, None] ** 2
    evidence = -((1 / totals) @ errors**2 + np.log(totals).sum(axis=2, keepdims=True)) / 2
    shared = logsumexp(evidence, axis=1, keepdims=True).mean(axis=2, keepdims=True)
    chances = softmax(evidence + min(WORTH, errors.shape[1] - 1) * shared, axis=(0, 1))
    solved = errors * np.einsum("snr,snm->rm", signals / totals, chances)
    expected = fitted + basis @ (spectrum[:, None] * solved) / runs.clarity
    return still.model_copy(
        update={"coefficients": basis @ solved / variance, "expected": expected}
    )


def _distances(first: Array, second: Array) -> Array:
    return cdist(first[:, [SIZE, LENGTH]], second[:, [SIZE, LENGTH]])


def _likeness(places: Array, of_runs: Array) -> Array:
    """The covariance of a fractional Brownian motion whose average over the runs is 0."""
    between, among = (_distances(one, of_runs) ** PERSISTENCE / 2 for one in (places, of_runs))
    return between.mean(axis=1, keepdims=True) + among.mean(axis=0) - among.mean() - between

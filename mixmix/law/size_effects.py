"""Model how the effect of the mixture changes with model size and run length.

The law is an average over the model sizes of its runs. A Gaussian process on its residuals, linear
in the square roots of the weights, corrects it at each size using the nearest runs.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from mixmix.law.arrays import Array, Record
from mixmix.law.checkpoint_rows import LENGTH, SIZE
from mixmix.law.sampling import Observations
from mixmix.law.trend import EFFECTIVE_METRICS

SPEEDS = np.geomspace(0.01, 0.5, 7)
"""Candidate drifts per factor of e in size or length, in standard deviations of the metric."""
NOISES = np.geomspace(0.005, 1, 24)
PERSISTENCE = 1.5
"""Exponent of the drift's covariance.

At 1 a drift would stop beyond the last size, and at 2 it would continue undiminished.
"""


class Drift(Record):
    """Correction to the law's mixture effects that depends on size and length.

    All values are in standardised losses.
    """

    places: Array
    """(runs, 3) place (size, length, schedule remaining) of each run's last checkpoint."""
    roots: Array
    """(runs, domains) square roots of the runs' weights."""
    clarity: Array
    coefficients: Array
    expected: Array
    """(runs, metrics) corrected prediction for each run, at that run's own size and length."""

    def tilt(self, place: Array) -> Array:
        """Return the linear correction to the law at one model size and run length.

        The result is (domains + 1, metrics). Its rows are the coefficients of each weight's square
        root, followed by an intercept.
        """
        centred = self.roots - self.roots.mean(axis=0)
        slopes = centred.T @ (_covariance(place[None], self.places).T * self.coefficients)
        distances = _distances(place[None], self.places)[0]
        nearest = distances < distances.min() + 0.1
        # Make the correction average 0 on the nearest runs, whose mixtures set the levels.
        constant = -self.roots[nearest].mean(axis=0) @ slopes
        return np.vstack([slopes, constant]) / self.clarity[nearest].mean(axis=0)


def fit_drift(runs: Observations, fitted: Array, places: Array, rungs: Array) -> Drift:
    """Fit the size-dependent correction to the residuals of the law's `fitted` values.

    `places` holds the model size and run length of each run's last checkpoint, and `rungs` numbers
    the groups in which those are nearly equal. With one group, the correction is zero.
    """
    roots = np.sqrt(runs.weights)
    no_drift = Drift(
        places=places, roots=roots, clarity=runs.clarity, coefficients=0 * fitted, expected=fitted
    )
    if not np.ptp(rungs):
        return no_drift
    centred = roots - roots.mean(axis=0)
    variance = centred.var(axis=0).sum()
    kernel = _covariance(places, places) * (centred @ centred.T) / variance
    contrasts = null_space(np.equal.outer(np.unique(rungs), rungs).astype(float))
    spectrum, basis = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    spectrum, basis = np.maximum(spectrum, 0), contrasts @ basis
    errors = basis.T @ (np.nan_to_num(runs.losses - fitted) * runs.clarity)

    signals = SPEEDS[:, None, None] ** 2
    totals = signals * spectrum + NOISES[:, None] ** 2
    evidence = -((1 / totals) @ errors**2 + np.log(totals).sum(axis=2, keepdims=True)) / 2
    shared = logsumexp(evidence, axis=1, keepdims=True).mean(axis=2, keepdims=True)
    posterior = softmax(
        evidence + min(EFFECTIVE_METRICS, errors.shape[1] - 1) * shared, axis=(0, 1)
    )
    solved = errors * np.einsum("snr,snm->rm", signals / totals, posterior)
    expected = fitted + basis @ (spectrum[:, None] * solved) / runs.clarity
    return no_drift.model_copy(
        update={"coefficients": basis @ solved / variance, "expected": expected}
    )


def _distances(first: Array, second: Array) -> Array:
    return cdist(first[:, [SIZE, LENGTH]], second[:, [SIZE, LENGTH]])


def _covariance(places: Array, run_places: Array) -> Array:
    """Return the drift's covariance between two sets of model sizes and run lengths.

    The process is a fractional Brownian motion, constrained to average 0 over the runs.
    """
    between, among = (
        _distances(one, run_places) ** PERSISTENCE / 2 for one in (places, run_places)
    )
    return between.mean(axis=1, keepdims=True) + among.mean(axis=0) - among.mean() - between

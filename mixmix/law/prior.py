"""What is believed of a form's parameters, and how the metrics teach one another."""

from __future__ import annotations

import numpy as np

from mixmix.law.arrays import Array
from mixmix.law.forms import LEVEL, SHAPE, Curves, Form

SHAPE_MEANS = {
    "power": (0.0, 0.5, -2.0, 0.2, 0.0, 0.0),
    "saturating": (0.0, 1.1, -0.3, 0.6, 0.0, 0.0),
}
SHAPE_SPREADS = (3.0, 0.7, 1.5, 0.3, 1.5, 1.5)
SPREAD = 1.5
"""Of log T and log H."""
OWN_DOMAIN = 2.5
"""Added to the mean of both where the metric is measured on that very domain."""
LOG_HARM = -2.5
FACTORS = 8
"""Metrics that gain from the same domains, such as all those on code, share a factor."""


class Prior:
    """Independent normal distributions, (metrics, parameters), which `update` moves.

    A parameter's mean is its default, plus a shift that all metrics share, plus for log T a matrix
    of low rank. Those parts and the spreads are drawn in turn by Gibbs sampling.
    """

    def __init__(self, form: Form, curves: Curves, own: Array, repeated: list[int]) -> None:
        metrics, domains = own.shape
        log_transfer = -np.log(curves.benefit.sum(axis=2).mean()) - 0.5  # a pool of about 1
        self._default = np.hstack(
            [
                np.tile(SHAPE_MEANS[form], (metrics, 1)),
                log_transfer + OWN_DOMAIN * own,
                LOG_HARM + OWN_DOMAIN * own[:, repeated],
            ]
        )
        self._default_spread = np.r_[SHAPE_SPREADS, np.full(domains + len(repeated), SPREAD)]
        self._transfer = slice(SHAPE, SHAPE + domains)
        self._factors = np.zeros((FACTORS, domains))
        self._low_rank = np.zeros_like(self._default)
        self.mean = self._default.astype(np.float32)
        self.spread = self._default_spread.astype(np.float32)

    def update(self, parameters: Array, rng: np.random.Generator) -> None:
        metrics, count = parameters.shape
        deviations = parameters - self._default
        precision = metrics / self.spread**2 + 1 / (0.6 * self._default_spread) ** 2
        shift = (deviations - self._low_rank).sum(axis=0) / self.spread**2 / precision
        shift += rng.normal(size=count) / np.sqrt(precision)
        shift[LEVEL] = 0
        deviations -= shift

        transfer, spread = deviations[:, self._transfer], self.spread[SHAPE]
        loadings = _regress(self._factors.T, transfer.T, spread, 1.0, rng).T
        self._factors = _regress(loadings, transfer, spread, SPREAD / np.sqrt(2 * FACTORS), rng)
        self._low_rank[:, self._transfer] = loadings @ self._factors
        self.mean = (self._default + shift + self._low_rank).astype(np.float32)

        squares = (deviations - self._low_rank) ** 2
        shape = slice(LEVEL + 1, SHAPE)
        total = squares[:, shape].sum(axis=0) + 5 * (0.7 * self._default_spread[shape]) ** 2
        self.spread[shape] = np.sqrt(total / rng.chisquare(metrics + 5, len(total)))
        total = squares[:, self._transfer].sum() + 20 * SPREAD**2
        self.spread[self._transfer] = np.sqrt(total / rng.chisquare(transfer.size + 20))


def _regress(
    inputs: Array, targets: Array, noise: float, spread: float, rng: np.random.Generator
) -> Array:
    """A draw of the coefficients of a Bayesian linear regression."""
    covariance = np.linalg.inv(inputs.T @ inputs / noise**2 + np.eye(inputs.shape[1]) / spread**2)
    mean = covariance @ inputs.T @ targets / noise**2
    return mean + np.linalg.cholesky(covariance) @ rng.normal(size=mean.shape)

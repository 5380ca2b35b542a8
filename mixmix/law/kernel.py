"""Fit a law's non-parametric model: a Gaussian process on the square roots of the weights.

It needs more runs than the parametric formulas in `forms`, and takes over where they fit badly.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mixmix.law.arrays import Array, Record

BUMPS = (0.0, 0.3, 3.0)
"""Candidate amplitudes of the kernel's RBF part, relative to its linear part."""
WIDTHS = (0.5, 2.0)
NOISES = np.geomspace(1e-4, 30, 19)


class Kernel(Record):
    """Sum of constant, linear and RBF kernels on the weights' standardised square roots."""

    centre: Array
    unit: float
    bump: float
    width: float

    def __call__(self, first: Array, second: Array) -> Array:
        a, b = self._features(first), self._features(second)
        inner = a @ b.T
        distances = np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * inner
        return 1 + inner + self.bump * np.exp(-distances / (2 * self.width))

    def diagonal(self, weights: Array) -> Array:
        return 1 + (self._features(weights) ** 2).sum(axis=1) + self.bump

    def _features(self, weights: Array) -> Array:
        return (np.sqrt(weights) - self.centre) / self.unit


class KernelFit(Record):
    """Gaussian process fitted to all metrics with one shared kernel."""

    kernel: Kernel
    weights: Array
    coefficients: Array
    """(runs, metrics) dual coefficients of the posterior mean."""
    basis: Array
    """Eigenvectors of the runs' kernel matrix."""
    spectrum: Array
    """Eigenvalues of the runs' kernel matrix."""
    signal: Array
    """(metrics,) signal variance, by which the kernel is multiplied."""
    noise: Array
    """(metrics,) noise variance, as a multiple of `signal`."""

    def mean(self, weights: Array) -> Array:
        return self.kernel(weights, self.weights) @ self.coefficients

    def predict(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean and variance of a new run, each (runs, metrics)."""
        along = self.kernel(weights, self.weights) @ self.basis
        known = along**2 @ (1 / (self.spectrum[:, None] + self.noise))
        unknown = np.maximum(self.kernel.diagonal(weights)[:, None] - known, 0)
        return self.mean(weights), self.signal * (unknown + self.noise)


def fit_kernel(weights: Array, losses: Array) -> KernelFit:
    """Fit a Gaussian process, choosing one kernel and each metric's noise by marginal likelihood.

    `losses` must have no missing values.
    """
    roots = np.sqrt(weights)
    centre, unit = roots.mean(axis=0), max(np.sqrt(roots.var(axis=0).sum()), 1e-3)
    fits = [
        _fit_noise(Kernel(centre=centre, unit=unit, bump=bump, width=width), weights, losses)
        for bump, width in product(BUMPS, WIDTHS)
    ]
    return max(fits, key=lambda fit: fit[0])[1]


def _fit_noise(kernel: Kernel, weights: Array, losses: Array) -> tuple[float, KernelFit]:
    """Choose each metric's noise for a fixed kernel. Return the likelihood score and the fit."""
    spectrum, basis = np.linalg.eigh(kernel(weights, weights))
    rotated, variances = basis.T @ losses, spectrum + NOISES[:, None]
    signal = (1 / variances) @ rotated**2 / len(losses) + 1e-12
    likelihood = -len(losses) * np.log(signal) - np.log(variances).sum(axis=1, keepdims=True)
    best = likelihood.argmax(axis=0)
    return likelihood.max(axis=0).sum(), KernelFit(
        kernel=kernel,
        weights=weights,
        coefficients=basis @ (rotated / variances[best].T),
        basis=basis,
        spectrum=spectrum,
        signal=signal[best, np.arange(len(best))],
        noise=NOISES[best],
    )

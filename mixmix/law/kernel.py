"""The form that assumes no shape: a Gaussian process on the square roots of the weights.

It needs more runs than the others, and takes over where they do not hold.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mixmix.law.arrays import Array, Record

BUMPS = (0.0, 0.3, 3.0)
"""The size of the curved part of the kernel, beside a linear part of size 1."""
WIDTHS = (0.5, 2.0)
NOISES = np.geomspace(1e-4, 30, 19)


class Kernel(Record):
    centre: Array
    unit: float
    bump: float
    width: float

    def __call__(self, first: Array, second: Array) -> Array:
        a, b = self._placed(first), self._placed(second)
        inner = a @ b.T
        distances = np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * inner
        return 1 + inner + self.bump * np.exp(-distances / (2 * self.width))

    def diagonal(self, weights: Array) -> Array:
        return 1 + (self._placed(weights) ** 2).sum(axis=1) + self.bump

    def _placed(self, weights: Array) -> Array:
        return (np.sqrt(weights) - self.centre) / self.unit


class KernelFit(Record):
    kernel: Kernel
    weights: Array
    coefficients: Array
    """(runs, metrics)"""
    basis: Array
    spectrum: Array
    """With `basis`, the eigendecomposition of the kernel on the runs."""
    signal: Array
    noise: Array
    """(metrics,) as a multiple of `signal`, which is the variance that the kernel stands for."""

    def mean(self, weights: Array) -> Array:
        return self.kernel(weights, self.weights) @ self.coefficients

    def predict(self, weights: Array) -> tuple[Array, Array]:
        """The mean and the variance of a new run, each (runs, metrics)."""
        along = self.kernel(weights, self.weights) @ self.basis
        known = along**2 @ (1 / (self.spectrum[:, None] + self.noise))
        unknown = np.maximum(self.kernel.diagonal(weights)[:, None] - known, 0)
        return self.mean(weights), self.signal * (unknown + self.noise)


def fit_kernel(weights: Array, losses: Array) -> KernelFit:
    """The most likely kernel for all metrics, and noise for each. No loss may be missing."""
    roots = np.sqrt(weights)
    centre, unit = roots.mean(axis=0), max(np.sqrt(roots.var(axis=0).sum()), 1e-3)
    fits = [
        _fit_noise(Kernel(centre=centre, unit=unit, bump=bump, width=width), weights, losses)
        for bump, width in product(BUMPS, WIDTHS)
    ]
    return max(fits, key=lambda fit: fit[0])[1]


def _fit_noise(kernel: Kernel, weights: Array, losses: Array) -> tuple[float, KernelFit]:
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

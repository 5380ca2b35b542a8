"""Compute the group losses of the mixed model f_λ, and their derivatives in λ.

    f_λ(x) = Σ λ_k p_k(x) f_k(x) / Σ λ_k p_k(x)

For each row this is a ratio of two linear functions of λ, so the whole K × K Jacobian of the
group losses costs no more than one gradient would.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from mixmix.errors import InputError
from mixmix.mixture.blocks import blocks, exponentiate
from mixmix.mixture.mixture import Vector
from mixmix.mixture.scores import Scores


class Objective(Protocol):
    def evaluate(self, weights: Vector) -> tuple[Vector, Vector]:
        """Return a (K,) score per group, such as its loss, and the (K, K) Jacobian in `weights`.

        The solver moves weight towards the groups with higher scores.
        """


class SampledObjective(Objective, Protocol):
    def resample(self, rng: np.random.Generator) -> Self:
        """Return a bootstrap copy of the objective, on rows drawn with replacement."""


@dataclass(frozen=True)
class GroupLosses:
    """Computes each group's loss under the mixed model, minus the group's reference loss.

    The mixed model f_λ averages the proxies' predictions with the mixture weights λ, as in the
    module docstring. The solver minimises the largest of these losses.

    Rows are stored sorted by group.
    """

    numerator: NDArray
    """(N, K) p_k(x) times proxy k's likelihood, or times its residual for squared error."""
    denominator: NDArray | None
    """(N, K) input densities p_k(x), or None without covariate shift."""
    log_scale: Vector | None
    """(N,) log of the factor divided out of each row's likelihood. None means squared error."""
    row_weights: Vector
    lengths: Vector
    edges: NDArray[np.intp]
    """(K + 1,) row offsets: group g occupies rows `edges[g]` to `edges[g + 1]`."""
    reference: Vector

    @classmethod
    def of(cls, scores: Scores, reference: Vector) -> GroupLosses:
        rows, names = len(scores.groups), scores.names
        # The narrowest integer type lets NumPy use a radix sort.
        order = np.argsort(scores.groups.astype(np.min_scalar_type(len(names))), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(rows)

        densities = [] if scores.log_density is None else [scores.log_density]
        denominator, density_scale = (
            exponentiate(densities, places, names, "log_density") if densities else (None, 0.0)
        )
        if scores.targets is None:
            numerator, scale = exponentiate([scores.values, *densities], places, names, "scores")
            log_scale = scale - density_scale
        else:
            numerator, log_scale = _residuals(scores, scores.targets)[order], None
            if denominator is not None:
                numerator *= denominator

        return cls(
            numerator,
            denominator,
            log_scale,
            row_weights=np.ones(rows) if scores.row_weights is None else scores.row_weights[order],
            lengths=np.ones(rows) if scores.lengths is None else scores.lengths[order],
            edges=np.concatenate([[0], np.cumsum(np.bincount(scores.groups))]),
            reference=reference,
        )

    def evaluate(self, weights: Vector) -> tuple[Vector, Vector]:
        count = len(weights)
        losses, jacobian = np.zeros(count), np.zeros((count, count))
        for group, (start, stop) in enumerate(pairwise(self.edges)):
            size = self.row_weights[start:stop] @ self.lengths[start:stop]
            for rows in blocks(start, stop, count):
                loss, slope = self._block(rows, weights, self.row_weights[rows] / size)
                losses[group] += loss
                jacobian[group] += slope
        return losses - self.reference, jacobian

    def _block(self, rows: slice, weights: Vector, share: Vector) -> tuple[float, Vector]:
        """Return the loss of a block of rows, weighted by `share`, and its (K,) gradient in λ."""
        numerator = self.numerator[rows]
        denominator = None if self.denominator is None else self.denominator[rows]
        top = _mix(numerator, weights)
        bottom = np.ones(1) if denominator is None else _mix(denominator, weights)
        if self.log_scale is None:
            error = top / bottom
            loss, d_top, d_bottom = error**2, 2 * error / bottom, -2 * error**2 / bottom
        else:
            loss, d_top = -np.log(top / bottom) - self.log_scale[rows], -1 / top
            d_bottom = 1 / bottom
        slope = _weighted_row_sum(share * d_top, numerator)
        if denominator is None:
            return float(share @ loss), slope + (share * d_bottom).sum()
        return float(share @ loss), slope + _weighted_row_sum(share * d_bottom, denominator)

    def resample(self, rng: np.random.Generator, size: int | None = None) -> GroupLosses:
        """Return a bootstrap copy with `size` rows per group, by default as many as each has."""
        draws = [rng.integers(a, b, size or b - a) for a, b in pairwise(self.edges)]
        rows = np.concatenate(draws)
        return replace(
            self,
            numerator=self.numerator[rows],
            denominator=None if self.denominator is None else self.denominator[rows],
            log_scale=None if self.log_scale is None else self.log_scale[rows],
            row_weights=self.row_weights[rows],
            lengths=self.lengths[rows],
            edges=np.cumsum([0, *map(len, draws)]),
        )


@dataclass(frozen=True)
class TargetLoss:
    """Computes the negated gradient in λ of a target set's cross-entropy (the MixMin objective).

    The model is Σ λ_k p_k, where p_k is proxy k's likelihood and λ_k is its mixture weight.
    """

    likelihoods: NDArray

    def evaluate(self, weights: Vector) -> tuple[Vector, Vector]:
        rows, count = self.likelihoods.shape
        pull, jacobian = np.zeros(count), np.zeros((count, count))
        for block in blocks(0, rows, count):
            ratios = self.likelihoods[block] / _mix(self.likelihoods[block], weights)[:, None]
            pull += ratios.sum(axis=0)
            jacobian -= ratios.T @ ratios
        return pull / rows, jacobian / rows

    def resample(self, rng: np.random.Generator) -> TargetLoss:
        return TargetLoss(rng.choice(self.likelihoods, len(self.likelihoods)))


def _mix(matrix: NDArray, weights: Vector) -> Vector:
    # A weight that has underflowed to 0 would make a row's likelihood 0 and its slope infinite.
    smallest = np.finfo(matrix.dtype).tiny * 1e8
    return (matrix @ np.maximum(weights, smallest).astype(matrix.dtype)).astype(float, copy=False)


def _weighted_row_sum(row_factors: Vector, matrix: NDArray) -> Vector:
    return (row_factors.astype(matrix.dtype, copy=False) @ matrix).astype(float, copy=False)


def _residuals(scores: Scores, targets: Vector) -> Vector:
    residuals = np.asarray(scores.values, dtype=np.float64) - targets[:, None]
    if not (is_finite := np.isfinite(residuals)).all():
        row, column = np.argwhere(~is_finite)[0]
        raise InputError(
            f"scores: row {row} has the prediction {scores.values[row, column]} for group "
            f"{scores.names[column]!r}. Predictions must be finite."
        )
    return residuals

"""Encoded rows with their targets and groups, and the ways they are divided."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Mixture, Vector

MIN_GROUP_ROWS = 10
"""A smaller group cannot be both learned and measured, so it gets no say in the weights."""
UNWEIGHTED = -1
"""The group number of such a group's rows. They are trained on as they are."""


@dataclass(frozen=True)
class EncodedRows:
    X: NDArray
    y: NDArray
    """Class numbers, or the values of a regression."""
    groups: NDArray[np.intp]
    """Positions in `names`, or UNWEIGHTED."""
    names: tuple[str, ...]
    sample_weight: Vector | None = None
    """How much each row counts, as the user gave it but with a mean of 1."""

    def __getitem__(self, which: NDArray) -> EncodedRows:
        weights = None if self.sample_weight is None else self.sample_weight[which]
        return EncodedRows(self.X[which], self.y[which], self.groups[which], self.names, weights)

    def sizes(self) -> NDArray[np.intp]:
        return np.bincount(self.groups[self.groups != UNWEIGHTED], minlength=len(self.names))

    def natural(self) -> Mixture:
        return Mixture(_group_sums(self.sample_weight, self.groups, len(self.names)), self.names)

    def group_means(self, values: Vector) -> Vector:
        return group_means(values, self.groups, len(self.names), self.sample_weight)

    def weights_for(self, mixture: Mixture) -> Vector:
        """Each row's weight. The mean is 1: XGBoost would not split on weights that sum to 1."""
        per_group = mixture.weights / self.natural().weights
        per_row = np.where(self.groups == UNWEIGHTED, 1.0, per_group[self.groups])
        return per_row if self.sample_weight is None else per_row * self.sample_weight

    def sample(self, per_group: int, rng: np.random.Generator) -> NDArray[np.intp]:
        """The positions of at most `per_group` rows of each group."""
        members = [np.flatnonzero(self.groups == group) for group in range(len(self.names))]
        return np.sort(np.concatenate([rng.permutation(rows)[:per_group] for rows in members]))


def group_means(
    values: Vector, groups: NDArray, count: int, weights: Vector | None = None
) -> Vector:
    """Each group's weighted mean. It is NaN for a group whose rows have no weight."""
    sums = _group_sums(values if weights is None else values * weights, groups, count)
    with np.errstate(invalid="ignore"):
        return sums / _group_sums(weights, groups, count)


def _group_sums(values: Vector | None, groups: NDArray, count: int) -> Vector:
    """With no values, each group's rows are counted. UNWEIGHTED rows are left out."""
    return np.bincount(groups - UNWEIGHTED, values, count + 1)[1:].astype(float)


def deal(groups: NDArray, y: NDArray, folds: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Each row's fold. Rows are dealt like cards, so that every fold gets its share of each group,
    and of each class within it, however few the rows."""
    return _places(groups, y, rng) % folds


def hold_out(groups: NDArray, y: NDArray, share: float, rng: np.random.Generator) -> NDArray:
    """Which rows to test on: `share` of each group, and of each class within it."""
    places = _places(groups, y, rng)
    return np.floor((places + 1) * share) > np.floor(places * share)


def _places(groups: NDArray, y: NDArray, rng: np.random.Generator) -> NDArray[np.intp]:
    strata = (groups,) if y.dtype.kind == "f" else (y, groups)
    return np.argsort(np.lexsort((rng.random(len(y)), *strata)))

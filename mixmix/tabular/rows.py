"""Encoded rows with their targets and groups, and the ways they are divided."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixmix.mixture import Mixture, Vector

MIN_GROUP_ROWS = 10
"""A smaller group cannot be both learned and measured, so it gets no say in the weights."""
MIN_GROUP_CLUSTERS = 5
"""Nor can one whose rows hang together in fewer parts than there are folds."""
UNWEIGHTED = -1
"""The group number of such a group's rows. They are trained on as they are."""
_DEALS = 20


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
    clusters: NDArray[np.intp] | None = None
    """Rows of one number are never divided. With None, every row stands alone."""

    def __getitem__(self, which: NDArray) -> EncodedRows:
        optional = (None if of is None else of[which] for of in (self.sample_weight, self.clusters))
        return EncodedRows(self.X[which], self.y[which], self.groups[which], self.names, *optional)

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

    def folds(self, most: int, rng: np.random.Generator) -> tuple[NDArray[np.intp], int]:
        """Each row's fold, and how many folds there are."""
        parts = np.arange(len(self.y)) if self.clusters is None else self.clusters
        count = min(most, len(np.unique(parts[self.groups != UNWEIGHTED])))
        return deal(self.groups, self.y, count, rng, self.clusters), count

    def independent(self, values: NDArray) -> tuple[NDArray, NDArray[np.intp], Vector | None]:
        """Each cluster's mean in each group, with that group and its weight.

        A cluster's rows are right or wrong together, so standard errors count it once.
        """
        if self.clusters is None:
            return values, self.groups, self.sample_weight
        means, groups, weights = self._pooling
        return means @ values, groups, weights

    @cached_property
    def _pooling(self) -> tuple[sparse.csr_matrix, NDArray[np.intp], Vector]:
        pairs = np.column_stack([self.clusters, self.groups])  # type: ignore[list-item]
        cells, cell = np.unique(pairs, axis=0, return_inverse=True)
        weights = np.ones(len(cell)) if self.sample_weight is None else self.sample_weight
        totals = _group_sums(weights, cell, len(cells))
        means = sparse.csr_matrix((weights / totals[cell], (cell, np.arange(len(cell)))))
        return means, cells[:, 1], totals


def measurable(groups: NDArray, count: int, clusters: NDArray | None) -> NDArray[np.bool_]:
    """Whether each group has enough rows, in enough clusters, to be both learned and measured."""
    has_rows = _group_sums(None, groups, count) >= MIN_GROUP_ROWS
    if clusters is None:
        return has_rows
    owners = np.unique(np.column_stack([clusters, groups]), axis=0)[:, 1]
    return has_rows & (_group_sums(None, owners, count) >= MIN_GROUP_CLUSTERS)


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


def deal(
    groups: NDArray,
    y: NDArray,
    folds: int,
    rng: np.random.Generator,
    clusters: NDArray | None = None,
) -> NDArray[np.intp]:
    """Each row's fold. Rows or clusters are dealt like cards, so that every fold gets its share of
    each group, and of each class within it, however few the rows."""
    # Clusters that span groups can leave a group out of the two folds that are always held out.
    for _ in range(1 if clusters is None else _DEALS):
        fold = _places(groups, y, rng, clusters) % folds
        if all(np.isin(groups[groups != UNWEIGHTED], groups[fold == n]).all() for n in (0, 1)):
            break
    return fold


def hold_out(
    groups: NDArray,
    y: NDArray,
    share: float,
    rng: np.random.Generator,
    clusters: NDArray | None = None,
) -> NDArray:
    """Which rows to test on: `share` of each group's rows or clusters, and of each class's."""
    places = _places(groups, y, rng, clusters)
    return np.floor((places + 1) * share) > np.floor(places * share)


def _places(
    groups: NDArray, y: NDArray, rng: np.random.Generator, clusters: NDArray | None = None
) -> NDArray[np.intp]:
    """Each row's place in a shuffled pack that is sorted by group and class."""
    if clusters is None:
        strata = (groups,) if y.dtype.kind == "f" else (y, groups)
        return np.argsort(np.lexsort((rng.random(len(y)), *strata)))
    # A cluster goes by its row in the smallest group, which has the fewest to spare.
    order = np.argsort(np.bincount(groups - UNWEIGHTED)[groups - UNWEIGHTED], kind="stable")
    numbers, first = np.unique(clusters[order], return_index=True)
    places = _places(groups[order[first]], y[order[first]], rng)
    return places[np.searchsorted(numbers, clusters)]

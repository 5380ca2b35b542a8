"""Hold encoded rows with their targets and groups, and split them into folds and test sets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mixmix.mixture import Mixture, Vector

MIN_GROUP_ROWS = 10
"""Minimum rows for a group to be reweighted. Fewer are not enough to both train and validate."""
MIN_GROUP_CLUSTERS = 5
"""Minimum clusters (sets of rows kept together) for a group to be reweighted: one per fold."""
UNWEIGHTED = -1
"""Group index for rows whose group is too small to reweight. They keep their natural weight."""
_SHUFFLE_ATTEMPTS = 20


@dataclass(frozen=True)
class EncodedRows:
    X: NDArray
    y: NDArray
    """Class indices, or regression targets."""
    groups: NDArray[np.intp]
    """Each row's group, as an index into `names`, or UNWEIGHTED."""
    names: tuple[str, ...]
    sample_weight: Vector | None = None
    """Row weights from the user, rescaled to a mean of 1."""
    clusters: NDArray[np.intp] | None = None
    """Cluster ID of each row. Splits keep a cluster together. None if all rows are independent."""

    def __getitem__(self, which: NDArray) -> EncodedRows:
        weights = None if self.sample_weight is None else self.sample_weight[which]
        clusters = None if self.clusters is None else self.clusters[which]
        X, y, groups = self.X[which], self.y[which], self.groups[which]
        return EncodedRows(X, y, groups, self.names, weights, clusters)

    def natural(self) -> Mixture:
        return Mixture(_group_sums(self.sample_weight, self.groups, len(self.names)), self.names)

    def group_means(self, values: Vector) -> Vector:
        return group_means(values, self.groups, len(self.names), self.sample_weight)

    def weights_for(self, mixture: Mixture) -> Vector:
        """Return row weights that give each group its share of `mixture`.

        Their mean is 1, because XGBoost would make no splits on weights that sum to 1.
        """
        per_group = mixture.weights / self.natural().weights
        per_row = np.where(self.groups == UNWEIGHTED, 1.0, per_group[self.groups])
        return per_row if self.sample_weight is None else per_row * self.sample_weight

    def sample(self, per_group: int, rng: np.random.Generator) -> NDArray[np.intp]:
        """Draw at most `per_group` random rows from each group, and return their sorted indices."""
        members = [np.flatnonzero(self.groups == group) for group in range(len(self.names))]
        return np.sort(np.concatenate([rng.permutation(rows)[:per_group] for rows in members]))

    def folds(self, most: int, rng: np.random.Generator) -> tuple[NDArray[np.intp], int]:
        """Split the rows into at most `most` folds. Return each row's fold and the fold count."""
        units = np.arange(len(self.y)) if self.clusters is None else self.clusters
        count = min(most, len(np.unique(units[self.groups != UNWEIGHTED])))
        return assign_folds(self.groups, self.y, count, rng, self.clusters), count

    def cluster_means(self, values: NDArray) -> tuple[NDArray, NDArray[np.intp], Vector | None]:
        """Average per-row values within each (cluster, group) pair.

        Return the means, with each one's group and total weight. Rows of a cluster are correlated,
        so standard errors must count the cluster once.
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


def measurable_groups(groups: NDArray, count: int, clusters: NDArray | None) -> NDArray[np.bool_]:
    """Return a mask of the groups with enough rows and clusters to both train and validate on."""
    has_rows = _group_sums(None, groups, count) >= MIN_GROUP_ROWS
    if clusters is None:
        return has_rows
    cluster_groups = np.unique(np.column_stack([clusters, groups]), axis=0)[:, 1]
    return has_rows & (_group_sums(None, cluster_groups, count) >= MIN_GROUP_CLUSTERS)


def group_means(
    values: Vector, groups: NDArray, count: int, weights: Vector | None = None
) -> Vector:
    """Compute each group's weighted mean of `values`, or NaN if its rows have no weight."""
    sums = _group_sums(values if weights is None else values * weights, groups, count)
    with np.errstate(invalid="ignore"):
        return sums / _group_sums(weights, groups, count)


def _group_sums(values: Vector | None, groups: NDArray, count: int) -> Vector:
    """Sum `values` by group, or count rows if `values` is None. Skip UNWEIGHTED rows."""
    return np.bincount(groups - UNWEIGHTED, values, count + 1)[1:].astype(float)


def assign_folds(
    groups: NDArray,
    y: NDArray,
    folds: int,
    rng: np.random.Generator,
    clusters: NDArray | None = None,
) -> NDArray[np.intp]:
    """Assign each row to a fold, stratified by group and by class, keeping clusters together.

    Rows or clusters are assigned round-robin, so even tiny groups are spread evenly.
    """
    # Folds 0 and 1 are always held out. Retry if clusters that span groups leave a group out.
    for _ in range(1 if clusters is None else _SHUFFLE_ATTEMPTS):
        fold = _stratified_ranks(groups, y, rng, clusters) % folds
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
    """Return a mask of test rows: `share` of rows or clusters, stratified by group and class."""
    ranks = _stratified_ranks(groups, y, rng, clusters)
    return np.floor((ranks + 1) * share) > np.floor(ranks * share)


def _stratified_ranks(
    groups: NDArray, y: NDArray, rng: np.random.Generator, clusters: NDArray | None = None
) -> NDArray[np.intp]:
    """Return each row's rank after sorting by group and class, with ties broken at random.

    Rows of one cluster share a rank.
    """
    if clusters is None:
        strata = (groups,) if y.dtype.kind == "f" else (y, groups)
        return np.argsort(np.lexsort((rng.random(len(y)), *strata)))
    # A cluster that spans groups counts under the smallest one, which has the fewest to spare.
    order = np.argsort(np.bincount(groups - UNWEIGHTED)[groups - UNWEIGHTED], kind="stable")
    numbers, first = np.unique(clusters[order], return_index=True)
    ranks = _stratified_ranks(groups[order[first]], y[order[first]], rng)
    return ranks[np.searchsorted(numbers, clusters)]

"""Find clusters: rows that no split may separate, because they share a key or are duplicates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.util import hash_array, hash_pandas_object
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixmix.readers.tables.columns import FEW_VALUES
from mixmix.tabular.rows import MIN_GROUP_ROWS


@dataclass(frozen=True)
class Clusters:
    """Precomputed cluster IDs for each row. Passed as `keep_together`, they are used unchanged."""

    numbers: NDArray[np.intp] | None


def find_clusters(X: Any, y: NDArray, keys: NDArray | None = None) -> NDArray[np.intp] | None:
    """Return a cluster ID for each row, linking duplicate rows and rows that share a key.

    Return None if no two rows are linked.

    Args:
        X: a DataFrame, an array or a CSR matrix.
        keys: (N,) each row's key as an integer, or -1 if it has none.
    """
    X = X if sparse.issparse(X) else pd.DataFrame(X, copy=False)
    labellings = [_duplicate_ids(X, y)]
    if keys is not None:
        labellings.append(keys)
    # Link each row to the first row with the same label.
    starts, ends = [], []
    for labels in labellings:
        rows = np.flatnonzero(labels >= 0)
        _, first, label = np.unique(labels[rows], return_index=True, return_inverse=True)
        starts.append(rows)
        ends.append(rows[first][label])
    links = np.concatenate(starts), np.concatenate(ends)
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), shape=(len(y), len(y)))
    count, clusters = connected_components(graph, directed=False)
    return clusters.astype(np.intp) if count < len(y) else None


def _duplicate_ids(X: Any, y: NDArray) -> NDArray[np.intp]:
    """Return an ID for each row that its duplicates share, or -1 for a row to leave unlinked.

    With coarse columns, unrelated rows are often equal by chance. Such rows get -1. Future rows
    will match them by chance too, so validation should reward a model for learning from them.
    """
    feature_ids, target_ids = pd.factorize(_row_hashes(X))[0], pd.factorize(y)[0]
    row_ids = pd.factorize(feature_ids * (target_ids.max() + 1) + target_ids)[0]
    n_distinct = row_ids.max() + 1
    if n_distinct == len(y) or n_distinct <= FEW_VALUES:
        return np.full(len(y), -1)
    expected_copies = len(y) * _row_probabilities(X)
    # Compare targets too if most rows have a unique one. Never compare class labels: the only
    # rows with equal features left in training would then belong to another class.
    if 2 * (target_ids.max() + 1) > n_distinct:
        return np.where(expected_copies * _frequencies(target_ids) < 1, row_ids, -1)
    sizes = np.bincount(feature_ids)[feature_ids]
    has_mixed_targets = sizes > np.bincount(row_ids)[row_ids]
    is_coincidence = (sizes >= MIN_GROUP_ROWS) & has_mixed_targets
    return np.where((expected_copies < 1) & ~is_coincidence, feature_ids, -1)


def _row_hashes(X: Any) -> NDArray[np.uint64]:
    if not sparse.issparse(X):
        return hash_pandas_object(X, index=False).to_numpy()
    return _row_sums(X, _entry_hashes(X))


def _row_probabilities(X: Any) -> NDArray:
    """Estimate the probability of drawing each row, assuming independent columns."""
    if not sparse.issparse(X):
        return np.exp(sum(np.log(_frequencies(column)) for _, column in X.items()))
    frequencies = _frequencies(_entry_hashes(X)) * X.nnz / X.shape[0]
    return np.exp(_row_sums(X, np.log(frequencies)))


def _frequencies(values: Any) -> NDArray:
    """Return each value's relative frequency among `values`."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    return np.bincount(codes)[codes] / len(codes)


def _entry_hashes(X: sparse.csr_matrix) -> NDArray[np.uint64]:
    return hash_array(hash_array(X.data) + X.indices.astype(np.uint64))


def _row_sums(X: sparse.csr_matrix, entries: NDArray) -> NDArray:
    running = np.concatenate([np.zeros(1, entries.dtype), np.cumsum(entries)])
    return np.diff(running[X.indptr])

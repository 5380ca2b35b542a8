"""Rows that must stay on one side of every split: those that share a key, and repeats."""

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
    """As `keep_together`, clusters that were found on a whole table and are used as they are."""

    numbers: NDArray[np.intp] | None


def find_clusters(X: Any, y: NDArray, keys: NDArray | None = None) -> NDArray[np.intp] | None:
    """Each row's cluster, or None if every row stands alone.

    Args:
        X: a DataFrame, an array or a CSR matrix.
        keys: a number for each row's key, or -1 if it has none.
    """
    X = X if sparse.issparse(X) else pd.DataFrame(X, copy=False)
    starts, ends = [], []
    for labels in (_repeats(X, y), *([] if keys is None else [keys])):
        rows = np.flatnonzero(labels >= 0)
        _, first, label = np.unique(labels[rows], return_index=True, return_inverse=True)
        starts.append(rows)
        ends.append(rows[first][label])
    links = np.concatenate(starts), np.concatenate(ends)
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), shape=(len(y), len(y)))
    count, clusters = connected_components(graph, directed=False)
    return clusters.astype(np.intp) if count < len(y) else None


def _repeats(X: Any, y: NDArray) -> NDArray[np.intp]:
    """A number that the copies of a row share, or -1.

    Coarse columns make different people's rows equal. New rows will equal them too, so keeping
    those together would hide from validation what the model rightly learns.
    """
    same, targets = pd.factorize(_row_hashes(X))[0], pd.factorize(y)[0]
    whole = pd.factorize(same * (targets.max() + 1) + targets)[0]
    distinct = whole.max() + 1
    if distinct == len(y) or distinct <= FEW_VALUES:
        return np.full(len(y), -1)
    by_chance = len(y) * _probabilities(X)
    # A target that is nearly every row's own tells rows apart. A class must not: the only
    # look-alikes left in training would then be those of another class.
    if 2 * (targets.max() + 1) > distinct:
        return np.where(by_chance * _shares(targets) < 1, whole, -1)
    sizes = np.bincount(same)[same]
    is_crowd = (sizes >= MIN_GROUP_ROWS) & (sizes > np.bincount(whole)[whole])
    return np.where((by_chance < 1) & ~is_crowd, same, -1)


def _row_hashes(X: Any) -> NDArray[np.uint64]:
    if not sparse.issparse(X):
        return hash_pandas_object(X, index=False).to_numpy()
    return _row_sums(X, _entry_hashes(X))


def _probabilities(X: Any) -> NDArray:
    """Of drawing each row, if its columns were independent."""
    if not sparse.issparse(X):
        return np.exp(sum(np.log(_shares(column)) for _, column in X.items()))
    shares = _shares(_entry_hashes(X)) * X.nnz / X.shape[0]
    return np.exp(_row_sums(X, np.log(shares)))


def _shares(values: Any) -> NDArray:
    """For each value, the share of all the values that equal it."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    return np.bincount(codes)[codes] / len(codes)


def _entry_hashes(X: sparse.csr_matrix) -> NDArray[np.uint64]:
    return hash_array(hash_array(X.data) + X.indices.astype(np.uint64))


def _row_sums(X: sparse.csr_matrix, entries: NDArray) -> NDArray:
    running = np.concatenate([np.zeros(1, entries.dtype), np.cumsum(entries)])
    return np.diff(running[X.indptr])

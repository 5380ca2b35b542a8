"""Whatever an estimator is given as X, as a DataFrame or a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mixmix.errors import InputError
from mixmix.mixture import Vector

DENSE_CELLS = 2**24
"""A sparse matrix of up to this many cells is trained on as the array that it stands for."""


def as_pandas(X: Any) -> Any:
    """A polars or Arrow table with its names and types. Anything else comes back as it is."""
    if hasattr(X, "collect_schema") and hasattr(X, "collect"):
        X = X.collect()
    return X.to_pandas() if hasattr(X, "to_pandas") and not isinstance(X, pd.DataFrame) else X


def with_gaps_kept(X: Any) -> Any:
    """As an array of objects, where a plain conversion would lose its missing values."""
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, dtype=object)  # or NumPy would spell out the numbers, NaN included
    if np.ma.is_masked(X):  # or the values under the mask would be read
        X = np.where(X.mask, np.nan, X.data.astype(object))
    return X


def numbers_if_possible(column: pd.Series) -> pd.Series:
    """An array has one type for all its columns, so text in one hides the numbers in another."""
    if column.dtype.kind in "biufmM":
        return column
    try:
        return column.where(column.notna(), np.nan).astype(np.float64)  # float(pd.NA) fails
    except ValueError:
        return column
    except TypeError:
        if pd.api.types.infer_dtype(column) in ("date", "datetime", "timedelta", "string"):
            return column
        raise


def without_zeros(matrix: Any, dtype: type) -> sparse.csr_matrix:
    """XGBoost tells a stored 0 from one that is left out, so none is stored."""
    stored = sparse.csr_matrix(matrix, dtype=dtype, copy=True)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    stored.data[np.isinf(stored.data)] = np.nan
    return stored


def as_sample_weight(given: ArrayLike | None, n_rows: int) -> Vector | None:
    """Scaled so that those above 0 average 1: XGBoost would take a weight of 100 for 100 rows."""
    if given is None:
        return None
    try:
        weights = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}.") from error
    if weights.shape not in ((), (n_rows,)):
        raise InputError(f"sample_weight has shape {weights.shape}, but there are {n_rows:,} rows.")
    weights = np.broadcast_to(weights, n_rows)
    is_valid = np.isfinite(weights) & (weights >= 0)
    if not is_valid.all():
        row = is_valid.argmin()
        raise InputError(f"sample_weight is {weights[row]} in row {row}; it must be 0 or more.")
    if not weights.any():
        raise InputError("Every sample_weight is zero.")
    return weights / weights[weights > 0].mean()

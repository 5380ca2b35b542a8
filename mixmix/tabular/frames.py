"""Convert an estimator's inputs to DataFrames, sparse matrices and normalised weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mixmix.errors import InputError
from mixmix.mixture import Vector

DENSE_CELLS = 2**24
"""Sparse matrices with at most this many cells are converted to dense arrays for training."""


def preserve_missing(X: Any) -> Any:
    """Convert X to an object array if a plain NumPy conversion would lose its missing values."""
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, dtype=object)  # otherwise NumPy turns numbers and NaN into strings
    if np.ma.is_masked(X):  # otherwise the values under the mask would be used
        X = np.where(X.mask, np.nan, X.data.astype(object))
    return X


def numbers_if_possible(column: pd.Series) -> pd.Series:
    """Convert a text or object column to floats if all its values are numeric.

    An array has one dtype, so a single text column makes its numeric columns non-numeric too.
    """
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
    """Copy a matrix to CSR format, dropping explicit zeros and turning infinities into NaN.

    XGBoost treats a stored 0 differently from an absent entry, so storage must be consistent.
    """
    stored = sparse.csr_matrix(matrix, dtype=dtype, copy=True)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    stored.data[np.isinf(stored.data)] = np.nan
    return stored


def as_sample_weight(given: ArrayLike | None, n_rows: int) -> Vector | None:
    """Validate sample weights, and scale them so that the positive ones average 1.

    Without scaling, XGBoost would treat a weight of 100 as 100 rows.
    """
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
        raise InputError("Every sample_weight is zero. At least one must be positive.")
    return weights / weights[weights > 0].mean()

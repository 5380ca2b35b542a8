"""Read the labels that a user gives for each row, such as its group."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixmix.errors import InputError


def as_pandas(X: Any) -> Any:
    """Convert a polars or Arrow table to pandas, and return any other input unchanged."""
    if hasattr(X, "collect_schema") and hasattr(X, "collect"):
        X = X.collect()
    return X.to_pandas() if hasattr(X, "to_pandas") and not isinstance(X, pd.DataFrame) else X


def from_tensor(values: Any) -> Any:
    """Convert a tensor on any device to an array, and return any other input unchanged."""
    if not hasattr(values, "detach"):
        return values
    values = values.detach().cpu()
    return (values.float() if values.is_floating_point() else values).numpy()


def combine_labels(columns: pd.DataFrame) -> pd.Series:
    """Join the columns' values into one label per row. It is missing if any value is missing."""
    first, *others = (column.astype("str") for _, column in columns.items())
    return first.str.cat(others, sep=" & ") if others else columns.iloc[:, 0]


def row_labels(given: Any, n_rows: int, argument: str) -> pd.Series:
    """Return one label per row from a `fit` argument, combining its columns if it has several."""
    given = as_pandas(from_tensor(given))
    if isinstance(given, Sequence) and not isinstance(given, str):  # such as a Hugging Face column
        given = [label.tolist() if hasattr(label, "detach") else label for label in given]
    if np.ndim(given) == 0 or len(given) != n_rows:
        count = len(given) if np.ndim(given) else 1
        raise InputError(
            f"{argument} must hold one label for each of the {n_rows:,} rows, but has {count:,}."
        )
    return combine_labels(pd.DataFrame(given))


def number_groups(groups: Any, n_rows: int) -> tuple[NDArray[np.intp], list[Hashable]]:
    """Return each row's index into the sorted group labels, and those labels."""
    numbers, labels = pd.factorize(row_labels(groups, n_rows, "groups"), sort=True)
    missing = np.flatnonzero(numbers < 0)
    if missing.size:
        raise InputError(
            f"The group is missing in {missing.size:,} rows, first in row {missing[0]}. "
            "Drop those rows, or give them a label such as 'unknown'."
        )
    return numbers, labels.tolist()

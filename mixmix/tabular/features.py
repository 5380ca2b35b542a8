"""Features as one matrix of numbers, with one vocabulary for every later table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from mixmix.errors import InputError, warn

MAX_CATEGORIES = 1000


@dataclass(frozen=True)
class Feature:
    name: str
    kind: Literal["number", "date", "category"]
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Feature:
        column = column.infer_objects()
        if types.is_datetime64_any_dtype(column):
            return cls(name, "date")
        if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column):
            return cls(name, "number")
        counts = _as_text(column).value_counts().sort_index()
        if len(counts) > MAX_CATEGORIES:
            warn(
                f"Column {name!r} has {len(counts):,} categories. All but the "
                f"{MAX_CATEGORIES:,} most frequent count as missing."
            )
        return cls(name, "category", tuple(sorted(counts.nlargest(MAX_CATEGORIES).index)))

    def encode(self, column: pd.Series) -> NDArray[np.float64]:
        """Numbers as they are, dates as days since 1970, categories as their position."""
        if self.kind == "category":
            return self._codes(column)
        try:
            if self.kind == "date":
                column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
            if types.is_timedelta64_dtype(column):
                column = column / pd.Timedelta(days=1)
            return column.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"Column {self.name!r} must hold {self.kind}s: {error}") from error

    def _codes(self, column: pd.Series) -> NDArray[np.float64]:
        text = _as_text(column)
        codes = pd.Index(self.categories).get_indexer(text)
        unseen = text[(codes < 0) & text.notna()]
        if len(unseen) and len(self.categories) < MAX_CATEGORIES:
            warn(
                f"Column {self.name!r} has categories that training did not see, such as "
                f"{unseen.iloc[0]!r}, in {len(unseen):,} of its rows. They count as missing."
            )
        return np.where(codes < 0, np.nan, codes)


def _as_text(column: pd.Series) -> pd.Series:
    """One missing value turns a column's 1 into 1.0, which must stay the same category."""
    codes, distinct = pd.factorize(column)
    text = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in distinct]
    return pd.Series(pd.array(text, "str").take(codes, allow_fill=True))


def describe(table: pd.DataFrame) -> list[Feature]:
    return [Feature.of(str(name), column) for name, column in table.items()]


def encode(features: list[Feature], table: pd.DataFrame, dtype: type = np.float32) -> NDArray:
    """(N, D) from a table whose columns are `features`, in that order."""
    matrix: NDArray = np.empty(table.shape, dtype)
    for position, (feature, (_, column)) in enumerate(zip(features, table.items(), strict=True)):
        values = feature.encode(column)
        if (too_large := np.abs(values) > np.finfo(np.float32).max).any():
            warn(f"Column {feature.name!r} has infinite values. They count as missing.")
            values = np.where(too_large, np.nan, values)
        matrix[:, position] = values
    return matrix


def decode(features: list[Feature], matrix: NDArray) -> pd.DataFrame:
    """The matrix with its names and categories, for estimators that use them."""
    return pd.DataFrame(
        {
            feature.name: pd.Categorical.from_codes(
                np.nan_to_num(values, nan=-1).astype(int), feature.categories
            )
            if feature.kind == "category"
            else values
            for feature, values in zip(features, matrix.T, strict=True)
        }
    )

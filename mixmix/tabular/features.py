"""A table's schema: what training found each column to be, by which every later table is read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from mixmix.errors import InputError, warn
from mixmix.readers.tables.cells import Cells, Notation, tidy
from mixmix.readers.tables.columns import FEW_VALUES
from mixmix.readers.tables.dates import looks_like_dates, read_dates
from mixmix.readers.tables.kinds import Kind, read_as
from mixmix.readers.tables.numbers import notation_of, try_numbers
from mixmix.readers.tables.times import looks_like_times, read_times

MAX_CATEGORIES = 1000

Labels = Mapping[str, Sequence[Any]]
"""Each column's name, with its categories if it has any."""


@dataclass(frozen=True)
class Feature:
    name: str
    kind: Kind
    categories: tuple[str, ...] = ()
    notation: Notation = Notation()  # noqa: RUF009 (it is frozen)

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Feature:
        if column.infer_objects().dtype.kind == "m":
            return cls(name, "number", notation=Notation(is_time=True))
        column = _with_own_type(column)
        if types.is_datetime64_any_dtype(column):
            return cls(name, "date", notation=read_dates(Cells(column)).notation)
        if types.is_numeric_dtype(column):
            return cls(name, "number", notation=notation_of(column))
        is_text = not isinstance(column.dtype, pd.CategoricalDtype)
        if is_text and (feature := cls._written_as_text(name, column)):
            return feature
        counts = _as_text(column).value_counts().sort_index()
        if len(counts) > MAX_CATEGORIES:
            warn(
                f"Column {name!r} has {len(counts):,} categories. All but the "
                f"{MAX_CATEGORIES:,} most frequent count as missing."
            )
        return cls(name, "category", tuple(sorted(counts.nlargest(MAX_CATEGORIES).index)))

    @classmethod
    def _written_as_text(cls, name: str, column: pd.Series) -> Feature | None:
        """Dates, times and amounts that `read_csv` left as text. Text of digits alone is a code."""
        first = _cells(name, column.dropna().head(1000))
        text = first.text().dropna()
        if text.str.isdecimal().all() or text.str.contains(r"\d").mean() < 0.5:
            return None
        try:
            if looks_like_dates(first):
                return cls(name, "date", notation=read_dates(_cells(name, column)).notation)
            if looks_like_times(first):
                return cls(name, "number", notation=read_times(_cells(name, column)).notation)
            reading, strays = try_numbers(_cells(name, column))
        except InputError as error:
            warn(f"{error} As it is, it is read as categories.")
            return None
        is_amount = strays.empty and reading.values.nunique() > FEW_VALUES
        return cls(name, "number", notation=reading.notation) if is_amount else None

    def encode(self, column: pd.Series) -> NDArray[np.float64]:
        """Numbers as they are, dates as days since 1970, categories as their position."""
        if self.kind == "category":
            return self._codes(column)
        column = _with_own_type(column)
        if self.kind == "date" or not types.is_numeric_dtype(column):
            column = read_as(self.kind, _cells(self.name, column), self.notation).values
        if self.kind == "date":
            column = (column - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(1, "D").as_unit("s")
        return column.to_numpy(np.float64, na_value=np.nan)

    def _codes(self, column: pd.Series) -> NDArray[np.float64]:
        text = _as_text(column)
        codes = pd.Index(self.categories).get_indexer(text)
        if (is_unseen := (codes < 0) & text.notna()).any():
            meanings = [_meaning(category) for category in self.categories]
            counts = Counter(meanings)
            code_of = {
                meaning: code for code, meaning in enumerate(meanings) if counts[meaning] == 1
            }
            found = {one: code_of.get(_meaning(one), -1) for one in text[is_unseen].unique()}
            codes[is_unseen] = text[is_unseen].map(found)
        unseen = text[(codes < 0) & text.notna()]
        if len(unseen) and len(self.categories) < MAX_CATEGORIES:
            warn(
                f"Column {self.name!r} has categories that training did not see, such as "
                f"{unseen.iloc[0]!r}, in {len(unseen):,} of its rows. They count as missing."
            )
        return np.where(codes < 0, np.nan, codes)


def _with_own_type(column: pd.Series) -> pd.Series:
    """Numbers and dates, however pandas, Arrow or a database's driver holds them."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "m":
        return column.astype("m8[us]") / pd.Timedelta(days=1)
    held = types.infer_dtype(column) if column.dtype == object else None
    if held in ("date", "datetime") or (
        isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M"
    ):
        return pd.to_datetime(column.astype(object), utc=True)
    if held in ("decimal", "floating", "mixed-integer-float"):
        return column.where(column.notna()).astype(np.float64)
    return column


def _cells(name: str, column: pd.Series) -> Cells:
    is_typed = types.infer_dtype(column) not in ("string", "categorical")
    return Cells(column.rename(name), is_typed=is_typed)


def _meaning(category: str) -> object:
    """What stays the same when a program saves 02134 as 2134, 1.50 as 1,5 or True as 1."""
    text = tidy(category).removesuffix(" 00:00:00")
    with suppress(InvalidOperation):
        if "_" not in text and (number := Decimal(text.replace(",", "."))).is_finite():
            return number
    return {"true": 1, "false": 0}.get(text.lower(), text)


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


def decode(labels: Labels, matrix: NDArray) -> pd.DataFrame:
    """The matrix with its names and categories, for estimators that use them."""
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), categories)
            if categories
            else values
            for (name, categories), values in zip(labels.items(), matrix.T, strict=True)
        }
    )

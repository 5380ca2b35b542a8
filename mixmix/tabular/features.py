"""Infer each column's type from the training table, and encode later tables the same way."""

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
"""Mapping from each column's name to its categories (empty if it is not categorical)."""


@dataclass(frozen=True)
class Feature:
    """Schema of one column, inferred at training time."""

    name: str
    kind: Kind
    categories: tuple[str, ...] = ()
    notation: Notation = Notation()  # noqa: RUF009 (it is frozen)

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Feature:
        if column.infer_objects().dtype.kind == "m":
            return cls(name, "number", notation=Notation(is_time=True))
        column = _to_native_dtype(column)
        if types.is_datetime64_any_dtype(column):
            return cls(name, "date", notation=read_dates(Cells(column)).notation)
        if types.is_numeric_dtype(column):
            return cls(name, "number", notation=notation_of(column))
        is_text = not isinstance(column.dtype, pd.CategoricalDtype)
        if is_text and (feature := cls._infer_from_text(name, column)):
            return feature
        counts = _as_text(column).value_counts().sort_index()
        if len(counts) > MAX_CATEGORIES:
            warn(
                f"Column {name!r} has {len(counts):,} categories. Only the {MAX_CATEGORIES:,} most "
                "frequent are kept, and the others are treated as missing values."
            )
        return cls(name, "category", tuple(sorted(counts.nlargest(MAX_CATEGORIES).index)))

    @classmethod
    def _infer_from_text(cls, name: str, column: pd.Series) -> Feature | None:
        """Detect dates, times or amounts in a text column, or return None if it is categorical.

        Text made only of digits is treated as a categorical code, such as a postcode.
        """
        first = _cells(name, column.dropna().head(1000))
        text = first.text().dropna()
        if text.str.isdecimal().all() or text.str.contains(r"\d").mean() < 0.5:
            return None
        try:
            if looks_like_dates(first):
                return cls(name, "date", notation=read_dates(_cells(name, column)).notation)
            if looks_like_times(first):
                return cls(name, "number", notation=read_times(_cells(name, column)).notation)
            reading, unparsed = try_numbers(_cells(name, column))
        except InputError as error:
            warn(f"{error} For now, the column is read as categories.")
            return None
        is_amount = unparsed.empty and reading.values.nunique() > FEW_VALUES
        return cls(name, "number", notation=reading.notation) if is_amount else None

    def encode(self, column: pd.Series) -> NDArray[np.float64]:
        """Encode a column as floats: dates as days since 1970, and categories as their index."""
        if self.kind == "category":
            return self._codes(column)
        column = _to_native_dtype(column)
        if self.kind == "date" or not types.is_numeric_dtype(column):
            column = read_as(self.kind, _cells(self.name, column), self.notation).values
        if self.kind == "date":
            column = (column - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(1, "D").as_unit("s")
        return column.to_numpy(np.float64, na_value=np.nan)

    def _codes(self, column: pd.Series) -> NDArray[np.float64]:
        """Return each value's category index, or NaN if it is missing or new."""
        text = _as_text(column)
        codes = pd.Index(self.categories).get_indexer(text)
        is_unseen = (codes < 0) & text.notna()
        if is_unseen.any():
            # Try again by canonical form, where that identifies a single category.
            forms = [_canonical_form(category) for category in self.categories]
            counts = Counter(forms)
            code_of = {form: code for code, form in enumerate(forms) if counts[form] == 1}
            found = {
                value: code_of.get(_canonical_form(value), -1) for value in text[is_unseen].unique()
            }
            codes[is_unseen] = text[is_unseen].map(found)
        unseen = text[(codes < 0) & text.notna()]
        if len(unseen) and len(self.categories) < MAX_CATEGORIES:
            warn(
                f"Column {self.name!r} has categories that training did not see, such as "
                f"{unseen.iloc[0]!r}, in {len(unseen):,} of its rows. They count as missing."
            )
        return np.where(codes < 0, np.nan, codes)


def _to_native_dtype(column: pd.Series) -> pd.Series:
    """Convert numbers and dates held as Python, Arrow or database objects to native dtypes."""
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "m":
        return column.astype("m8[us]") / pd.Timedelta(days=1)
    inferred = types.infer_dtype(column) if column.dtype == object else None
    is_arrow_date = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M"
    if inferred in ("date", "datetime") or is_arrow_date:
        return pd.to_datetime(column.astype(object), utc=True)
    if inferred in ("decimal", "floating", "mixed-integer-float"):
        return column.where(column.notna()).astype(np.float64)
    return column


def _cells(name: str, column: pd.Series) -> Cells:
    is_typed = types.infer_dtype(column) not in ("string", "categorical")
    return Cells(column.rename(name), is_typed=is_typed)


def _canonical_form(category: str) -> object:
    """Normalise a category, so that 02134 matches 2134, 1.50 matches 1,5 and True matches 1."""
    text = tidy(category).removesuffix(" 00:00:00")
    with suppress(InvalidOperation):
        if "_" not in text and (number := Decimal(text.replace(",", "."))).is_finite():
            return number
    return {"true": 1, "false": 0}.get(text.lower(), text)


def _as_text(column: pd.Series) -> pd.Series:
    """Convert a column to strings, writing whole floats as integers.

    One missing value turns a column's 1 into 1.0, which must remain the same category.
    """
    codes, distinct = pd.factorize(column)
    text = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in distinct]
    return pd.Series(pd.array(text, "str").take(codes, allow_fill=True))


def describe(table: pd.DataFrame) -> list[Feature]:
    """Infer the schema of each column."""
    return [Feature.of(str(name), column) for name, column in table.items()]


def encode(features: list[Feature], table: pd.DataFrame, dtype: type = np.float32) -> NDArray:
    """Encode a table as an (N, D) float matrix. Its columns must match `features`, in order."""
    matrix: NDArray = np.empty(table.shape, dtype)
    for position, (feature, (_, column)) in enumerate(zip(features, table.items(), strict=True)):
        values = feature.encode(column)
        too_large = np.abs(values) > np.finfo(np.float32).max
        if too_large.any():
            warn(f"Column {feature.name!r} has infinite values. They count as missing.")
            values = np.where(too_large, np.nan, values)
        matrix[:, position] = values
    return matrix


def decode(labels: Labels, matrix: NDArray) -> pd.DataFrame:
    """Convert an encoded matrix to a DataFrame with column names and categorical dtypes."""
    columns: dict[str, Any] = {}
    for (name, categories), values in zip(labels.items(), matrix.T, strict=True):
        if categories:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            columns[name] = pd.Categorical.from_codes(codes, categories)
        else:
            columns[name] = values
    return pd.DataFrame(columns)

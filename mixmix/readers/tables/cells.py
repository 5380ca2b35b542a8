"""Hold a column's raw cells, and the number and date notation learned from training data."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pandas.api import types

from mixmix.errors import CellError, InputError
from mixmix.readers.tables.options import ReadOptions

NO_VALUE = r"(?i)-+|[.–—]|none|null|na[nt]?|n/a|<na>|\\N|#[a-z/0]+[!?]"
"""Pattern for placeholders that mean "missing" in a column of numbers or dates."""


@dataclass(frozen=True)
class Notation:
    """Number and date format of a training column, used to read ambiguous cells in later files."""

    decimal: str | None = None
    separator: str | None = None
    """Field separator of the training file. A file with another may use another decimal mark."""
    magnitudes: tuple[float, float] | None = None
    """Smallest and largest absolute value in the column, not counting 0."""
    percent: bool = False
    """True if the numbers were shown as percentages."""
    in_points: bool = False
    """True if the column had plain numbers above 1, so that 5% is read as 5 and not as 0.05."""
    unit: str | None = None
    """Unit that followed each number, such as kg."""
    is_time: bool = False
    """True if the values were times of day or durations."""
    day_first: bool | None = None
    dotted: bool = False
    """True if dates were written with dots, as in 31.01.2024."""
    first_year: int | None = None
    """First year of the 100-year window in which two-digit years are placed."""

    @classmethod
    def shared_by(cls, files: list[Notation]) -> Notation:
        """Merge one column's notations from several files, with None where they conflict."""

        def common_value(name: str) -> Any:
            found = {getattr(file, name) for file in files} - {None}
            return found.pop() if len(found) == 1 else None

        sizes = [size for file in files for size in file.magnitudes or ()]
        return cls(
            **{name: common_value(name) for name in ("decimal", "separator", "unit", "day_first")},
            magnitudes=(min(sizes), max(sizes)) if sizes else None,
            percent=any(file.percent for file in files),
            in_points=any(file.in_points for file in files),
            is_time=any(file.is_time for file in files),
            dotted=any(file.dotted for file in files),
            first_year=files[0].first_year,
        )


class Parsed(NamedTuple):
    """A column's parsed values, and the notation that they were written in."""

    values: pd.Series
    notation: Notation = Notation()


@dataclass(frozen=True)
class Cells:
    """One unparsed column of a file or DataFrame, with the context needed to parse it."""

    raw: pd.Series
    options: ReadOptions = field(default_factory=ReadOptions)
    path: Path | None = None
    is_delimited: bool = False
    separator: str | None = None
    """Field separator of the file. None unless it is a text file with several columns."""
    is_typed: bool = False
    """True if the file stores numbers in a numeric type, so their decimal mark is a point."""
    shows_percent: bool = False
    """True if a workbook formats the column's numbers as percentages."""
    decimal_elsewhere: Callable[[], str | None] = lambda: None
    """Function that returns the most common decimal mark across the file's columns, or None."""

    def text(self, missing: Collection[str] | None = None) -> pd.Series:
        """Return the cells as trimmed text, NaN if missing. `missing` overrides that option."""
        marks = ["", *(self.options.missing if missing is None else missing)]

        def clean(distinct: pd.Series) -> pd.Series:
            text = distinct.astype("str")
            if types.is_float_dtype(distinct):
                text = text.str.removesuffix(".0")
            text = text.str.strip() if text.str.isascii().all() else text.map(tidy)
            return text.mask(text.isin(marks)).astype("str")

        try:
            return per_value(self.raw, clean)
        except TypeError:
            raise InputError(
                f"{self.path}: column {self.raw.name!r} holds lists or records. "
                f"Add it to {self.options.prefix}ignore."
            ) from None

    def categories(self) -> pd.Series:
        """Return the cells as category labels, merging 1 with 1.0 and true with TRUE."""

        def respell(text: pd.Series) -> pd.Series:
            text = text.mask(text.str.fullmatch("(?i)true|false"), text.str.capitalize())
            return text.str.replace(r"^(-?\d+)[.,]0$", r"\1", regex=True)

        return per_value(self.text(), respell)

    def quote(self, some: pd.Series) -> str:
        """Format the first cell of `some` with its file, line and column, for a message."""
        place = f"{'line' if self.is_delimited else 'row'} {some.index[0]}"
        return f"{self.path or 'X'}, {place}, column {self.raw.name!r}: {some.iloc[0][:60]!r}"

    def error(self, some: pd.Series, problem: str, fix: str) -> InputError:
        return InputError(f"{self.quote(some)} {problem}. {self._advice(fix)}")

    def refuse(self, strays: pd.Series, expected: str) -> None:
        """Raise CellError if there are any `strays`: cells that are not of the `expected` kind."""
        if len(strays):
            fix = (
                "Fix the cell, add its text to data.missing, or add the column to "
                "data.categorical or data.ignore."
            )
            raise CellError(f"{self.quote(strays)} is not {expected}.", self._advice(fix))

    def _advice(self, fix: str) -> str:
        """Return `fix` for a file, or generic advice for a DataFrame, which has no settings."""
        return fix if self.path else "Convert the column to its type first."


def tidy(cell: str) -> str:
    """Normalise a cell's Unicode, no-break spaces and byte-order marks, and trim it."""
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\ufeff", "").strip()


def per_value(column: pd.Series, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Return `convert(column)`, but compute it only once for each distinct value."""
    codes, distinct = pd.factorize(column)
    converted = convert(pd.Series(distinct)).array
    return pd.Series(converted.take(codes, allow_fill=True), column.index, name=column.name)

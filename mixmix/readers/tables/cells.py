"""One column's cells, and what training learns about how they are written."""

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
"""Among numbers or dates, these can only mean that there is none."""


@dataclass(frozen=True)
class Notation:
    """How a column was written in training. Later cells that leave doubt are read alike."""

    decimal: str | None = None
    separator: str | None = None
    """The file's. A file with another one may have another decimal mark too."""
    magnitudes: tuple[float, float] | None = None
    """The smallest and the largest number other than 0, without their signs."""
    percent: bool = False
    """Whether the numbers were shown as percentages."""
    in_points: bool = False
    """Whether there were plain numbers above 1, among which 5% is 5 and not 0.05."""
    unit: str | None = None
    """What followed each number, such as kg."""
    is_time: bool = False
    """Whether the numbers were times of day or durations."""
    day_first: bool | None = None
    dotted: bool = False
    """Whether dates were written as 31.01.2024."""
    first_year: int | None = None
    """The start of the hundred years in which a two-digit year lies."""

    @classmethod
    def shared_by(cls, files: list[Notation]) -> Notation:
        """That of one column in several files. What they disagree on is left open."""

        def agreed(name: str) -> Any:
            found = {getattr(file, name) for file in files} - {None}
            return found.pop() if len(found) == 1 else None

        sizes = [size for file in files for size in file.magnitudes or ()]
        return cls(
            **{name: agreed(name) for name in ("decimal", "separator", "unit", "day_first")},
            magnitudes=(min(sizes), max(sizes)) if sizes else None,
            percent=any(file.percent for file in files),
            in_points=any(file.in_points for file in files),
            is_time=any(file.is_time for file in files),
            dotted=any(file.dotted for file in files),
            first_year=files[0].first_year,
        )


class Parsed(NamedTuple):
    """A column's values, and how they were written."""

    values: pd.Series
    notation: Notation = Notation()


@dataclass(frozen=True)
class Cells:
    """A column of a file or of a DataFrame, as it is stored."""

    raw: pd.Series
    options: ReadOptions = field(default_factory=ReadOptions)
    path: Path | None = None
    is_delimited: bool = False
    separator: str | None = None
    """None unless the file is text with several columns."""
    is_typed: bool = False
    """Whether the file stores numbers as numbers, so that their text has a decimal point."""
    shows_percent: bool = False
    """Whether a workbook displays those numbers as percentages."""
    decimal_elsewhere: Callable[[], str | None] = lambda: None
    """The decimal mark that the file's columns show between them."""

    def text(self, missing: Collection[str] | None = None) -> pd.Series:
        """Trimmed text. `missing` replaces the options' marks for a missing value."""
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
        """Text, with one spelling for 1 and 1.0, and one for true and TRUE."""

        def respell(text: pd.Series) -> pd.Series:
            text = text.mask(text.str.fullmatch("(?i)true|false"), text.str.capitalize())
            return text.str.replace(r"^(-?\d+)[.,]0$", r"\1", regex=True)

        return per_value(self.text(), respell)

    def quote(self, some: pd.Series) -> str:
        """The first of some cells, and where it stands."""
        place = f"{'line' if self.is_delimited else 'row'} {some.index[0]}"
        return f"{self.path or 'X'}, {place}, column {self.raw.name!r}: {some.iloc[0][:60]!r}"

    def error(self, some: pd.Series, problem: str, fix: str) -> InputError:
        return InputError(f"{self.quote(some)} {problem}. {self._advice(fix)}")

    def refuse(self, strays: pd.Series, expected: str) -> None:
        if len(strays):
            fix = (
                "Fix the cell, add its text to data.missing, or add the column to "
                "data.categorical or data.ignore."
            )
            raise CellError(f"{self.quote(strays)} is not {expected}.", self._advice(fix))

    def _advice(self, fix: str) -> str:
        """`fix` is for a file. A DataFrame has no settings, and its owner has pandas."""
        return fix if self.path else "Convert the column to its type first."


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\ufeff", "").strip()


def per_value(column: pd.Series, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """`convert(column)`, worked out once for each distinct value."""
    codes, distinct = pd.factorize(column)
    converted = convert(pd.Series(distinct)).array
    return pd.Series(converted.take(codes, allow_fill=True), column.index, name=column.name)

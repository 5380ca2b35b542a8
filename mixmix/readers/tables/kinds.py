"""Infer whether a column holds numbers, dates or categories, and parse it."""

from __future__ import annotations

from typing import Literal

from pandas.api import types

from mixmix.errors import warn
from mixmix.readers.tables.cells import Cells, Notation, Parsed
from mixmix.readers.tables.columns import FEW_VALUES
from mixmix.readers.tables.dates import looks_like_dates, read_dates
from mixmix.readers.tables.numbers import common_unit, read_numbers, try_numbers
from mixmix.readers.tables.times import looks_like_times, read_times

Kind = Literal["number", "date", "category"]


def read_as(kind: Kind, cells: Cells, trained: Notation | None = None) -> Parsed:
    """Parse a column as `kind`. `trained` resolves ambiguous cells as in the training data."""
    if kind == "category":
        return Parsed(cells.categories())
    if trained and trained.is_time:
        return read_times(cells)
    return (read_numbers if kind == "number" else read_dates)(cells, trained)


def infer(cells: Cells) -> Parsed:
    """Parse a column as numbers, dates or times if its cells fit, and otherwise as categories."""
    if types.is_datetime64_any_dtype(cells.raw):
        return read_dates(cells)
    if types.is_timedelta64_dtype(cells.raw) and cells.options.reader_version > 1:
        return read_times(cells)
    reading, unparsed = try_numbers(cells)
    if len(unparsed) and reading.values.count() <= len(unparsed):
        if looks_like_dates(cells):
            return read_dates(cells)
        if looks_like_times(cells):
            return read_times(cells)
        # A few values with a unit, such as 36 months and 60 months, work better as categories.
        has_many = cells.options.reader_version > 1 and unparsed.nunique() > FEW_VALUES
        if not (has_many and (unit := common_unit(unparsed))):
            return Parsed(cells.categories())
        reading, unparsed = try_numbers(cells, unit=unit)
    if unparsed.empty:
        return reading
    numbers = reading.values
    are_codes = unparsed.str.fullmatch(r"[A-Z]+[\d.]+").all()  # such as V57 among diagnoses
    is_typo = len(unparsed) == 1 or (len(unparsed) < numbers.count() / 9 and numbers.nunique() > 10)
    if is_typo and not are_codes:
        cells.refuse(unparsed, "a number")
    warn(f"{cells.quote(unparsed)} is not a number, so the column is read as categories.")
    return Parsed(cells.categories())

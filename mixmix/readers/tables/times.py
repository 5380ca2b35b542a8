"""Parse times of day and durations into numbers of days, as workbooks store them."""

from __future__ import annotations

import re

from pandas.api import types

from mixmix.readers.tables.cells import NO_VALUE, Cells, Notation, Parsed, per_value
from mixmix.readers.tables.columns import FEW_VALUES
from mixmix.readers.tables.numbers import read_numbers

_TIME = re.compile(
    r"((?P<days>-?\d+) days?,? \+?)?(?P<minus>-)?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(:(?P<seconds>[0-5]\d([.,]\d+)?))?( ?(?P<half>[ap])\.?m\.?)?|(?P<whole>-?\d+) days?",
    re.IGNORECASE,
)


def looks_like_times(cells: Cells) -> bool:
    """Return True if a column has many distinct values and at least 90% are times or durations.

    A few distinct values, such as shifts or the ratios 4:30 and 16:10, work better as categories.
    """
    if cells.options.reader_version == 1:
        return False
    sample = cells.text().head(100_000).dropna()
    sample = sample[~sample.str.fullmatch(NO_VALUE)].drop_duplicates().head(1000)
    if len(sample) <= FEW_VALUES or not sample.str.contains(":").any():
        return False
    return bool(sample.map(_parse_days).notna().mean() >= 0.9)


def read_times(cells: Cells) -> Parsed:
    if types.is_numeric_dtype(cells.raw) or types.is_timedelta64_dtype(cells.raw):
        return Parsed(read_numbers(cells).values, Notation(is_time=True))
    text = cells.text()
    days = per_value(text, lambda distinct: distinct.map(_parse_days).astype("float64"))
    unparsed = text[days.isna()].dropna()
    cells.refuse(unparsed[~unparsed.str.fullmatch(NO_VALUE)], "a time such as 15:09")
    return Parsed(days, Notation(is_time=True))


def _parse_days(text: str) -> float | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    days, whole, hours, minutes, seconds = (
        float((match[part] or "0").replace(",", "."))
        for part in ("days", "whole", "hours", "minutes", "seconds")
    )
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "p" else 0)
    sign = -1 if match["minus"] else 1
    return days + whole + sign * (3600 * hours + 60 * minutes + seconds) / 86_400

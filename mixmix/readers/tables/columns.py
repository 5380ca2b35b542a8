"""Inspect a column's values to infer the task, detect identifiers and warn of misspellings."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd
from pandas.api import types

from mixmix.errors import warn

MAX_CLASSES = 100
FEW_VALUES = 20
_PLAIN_MARKS = str.maketrans("‘’“”–—", "''\"\"--")
_ID_NAME = re.compile(r"(?i:(^|[_ .-])(id|key|nbr|no|number|index))$|[a-z](Id|ID)$")


def is_classification(target: pd.Series) -> bool:
    """Return True if a target column holds classes, not quantities.

    It does if it is not numeric, has at most two values, or has a few consecutive integers that
    start at -1, 0 or 1.
    """
    values = target.dropna().drop_duplicates()
    if not types.is_numeric_dtype(values) or len(values) <= 2:
        return True
    if len(values) > FEW_VALUES or (values % 1 != 0).any():
        return False
    are_codes = abs(values.min()) <= 1 and values.max() - values.min() == len(values) - 1
    warn(
        f"The target {target.name!r} has {len(values)} distinct whole numbers, from "
        f"{values.min():g} to {values.max():g}, and is treated as "
        f"{'classes' if are_codes else 'a quantity'}. If that is wrong, set data.task to "
        f"{'regression' if are_codes else 'classification'}."
    )
    return bool(are_codes)


def is_identifier(column: pd.Series) -> bool:
    """Return True if a column looks like an id. Trees would memorise it, or learn the row order."""
    distinct, filled = column.nunique(), column.count()
    if distinct <= max(FEW_VALUES, filled / 2) or types.is_datetime64_any_dtype(column):
        return False
    if not types.is_numeric_dtype(column):
        return True
    if (column.dropna() % 1 != 0).any():
        return False
    counts_rows = distinct == filled and column.max() - column.min() < 1.5 * filled
    return bool(counts_rows or _ID_NAME.search(str(column.name)))


def warn_of_similar_spellings(place: str, values: Iterable[str]) -> None:
    """Warn if two values differ only in case or punctuation.

    They are not merged, because they may mean different things, as mW and MW do.
    """
    seen: dict[str, str] = {}
    for value in values:
        plain = unicodedata.normalize("NFKC", value).casefold().translate(_PLAIN_MARKS).rstrip(".")
        if (earlier := seen.setdefault(plain, value)) != value:
            warn(
                f"In {place}, {earlier!r} and {value!r} differ only in letter case or punctuation, "
                "and are kept apart. If they mean the same, spell them alike."
            )
            return

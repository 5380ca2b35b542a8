"""Numbers and dates in the ways they are written. What cannot be read comes back missing."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

# In a column of numbers these can only mean that there is none.
NO_NUMBER = r"(?i)-+|[.–—]|none|null|nan?|n/a|<na>|#[a-z/0]+[!?]"
EITHER_MARK = r"[-+−($€£¥ ]*[1-9]\d{0,2}[.,]\d{3}[-)$€£¥% ]*"

_MONTH = "[A-Za-z]{3,9}"
_TIME = r"([ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?(Z| UTC| ?[-+]\d\d:?\d\d)?)?"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})"
_DATE = (
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{4}}|{_MONTH} \d\d?, \d{{4}}){_TIME}"
)


def per_value(column: pd.Series, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """`convert(column)`, worked out once for each distinct value."""
    codes, distinct = pd.factorize(column)
    converted = convert(pd.Series(distinct)).array
    return pd.Series(converted.take(codes, allow_fill=True), column.index, name=column.name)


def parse_numbers(text: pd.Series, decimal: str) -> pd.Series:
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            _to_float(text.head(100))  # Arrow is slow to give up on a long column of words
            return _to_float(text)
    return per_value(text, lambda distinct: _parse_styled(distinct, decimal))


def _to_float(text: pd.Series) -> pd.Series:
    """Arrow rounds correctly, whereas pandas can lose the last digit."""
    numbers = pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return pd.Series(np.array(numbers), text.index, name=text.name)


def _parse_styled(text: pd.Series, decimal: str) -> pd.Series:
    text = text.str.normalize("NFKC").str.replace("−", "-")
    text = text.str.replace(r" ?[$€£¥%] ?", "", regex=True)
    text = text.str.replace(r"^\((.+)\)$|^(.+)-$", r"-\1\2", regex=True)
    mark, thousands = re.escape(decimal), "[, '’]" if decimal == "." else "[. '’]"
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}({thousands}[0-9]{{3}})+)"
    number = rf"(?i)[-+]?(({whole}({mark}[0-9]*)?|{mark}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"
    text = text.where(text.str.fullmatch(number))
    return _to_float(text.str.replace(thousands, "", regex=True).str.replace(decimal, "."))


def looks_like_dates(text: pd.Series) -> bool:
    sample = text.dropna().head(1000)
    return len(sample) > 0 and sample.str.fullmatch(_DATE).mean() >= 0.9


def parse_dates(text: pd.Series, day_first: bool) -> pd.Series:
    def parse(distinct: pd.Series) -> pd.Series:
        distinct = distinct.where(distinct.str.fullmatch(_DATE))
        order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
        distinct = distinct.str.replace(_YEAR_LAST, order, regex=True)
        dates = pd.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True)
        # pandas would read month 13 as a day, so only words and clock times get its slow parser.
        worded = distinct.where(dates.isna() & distinct.str.contains("[A-Za-z]{2}"))
        others = pd.to_datetime(worded, format="mixed", errors="coerce", utc=True)
        return dates.dt.as_unit("us").fillna(others).dt.tz_localize(None)

    return per_value(text, parse)

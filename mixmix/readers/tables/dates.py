"""Parse dates and times in many written formats. Times with a time zone are converted to UTC."""

from __future__ import annotations

import datetime
import re
from functools import partial

import pandas as pd
from pandas.api import types

from mixmix.readers.tables.cells import NO_VALUE, Cells, Notation, Parsed, per_value

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"
}
_ZONES = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9}

_WORD, _YEAR = r"(?P<month>[^\W\d]{3,10})\.?", r"(?P<year>\d{4}|\d\d)"
_DAY_PATTERNS = (
    rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<year>\d{{4}})[-/ ]{_WORD}([-/ ](?P<day>\d\d?))?",
    rf"(?P<day>\d\d?)\.?[-/ ]?{_WORD}[-/, ]*{_YEAR}",
    rf"{_WORD}[-/ ]+(?P<day>\d\d?)[-/, ]+{_YEAR}",
    rf"{_WORD}(-| ?'|[/, ]*(?=\d{{4}})){_YEAR}",
    r"(?P<year>(19|20)\d\d)[-/年](?P<month>\d\d)月?",
    r"(?P<month>\d\d?)/(?P<year>(19|20)\d\d)",
    r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
)
_DAYS = list(map(re.compile, _DAY_PATTERNS))
_TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d)([.,:](?P<fraction>\d+))?)?"
    rf"( ?(?P<half>[ap])\.?m\.?)?( ?(?P<zone>{'|'.join(_ZONES)}))?"
    r"( ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_BEFORE_TIME = r"(?:,? +(?:at )?|t|:)(\d\d?:\d\d.*)$"
_RESPELLINGS = (
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(st|nd|rd|th|er)\b", r"\1"),
    (r" (of|de) ", " "),
    (r"^([a-z]+ +\d+) (\d+:.*) (\d{4})$", r"\1 \3 \2"),  # C's ctime
    (r" (\d\d)\.(\d\d)\.(\d\d)", r" \1:\2:\3"),  # Oracle
    (r"^(\d\d[a-z]{3}\d+):", r"\1 "),  # SAS
    (r"([-+]\d\d:?\d\d) ?(\[.+\]|\(.+\)|[a-z]{3,5})$", r"\1"),  # Java, JavaScript and Go
    (r"^(\d{8})t(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
)
_ISO = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?"
_NO_DATE = rf"{NO_VALUE}|0000-00-00( 00:00:00)?"
_VERSION_1_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[ -][A-Za-z]{3,9}[ -]\d{4}"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})"
    r"([ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?(Z| UTC| ?[-+]\d\d:?\d\d)?)?"
)


def looks_like_dates(cells: Cells) -> bool:
    sample = cells.text().head(100_000).dropna().head(1000)
    if cells.options.reader_version == 1:
        return len(sample) > 0 and sample.str.fullmatch(_VERSION_1_DATE).mean() >= 0.9
    sample = sample[~sample.str.fullmatch(_NO_DATE)]
    if sample.empty or sample.str.contains(r"\d").mean() < 0.9:
        return False
    if sample.nunique() <= 20 and sample.str.fullmatch(r"\d\.\d\d?\.\d\d").any():
        return False  # versions, such as 3.9.18
    readings = [_parse(sample, order, 2000) for order in (True, False)]
    return (readings[0].notna() | readings[1].notna()).mean() >= 0.9


def read_dates(cells: Cells, trained: Notation | None = None) -> Parsed:
    """Parse a column as dates. `trained` resolves ambiguous cells as in the training data."""
    if types.is_datetime64_any_dtype(cells.raw):
        dates = pd.to_datetime(cells.raw, utc=True).dt.tz_localize(None)
        return Parsed(
            dates, Notation(day_first=cells.options.day_first, first_year=_century_around(dates))
        )
    text = cells.text()
    text = text.mask(text.str.fullmatch(_NO_DATE))
    may_be_ambiguous = text.str.match(r"([A-Za-z]+\.?,? )?\d\d?[-/.] ?\d\d?[-/.]")
    is_dotted = bool(text[may_be_ambiguous].str.contains(r"\d\. ?\d\d?\.").any())
    first_year = (trained and trained.first_year) or _century_start(text)
    day_first, dates = cells.options.day_first, _parse(text, False, first_year)
    if may_be_ambiguous.any():
        readings = {True: _parse(text, True, first_year), False: dates}
        # Dotted dates where training had 1/31/2024 suggest another locale, so decide afresh.
        is_foreign = trained and is_dotted and not (trained.dotted or trained.day_first)
        learned = trained.day_first if trained and not is_foreign else None
        day_first = _infer_day_first(cells, text, readings, learned)
        dates = readings[bool(day_first)]
        if trained is None and cells.options.day_first is None:
            _refuse_year_first(cells, text[may_be_ambiguous])
    cells.refuse(text[text.notna() & dates.isna()], "a date")
    notation = Notation(day_first=day_first, dotted=is_dotted, first_year=_century_around(dates))
    return Parsed(dates, notation)


def _infer_day_first(
    cells: Cells, text: pd.Series, readings: dict[bool, pd.Series], learned: bool | None
) -> bool | None:
    """Decide whether dates have the day first. Return None if it does not matter and is not set.

    `readings` maps day-first (True) and month-first (False) to the dates parsed that way. `learned`
    is the order in the training data. Raise InputError if the order is ambiguous.
    """
    by_day, by_month = readings[True], readings[False]
    inferred = None
    if by_day.count() != by_month.count():
        inferred = bool(by_day.count() > by_month.count())
    ambiguous = text[by_day.notna() & by_month.notna() & (by_day != by_month)]
    given = cells.options.day_first
    if len(ambiguous) and given is None:
        fix = "Write dates as 2024-01-31, or set data.day_first to true or false."
        problem = "can be a date with the day or the month first"
        if inferred is None and learned is None:
            raise cells.error(ambiguous, problem, fix)
        if {inferred, learned} == {True, False}:
            problem += (
                f": training had the {'day' if learned else 'month'} first, but other cells in "
                "this column have the opposite order"
            )
            raise cells.error(ambiguous, problem, fix)
    return next((order for order in (inferred, given, learned) if order is not None), None)


def _refuse_year_first(cells: Cells, text: pd.Series) -> None:
    """Raise InputError if dates such as 23-05-28 seem to have a two-digit year first.

    They parse without error as day-first, but then a few days recur across many years.
    """
    parts = text.drop_duplicates().str.extract(r"^(\d\d)[-/.]\d\d[-/.](\d\d)(?!\d)").astype(float)
    first, last = parts[0], parts[1]
    if last.between(1, 31).all() and first.min() > 12 and last.nunique() > 2 * first.nunique():
        fix = "Write years with four digits, or set data.day_first to true."
        raise cells.error(text, "can be a date with the year or the day first", fix)


def _century_start(text: pd.Series) -> int:
    """Choose the first year of the 100-year window for the column's two-digit years.

    It is the year from 1930 to 1969 that is furthest from all of them.
    """
    sample = text.dropna().drop_duplicates().head(5000)
    dates = pd.concat([_parse(sample, day_first, 2000) for day_first in (True, False)])
    years = set(dates.dropna().dt.year % 100) or {0}
    return 1900 + max(range(30, 70), key=lambda cut: min(abs(cut - 0.5 - year) for year in years))


def _century_around(dates: pd.Series) -> int | None:
    """Return the first year of the 100-year window centred on `dates`, or None if empty."""
    years = dates.dt.year
    years = years[years.between(1850, 2150)]  # skip placeholders such as 9999-12-31
    return int(years.min() + years.max() + 1) // 2 - 50 if len(years) else None


def _parse(text: pd.Series, day_first: bool, first_year: int) -> pd.Series:
    """Parse text as dates, with NaT for cells that cannot be parsed."""

    def parse(distinct: pd.Series) -> pd.Series:
        iso = distinct.where(distinct.str.fullmatch(_ISO))
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        dates = dates.dt.as_unit("us").dt.tz_localize(None)
        others = distinct[dates.isna()].str.normalize("NFKC").str.lower()
        for pattern, replacement in _RESPELLINGS:
            others = others.str.replace(pattern, replacement, regex=True)
        # Taken separately, days and times have few distinct values, so a Python loop is fast.
        days = others.str.replace(_BEFORE_TIME, "", regex=True)
        times = others.str.replace(rf"^.*?{_BEFORE_TIME}", r"\1", regex=True).where(days != others)
        read_day = partial(_parse_day, day_first=day_first, first_year=first_year)
        days = per_value(days, lambda some: pd.Series(map(read_day, some), dtype="M8[us]"))
        times = times.fillna("0:00")
        times = per_value(times, lambda some: pd.Series(map(_parse_time, some), dtype="m8[us]"))
        return dates.fillna(days + times)

    return per_value(text, parse)


def _parse_day(text: str, day_first: bool, first_year: int) -> datetime.datetime | None:
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DAYS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year, month, day = int(parts["year"]), parts.get("month", ""), parts.get("day")
    if len(parts["year"]) == 2:
        year = first_year + (year - first_year) % 100
    if "first" in parts:
        first, second = parts["first"], parts["second"]
        day, month = (first, second) if day_first else (second, first)
    elif "quarter" in parts:
        month = str(3 * int(parts["quarter"]) - 2)
    try:
        return datetime.datetime(year, _MONTHS.get(month) or int(month), int(day or 1))
    except ValueError:
        return None


def _parse_time(text: str) -> datetime.timedelta | None:
    """Parse a time of day into its offset from midnight UTC, or return None if it is invalid."""
    if not (match := _TIME.fullmatch(text)):
        return None
    hour, minute, second, hours, minutes = (
        int(match[name] or 0) for name in ("hour", "minute", "second", "hours", "minutes")
    )
    if hour > 24 or minute > 59 or second > 60:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    offset_minutes = 60 * _ZONES.get(match["zone"], 0)
    if match["sign"]:  # PST-0800 gives one offset twice
        offset_minutes = (60 * hours + minutes) * (-1 if match["sign"] == "-" else 1)
    return datetime.timedelta(
        hours=hour,
        minutes=minute - offset_minutes,
        seconds=second,
        microseconds=int(f"{match['fraction'] or ''}000000"[:6]),
    )

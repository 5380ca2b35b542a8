"""Parse numbers written with thousands separators, currencies, percent signs or units."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from mixmix.errors import warn
from mixmix.readers.tables.cells import NO_VALUE, Cells, Notation, Parsed, per_value

AMBIGUOUS_NUMBER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
"""Pattern for numbers such as 1,234, whose mark may be a decimal mark or a thousands separator."""
MARGIN = 10
"""Factor by which a number may lie outside the training range and still be plausible."""

_CURRENCY = (
    r"(?:[A-Z]{0,3}\$|[€£¥₹₩₽₺₪₫฿₴₦₱元円]|kr\.?|zł|Kč|Rs\.?|Rp|USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD"
    r"|NZD|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|AED)"
)
_MULTIPLE = r"(\d) ?([kKmMB]|bn)(\)?)$"
_POWERS = {"k": 3, "m": 6, "b": 9, "bn": 9}


def read_numbers(cells: Cells, trained: Notation | None = None) -> Parsed:
    """Parse a column as numbers, and raise CellError if any cell is not one."""
    reading, unparsed = try_numbers(cells, trained)
    cells.refuse(unparsed, "a number")
    return reading


def try_numbers(
    cells: Cells, trained: Notation | None = None, unit: str | None = None
) -> tuple[Parsed, pd.Series]:
    """Parse a column as numbers. Return them, and the text of the cells that are not numbers."""
    raw, is_version_1 = cells.raw, cells.options.reader_version == 1
    if types.is_timedelta64_dtype(raw) and not is_version_1:
        raw = raw / pd.Timedelta(days=1)
    if types.is_numeric_dtype(raw) and not types.is_bool_dtype(raw):
        numbers = raw.astype("float64")
        notation = notation_of(numbers)
        return Parsed(numbers, replace(notation, decimal=cells.options.decimal)), pd.Series()

    text = cells.text()
    unit = trained.unit if trained else unit
    bare, numbers = text, _plain_numbers(text)
    is_plain = numbers is not None
    if numbers is None:
        bare = per_value(text, lambda distinct: _strip_symbols(distinct, unit, is_version_1))
        if trained:  # a later file may write 0 and 1 as booleans
            bare = bare.replace({r"(?i)^true$": "1", r"(?i)^false$": "0"}, regex=True)
        numbers = _parse(bare, ".", is_version_1)
    decimal = _evident_decimal_mark(bare, numbers, is_version_1)
    if decimal is None or (trained and trained.decimal not in (None, decimal)):
        ambiguous = bare[bare.str.fullmatch(AMBIGUOUS_NUMBER)]
        if len(ambiguous):
            decimal = _choose_decimal_mark(cells, ambiguous, decimal, trained)
    if decimal == ",":
        numbers = _parse(bare, ",", is_version_1)
    unparsed = text[numbers.isna()].dropna()
    unparsed = unparsed[~unparsed.str.fullmatch(NO_VALUE)]

    is_percent = pd.Series(False, text.index) if is_plain else text.str.contains("[%％]")
    notation = replace(notation_of(numbers[~is_percent]), unit=unit, separator=cells.separator)
    if cells.shows_percent:
        notation = replace(notation, in_points=False)
    if not (is_plain or is_version_1) and numbers.count():
        numbers = numbers * 10.0 ** per_value(text, lambda distinct: _powers(distinct, unit))
        if not (trained or notation).in_points:
            numbers = numbers.mask(is_percent, numbers / 100)
    if trained and trained.magnitudes and not cells.shows_percent:
        _warn_of_other_scale(cells, numbers, is_percent, trained)
    if numbers.count() > len(unparsed):
        decimal = decimal or cells.options.decimal or _default_decimal_mark(cells)
    notation = replace(
        notation,
        decimal=cells.options.decimal if cells.is_typed else decimal,
        magnitudes=notation_of(numbers).magnitudes,
        percent=cells.shows_percent or bool(is_percent.any()),
    )
    return Parsed(numbers, notation), unparsed


def notation_of(numbers: pd.Series) -> Notation:
    """Return the notation implied by numeric values alone: their range, and if any exceeds 1."""
    sizes = np.abs(numbers.to_numpy(np.float64, na_value=np.nan))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not sizes.size:
        return Notation()
    smallest, largest = float(sizes.min()), float(sizes.max())
    return Notation(magnitudes=(smallest, largest), in_points=largest > 1)


def common_unit(text: pd.Series) -> str | None:
    """Return the unit that follows the number in at least 90% of cells, as in 70 kg, or None."""
    sample = text.dropna().head(1000)
    units = sample.str.extract(r"^[-+−]?[\d.,' ]*\d ?([^\d\s.,][^\s]{0,11})$")[0].value_counts()
    return units.index[0] if len(units) and units.iloc[0] >= 0.9 * len(sample) else None


def _plain_numbers(text: pd.Series) -> pd.Series | None:
    """Parse a column of plain float literals quickly. Return None if any cell is something else."""
    with suppress(pa.ArrowInvalid):
        _to_float(text.head(100))  # Arrow is slow to give up on a long column of words
        return _to_float(text)
    return None


def _to_float(text: pd.Series) -> pd.Series:
    """Convert text to floats with Arrow, which rounds correctly; pandas can lose the last digit."""
    numbers = pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return pd.Series(np.array(numbers), text.index, name=text.name)


def _strip_symbols(text: pd.Series, unit: str | None, is_version_1: bool) -> pd.Series:
    """Strip units, currencies and percent signs, leaving the sign, digits and separators."""
    text = text.str.removesuffix(unit).str.rstrip() if unit else text
    text = text.str.normalize("NFKC").str.replace("−", "-")
    if not is_version_1:
        ends = rf"^([-+(]?) ?{_CURRENCY} ?| ?{_CURRENCY}([-)]?)$"
        amounts = text.str.replace(ends, r"\1\2", regex=True)
        text = amounts.mask(amounts != text, amounts.str.replace(_MULTIPLE, r"\1\3", regex=True))
        text = text.str.replace(r"(\d)[.,][-–]$", r"\1", regex=True)  # a price such as 20,-
        text = text.str.replace(r"^[-–] ?", "-", regex=True)
    text = text.str.replace(r" ?[$€£¥%] ?", "", regex=True)
    return text.str.replace(r"^\((.+)\)$|^(.+)-$", r"-\1\2", regex=True)


def _powers(text: pd.Series, unit: str | None) -> pd.Series:
    """Return the power of ten that each amount's suffix stands for, such as 6 for $1.2M."""
    text = text.str.removesuffix(unit) if unit else text
    letters = text.str.replace(rf"^.*\d ?| ?{_CURRENCY}|[-)]", "", regex=True)
    return letters.str.lower().map(_POWERS).fillna(0).astype("float64")


def _parse(bare: pd.Series, decimal: str, is_version_1: bool) -> pd.Series:
    """Parse stripped text with the given decimal mark, with NaN for cells that are not numbers."""
    mark, thousands = re.escape(decimal), "[, '’]" if decimal == "." else "[. '’]"
    lakhs = "" if is_version_1 or decimal == "," else r"|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}"
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}({thousands}[0-9]{{3}})+{lakhs})"
    number = rf"(?i)[-+]?(({whole}({mark}[0-9]*)?|{mark}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"

    def parse(text: pd.Series) -> pd.Series:
        text = text.where(text.str.fullmatch(number))
        if not is_version_1:  # the mark in 3,185E+03 can only be the decimal one
            text = text.mask(text.str.contains(rf"{thousands}.*[eE]"))
        return _to_float(text.str.replace(thousands, "", regex=True).str.replace(decimal, "."))

    return per_value(bare, parse)


def _evident_decimal_mark(bare: pd.Series, with_point: pd.Series, is_version_1: bool) -> str | None:
    """Return the column's decimal mark if some cell shows it unambiguously, or else None."""
    marked = bare[bare.str.contains(r"\d[.,]|[.,]\d")]
    if marked.str.fullmatch(AMBIGUOUS_NUMBER).all():
        return None
    if not bare[with_point.isna()].str.contains(r",\d|\d\.\d{3}\.\d").any():
        return "."
    return "," if _parse(bare, ",", is_version_1).count() > with_point.count() else "."


def _choose_decimal_mark(
    cells: Cells, ambiguous: pd.Series, shown: str | None, trained: Notation | None
) -> str:
    """Choose the decimal mark for ambiguous cells such as 1,234, or raise InputError.

    `shown` is the mark that the column's unambiguous cells use, if any.
    """
    has_commas, learned = ambiguous.str.contains(",").any(), trained.decimal if trained else None
    fix = f"Set {cells.options.prefix}decimal to the decimal mark, '.' or ','."
    if cells.is_typed and not has_commas:
        return "."
    if cells.options.decimal:
        return shown or cells.options.decimal
    if trained and learned and cells.separator in (None, trained.separator):
        if shown:
            problem = f"can be read two ways: training's decimal mark is {learned!r}, but other "
            raise cells.error(ambiguous, f"{problem}cells here have {shown!r}", fix)
        return learned

    elsewhere = cells.decimal_elsewhere()
    if shown or (elsewhere and cells.separator != ","):
        return shown or str(elsewhere)
    is_point_usual = cells.separator == "," or not (cells.separator == ";" or has_commas)
    if is_point_usual and "," not in (elsewhere, learned):
        return "."
    if trained and trained.magnitudes:
        low, high = trained.magnitudes[0] / MARGIN, trained.magnitudes[1] * MARGIN
        fits = [
            mark for mark in ".," if _parse(ambiguous, mark, False).abs().between(low, high).all()
        ]
        if len(fits) == 1:
            return fits[0]
    raise cells.error(
        ambiguous,
        "is ambiguous: its comma or point can be a decimal mark or a thousands separator",
        fix,
    )


def _default_decimal_mark(cells: Cells) -> str | None:
    """Guess the decimal mark for a column of integers, in case a later file has fractions."""
    return "." if cells.separator == "," else cells.decimal_elsewhere()


def _warn_of_other_scale(
    cells: Cells, numbers: pd.Series, is_percent: pd.Series, trained: Notation
) -> None:
    assert trained.magnitudes
    if trained.in_points and not trained.percent and is_percent.any():
        warn(
            f"{cells.quote(cells.text()[is_percent])} is read without its percent sign (5% as 5), "
            "because the training data had plain numbers above 1 in this column."
        )
    is_large = ~is_percent & (numbers.abs() > max(1, trained.magnitudes[1]))
    if trained.percent and not trained.in_points and is_large.any():
        warn(
            f"{cells.quote(cells.text()[is_large])} has no percent sign, but the training data had "
            "percentages in this column. It is not divided by 100, so 1 is 100%."
        )

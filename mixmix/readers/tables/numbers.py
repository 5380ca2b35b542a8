"""Numbers and amounts in the ways they are written."""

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

EITHER_MARK = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
"""A number whose one mark may be the decimal mark or may separate thousands."""
MARGIN = 10
"""A number is plausible within this factor of those that training saw."""

_CURRENCY = (
    r"(?:[A-Z]{0,3}\$|[€£¥₹₩₽₺₪₫฿₴₦₱元円]|kr\.?|zł|Kč|Rs\.?|Rp|USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD"
    r"|NZD|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|AED)"
)
_MULTIPLE = r"(\d) ?([kKmMB]|bn)(\)?)$"
_POWERS = {"k": 3, "m": 6, "b": 9, "bn": 9}


def read_numbers(cells: Cells, trained: Notation | None = None) -> Parsed:
    reading, strays = try_numbers(cells, trained)
    cells.refuse(strays, "a number")
    return reading


def try_numbers(
    cells: Cells, trained: Notation | None = None, unit: str | None = None
) -> tuple[Parsed, pd.Series]:
    """The column's numbers, and the text of its cells that are something else."""
    raw, is_first_version = cells.raw, cells.options.reader_version == 1
    if types.is_timedelta64_dtype(raw) and not is_first_version:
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
        bare = per_value(text, lambda distinct: _bare(distinct, unit, is_first_version))
        if trained:  # another program may write 0 and 1 as truth values
            bare = bare.replace({r"(?i)^true$": "1", r"(?i)^false$": "0"}, regex=True)
        numbers = _parse(bare, ".", is_first_version)
    decimal = _shown_mark(bare, numbers, is_first_version)
    if decimal is None or (trained and trained.decimal not in (None, decimal)):
        unsure = bare[bare.str.fullmatch(EITHER_MARK)]
        decimal = _settle_mark(cells, unsure, decimal, trained) if len(unsure) else decimal
    if decimal == ",":
        numbers = _parse(bare, ",", is_first_version)
    strays = text[numbers.isna()].dropna()
    strays = strays[~strays.str.fullmatch(NO_VALUE)]

    is_percent = pd.Series(False, text.index) if is_plain else text.str.contains("[%％]")
    notation = replace(notation_of(numbers[~is_percent]), unit=unit, separator=cells.separator)
    if cells.shows_percent:
        notation = replace(notation, in_points=False)
    if not (is_plain or is_first_version) and numbers.count():
        numbers = numbers * 10.0 ** per_value(text, lambda distinct: _powers(distinct, unit))
        if not (trained or notation).in_points:
            numbers = numbers.mask(is_percent, numbers / 100)
    if trained and trained.magnitudes and not cells.shows_percent:
        _warn_of_other_scale(cells, numbers, is_percent, trained)
    if numbers.count() > len(strays):
        decimal = decimal or cells.options.decimal or _usual_mark(cells)
    notation = replace(
        notation,
        decimal=cells.options.decimal if cells.is_typed else decimal,
        magnitudes=notation_of(numbers).magnitudes,
        percent=cells.shows_percent or bool(is_percent.any()),
    )
    return Parsed(numbers, notation), strays


def notation_of(numbers: pd.Series) -> Notation:
    """What numbers tell that were never text."""
    sizes = np.abs(numbers.to_numpy(np.float64, na_value=np.nan))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not sizes.size:
        return Notation()
    smallest, largest = float(sizes.min()), float(sizes.max())
    return Notation(magnitudes=(smallest, largest), in_points=largest > 1)


def common_unit(text: pd.Series) -> str | None:
    """The word that follows the number in nearly every cell, as in 70 kg."""
    sample = text.dropna().head(1000)
    units = sample.str.extract(r"^[-+−]?[\d.,' ]*\d ?([^\d\s.,][^\s]{0,11})$")[0].value_counts()
    return units.index[0] if len(units) and units.iloc[0] >= 0.9 * len(sample) else None


def _plain_numbers(text: pd.Series) -> pd.Series | None:
    with suppress(pa.ArrowInvalid):
        _to_float(text.head(100))  # Arrow is slow to give up on a long column of words
        return _to_float(text)
    return None


def _to_float(text: pd.Series) -> pd.Series:
    """Arrow rounds correctly, whereas pandas can lose the last digit."""
    numbers = pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return pd.Series(np.array(numbers), text.index, name=text.name)


def _bare(text: pd.Series, unit: str | None, is_first_version: bool) -> pd.Series:
    """Only the sign, the digits and the marks between them."""
    text = text.str.removesuffix(unit).str.rstrip() if unit else text
    text = text.str.normalize("NFKC").str.replace("−", "-")
    if not is_first_version:
        ends = rf"^([-+(]?) ?{_CURRENCY} ?| ?{_CURRENCY}([-)]?)$"
        amounts = text.str.replace(ends, r"\1\2", regex=True)
        text = amounts.mask(amounts != text, amounts.str.replace(_MULTIPLE, r"\1\3", regex=True))
        text = text.str.replace(r"(\d)[.,][-–]$", r"\1", regex=True)  # a price such as 20,-
        text = text.str.replace(r"^[-–] ?", "-", regex=True)
    text = text.str.replace(r" ?[$€£¥%] ?", "", regex=True)
    return text.str.replace(r"^\((.+)\)$|^(.+)-$", r"-\1\2", regex=True)


def _powers(text: pd.Series, unit: str | None) -> pd.Series:
    """The power of ten in amounts such as $1.2M."""
    text = text.str.removesuffix(unit) if unit else text
    letters = text.str.replace(rf"^.*\d ?| ?{_CURRENCY}|[-)]", "", regex=True)
    return letters.str.lower().map(_POWERS).fillna(0).astype("float64")


def _parse(bare: pd.Series, decimal: str, is_first_version: bool) -> pd.Series:
    """What is no number with this decimal mark comes back missing."""
    mark, thousands = re.escape(decimal), "[, '’]" if decimal == "." else "[. '’]"
    lakhs = "" if is_first_version or decimal == "," else r"|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}"
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}({thousands}[0-9]{{3}})+{lakhs})"
    number = rf"(?i)[-+]?(({whole}({mark}[0-9]*)?|{mark}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"

    def parse(text: pd.Series) -> pd.Series:
        text = text.where(text.str.fullmatch(number))
        if not is_first_version:  # the mark in 3,185E+03 can only be the decimal one
            text = text.mask(text.str.contains(rf"{thousands}.*[eE]"))
        return _to_float(text.str.replace(thousands, "", regex=True).str.replace(decimal, "."))

    return per_value(bare, parse)


def _shown_mark(bare: pd.Series, with_point: pd.Series, is_first_version: bool) -> str | None:
    """The decimal mark, if some cell leaves no doubt about it."""
    marked = bare[bare.str.contains(r"\d[.,]|[.,]\d")]
    if marked.str.fullmatch(EITHER_MARK).all():
        return None
    if not bare[with_point.isna()].str.contains(r",\d|\d\.\d{3}\.\d").any():
        return "."
    return "," if _parse(bare, ",", is_first_version).count() > with_point.count() else "."


def _settle_mark(
    cells: Cells, unsure: pd.Series, shown: str | None, trained: Notation | None
) -> str:
    """The decimal mark for cells such as 1,234. `shown` is that of the column's other cells."""
    has_commas, learned = unsure.str.contains(",").any(), trained.decimal if trained else None
    fix = f"Set {cells.options.prefix}decimal to the decimal mark, '.' or ','."
    if cells.is_typed and not has_commas:
        return "."
    if cells.options.decimal:
        return shown or cells.options.decimal
    if trained and learned and cells.separator in (None, trained.separator):
        if shown:
            problem = f"can be read two ways: training's decimal mark is {learned!r}, but other "
            raise cells.error(unsure, f"{problem}cells here have {shown!r}", fix)
        return learned

    elsewhere = cells.decimal_elsewhere()
    if shown or (elsewhere and cells.separator != ","):
        return shown or str(elsewhere)
    is_point_usual = cells.separator == "," or not (cells.separator == ";" or has_commas)
    if is_point_usual and "," not in (elsewhere, learned):
        return "."
    if trained and trained.magnitudes:
        low, high = trained.magnitudes[0] / MARGIN, trained.magnitudes[1] * MARGIN
        fits = [mark for mark in ".," if _parse(unsure, mark, False).abs().between(low, high).all()]
        if len(fits) == 1:
            return fits[0]
    raise cells.error(unsure, "can be a decimal or a number of thousands", fix)


def _usual_mark(cells: Cells) -> str | None:
    """For a column of whole numbers, which may have fractions or thousands later."""
    return "." if cells.separator == "," else cells.decimal_elsewhere()


def _warn_of_other_scale(
    cells: Cells, numbers: pd.Series, is_percent: pd.Series, trained: Notation
) -> None:
    assert trained.magnitudes
    if trained.in_points and not trained.percent and is_percent.any():
        warn(
            f"{cells.quote(cells.text()[is_percent])} is read without its percent sign, because "
            "training saw plain numbers above 1 there."
        )
    is_large = ~is_percent & (numbers.abs() > max(1, trained.magnitudes[1]))
    if trained.percent and not trained.in_points and is_large.any():
        warn(
            f"{cells.quote(cells.text()[is_large])} has no percent sign, and training saw "
            "percentages there. It is read as it stands, so 1 is 100%."
        )

"""One file's columns, found by name and read as text, numbers or dates."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pandas.api import types

from mixmix.errors import InputError, suggest, warn
from mixmix.reading.tables import values
from mixmix.reading.tables.layout import arrange, tidy, unique_names
from mixmix.reading.tables.options import ReadOptions
from mixmix.reading.tables.rows import delimited_rows, workbook_rows
from mixmix.reading.tables.unpack import decode, is_workbook, unpack


class Table:
    """A CSV, TSV, Parquet or xlsx file. Its content decides which, not its name.

    Columns are read on request, so that one that nobody uses can cause no error. Each comes as a
    Series whose index is the line (in Parquet and xlsx, the row) in the file.
    """

    def __init__(self, path: Path, options: ReadOptions | None = None) -> None:
        self.path, self.options = path, options or ReadOptions()
        self.has_header = True
        self._separator: str | None = None
        content = unpack(path)
        if content.startswith(b"PAR1"):
            self.cells = _read_parquet(path, content)
            return
        if is_workbook(content):
            rows = workbook_rows(path, content, self.options.sheet)
        else:
            text = decode(path, content, self.options.encoding)
            rows, self._separator = delimited_rows(path, text)
        self.cells, self.has_header = arrange(path, rows, self.options)

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def match(self, name: str) -> str | None:
        """The column of that name, in whichever letter case and spacing."""
        if name in self.cells:
            return name
        matches = [column for column in self.columns if _folded(column) == _folded(name)]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: str) -> str:
        """The column of that name, or else at that position: 1 is the first and -1 the last."""
        if column := self.match(name):
            return column
        if re.fullmatch(r"-?[1-9]\d{0,5}", name) and abs(int(name)) <= len(self.columns):
            return self.columns[int(name) - (int(name) > 0)]
        if self.has_header or self.columns == self.options.columns:
            raise InputError(f"{self.path} has no column {name!r}. {suggest(name, self.columns)}")
        raise InputError(
            f"{self.path} seems to have no header, so no column is named {name!r}. Give its "
            f"position, from 1 to {len(self.columns)}; or list all the names in data.columns; "
            "or set data.header to true."
        )

    def text(self, column: str, missing: Collection[str] | None = None) -> pd.Series:
        """Trimmed text. `missing` replaces the options' marks for a missing value."""
        marks = ["", *(self.options.missing if missing is None else missing)]

        def clean(distinct: pd.Series) -> pd.Series:
            text = distinct.astype("str")
            if types.is_float_dtype(distinct):
                text = text.str.removesuffix(".0")
            text = text.str.strip() if text.str.isascii().all() else text.map(tidy)
            return text.mask(text.isin(marks)).astype("str")

        try:
            return values.per_value(self.cells[column], clean)
        except TypeError:
            raise InputError(
                f"{self.path}: column {column!r} holds lists or records. Add it to data.ignore."
            ) from None

    def categories(self, column: str) -> pd.Series:
        """Text, with one spelling for 1 and 1.0, and one for true and TRUE."""

        def respell(text: pd.Series) -> pd.Series:
            text = text.mask(text.str.fullmatch("(?i)true|false"), text.str.capitalize())
            return text.str.replace(r"^(-?\d+)[.,]0$", r"\1", regex=True)

        return values.per_value(self.text(column), respell)

    def numbers(self, column: str) -> pd.Series:
        numbers, strays = self._read_numbers(column)
        self._refuse(strays, "a number")
        return numbers

    def dates(self, column: str) -> pd.Series:
        if types.is_datetime64_any_dtype(self.cells[column]):
            return pd.to_datetime(self.cells[column], utc=True).dt.tz_localize(None)
        text = self.text(column)
        readings = {order: values.parse_dates(text, order) for order in (True, False)}
        dates = max(readings.values(), key=pd.Series.count)
        if readings[True].count() == readings[False].count():
            differ = text[dates.notna() & (readings[True] != readings[False])]
            if len(differ) and self.options.day_first is None:
                raise InputError(
                    f"{self._quote(differ)} can be a date with the day or the month first. "
                    "Write dates as 2024-01-31, or set data.day_first to true or false."
                )
            dates = readings[bool(self.options.day_first)]
        self._refuse(text[text.notna() & dates.isna()], "a date")
        return dates

    def infer(self, column: str) -> pd.Series:
        """Numbers if the column holds numbers, dates if it holds dates, and otherwise text."""
        if types.is_datetime64_any_dtype(self.cells[column]):
            return self.dates(column)
        numbers, strays = self._read_numbers(column)
        if strays.empty:
            return numbers
        if numbers.count() <= len(strays):
            is_date = values.looks_like_dates(self.text(column).head(100_000))
            return self.dates(column) if is_date else self.categories(column)
        are_codes = strays.str.fullmatch(r"[A-Z]+[\d.]+").all()  # such as V57 among diagnoses
        is_slip = len(strays) == 1 or (len(strays) < numbers.count() / 9 and numbers.nunique() > 10)
        if is_slip and not are_codes:
            self._refuse(strays, "a number")
        warn(f"{self._quote(strays)} is not a number, so the column is read as categories.")
        return self.categories(column)

    def _read_numbers(self, column: str) -> tuple[pd.Series, pd.Series]:
        """The column's numbers, and the text of its cells that are something else."""
        cells = self.cells[column]
        if types.is_numeric_dtype(cells) and not types.is_bool_dtype(cells):
            return cells.astype("float64"), pd.Series(dtype="str")
        text = self.text(column)
        numbers = values.parse_numbers(text, ".")
        if _reads_both_ways(text):
            numbers = values.parse_numbers(text, self._decimal_mark(text))
        elif text[numbers.isna()].str.contains(r"\d,\d|\d\.\d{3}\.\d").any():
            numbers = max(numbers, values.parse_numbers(text, ","), key=pd.Series.count)
        strays = text[numbers.isna()].dropna()
        return numbers, strays[~strays.str.fullmatch(values.NO_NUMBER)]

    def _decimal_mark(self, text: pd.Series) -> str:
        """For a column such as 1,234 and 950: what the user or else the other columns say."""
        has_commas = text.str.contains(",").any()
        if self._separator is None and not has_commas:
            return "."  # a workbook's own numbers
        if self.options.decimal:
            return self.options.decimal
        elsewhere = self._decimal_mark_elsewhere
        if self._separator != "," and elsewhere:
            return elsewhere
        is_point_usual = self._separator == "," or not (self._separator == ";" or has_commas)
        if is_point_usual and elsewhere != ",":
            return "."
        raise InputError(
            f"{self._quote(text[text.str.fullmatch(values.EITHER_MARK)])} can be a decimal or a "
            "number of thousands. Set data.decimal to the decimal mark, '.' or ','."
        )

    @cached_property
    def _decimal_mark_elsewhere(self) -> str | None:
        text = self.cells.select_dtypes("str").head(2000).stack().str.strip()
        text = text[~text.str.fullmatch(values.EITHER_MARK)]
        marks = text.str.extract(r"^[-+]?\d+(?:[., ]\d{3})*?([.,])(?:\d\d?|\d{3,})$")[0]
        marks = marks[~text.str.fullmatch(r"[-+]?\d+([.,]\d{3}){2,}")].dropna()
        return marks.mode().iloc[0] if len(marks) else None

    def _refuse(self, strays: pd.Series, expected: str) -> None:
        if len(strays):
            raise InputError(
                f"{self._quote(strays)} is not {expected}. Fix the cell, add its text to "
                "data.missing, or add the column to data.categorical or data.ignore."
            )

    def _quote(self, cells: pd.Series) -> str:
        place = f"{'line' if self._separator else 'row'} {cells.index[0]}"
        return f"{self.path}, {place}, column {cells.name!r}: {cells.iloc[0][:60]!r}"


def _reads_both_ways(text: pd.Series) -> bool:
    """Whether every decimal mark in the column could as well separate thousands."""
    for part in (text.head(200), text):  # the first rows nearly always settle it
        marked = part[part.str.contains(r"\d[.,]|[.,]\d")]
        if not marked.str.fullmatch(values.EITHER_MARK).all():
            return False
    return len(marked) > 0


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())


def _read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        cells = pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet file is damaged ({error}).") from error
    if cells.empty:
        raise InputError(f"{path} has no rows.")
    cells = cells.reset_index(drop=not any(cells.index.names))
    cells.index += 1
    return cells.set_axis(unique_names(path, map(str, cells.columns)), axis="columns")

"""Open one table file, find its columns by name, and read them as text or numbers."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa

from mixmix.errors import InputError, suggest
from mixmix.readers.compression import DAMAGE, open_text
from mixmix.readers.parquet_files import is_parquet, open_parquet
from mixmix.readers.tables.cells import Cells
from mixmix.readers.tables.delimited_text import delimited_rows, usual_width
from mixmix.readers.tables.expected import Expected, normalise_column_name
from mixmix.readers.tables.numbers import AMBIGUOUS_NUMBER, read_numbers
from mixmix.readers.tables.options import ReadOptions
from mixmix.readers.tables.table_layout import arrange, check_width, unique_names
from mixmix.readers.tables.unpack import check_size, decode, is_workbook, unpack
from mixmix.readers.tables.workbooks import read_sheet


class Table:
    """A CSV, TSV, Parquet or xlsx file. The format is detected from the content, not the name.

    Columns are parsed on request, so an unused column cannot cause an error. Each is a Series
    indexed by line number (row number in Parquet and xlsx).
    """

    def __init__(
        self, path: Path, options: ReadOptions | None = None, expected: Expected | None = None
    ) -> None:
        self.path, self.options = path, options or ReadOptions()
        self.has_header = True
        self.units: dict[str, str] = {}
        """Cells of the skipped row of units under the header, by column name."""
        self._separator: str | None = None
        self._number_formats: dict[int, set[str]] = {}
        _check_first_rows(path)
        content = unpack(path)
        if is_parquet(content):
            self.cells = _read_parquet(path, content)
            return
        if is_workbook(content):
            sheet = read_sheet(path, content, self.options)
            rows, self._number_formats = iter(sheet.padded_rows()), sheet.formats
        else:
            text = decode(path, content, self.options)
            rows, self._separator = delimited_rows(path, text, expected)
        self.cells, self.has_header, self.units = arrange(path, rows, self.options, expected)

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def match(self, name: str) -> str | None:
        """Return the one column that matches `name`, ignoring case and spacing, or None."""
        if name in self.cells:
            return name
        wanted = normalise_column_name(name)
        matches = [column for column in self.columns if normalise_column_name(column) == wanted]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: str) -> str:
        """Return the column with this name, or else this position: 1 is the first, -1 the last."""
        if column := self.match(name):
            return column
        if re.fullmatch(r"-?[1-9]\d{0,5}", name) and abs(int(name)) <= len(self.columns):
            position = int(name)
            return self.columns[position - 1 if position > 0 else position]
        if self.has_header or self.columns == self.options.columns:
            raise InputError(f"{self.path} has no column {name!r}. {suggest(name, self.columns)}")
        raise InputError(
            f"{self.path} seems to have no header, so no column is named {name!r}. Give its "
            f"position, from 1 to {len(self.columns)}; or list all the names in data.columns; "
            "or set data.header to true."
        )

    def column(self, name: str) -> Cells:
        raw = self.cells[name]
        formats = self._number_formats.get(self.cells.columns.get_loc(name))
        return Cells(
            raw,
            self.options,
            self.path,
            is_delimited=self._separator is not None,
            separator=self._separator if self.cells.shape[1] > 1 else None,
            is_typed=bool(formats) or raw.dtype == object,  # Parquet's decimals are objects
            shows_percent=any(re.search(r'(?<![\\"])%', shown_as) for shown_as in formats or ()),
            decimal_elsewhere=lambda: self._decimal_mark,
        )

    def text(self, column: str, missing: Collection[str] | None = None) -> pd.Series:
        """Return a column as trimmed text, NaN if missing. `missing` overrides that option."""
        return self.column(column).text(missing)

    def numbers(self, column: str) -> pd.Series:
        return read_numbers(self.column(column)).values

    @cached_property
    def _decimal_mark(self) -> str | None:
        """Most common unambiguous decimal mark in the first rows, across all text columns."""
        columns = self.cells.select_dtypes("str")
        if columns.empty:
            return None
        text = pd.Series(columns.head(min(2000, 10**6 // columns.shape[1])).to_numpy().ravel())
        text = text.astype("str").str.strip()
        text = text[text.str.contains("[.,]") & ~text.str.fullmatch(AMBIGUOUS_NUMBER)]
        marks = text.str.extract(r"^[-+]?\d+(?:[., ]\d{3})*?([.,])(?:\d\d?|\d{3,})$")[0]
        marks = marks[~text.str.fullmatch(r"[-+]?\d+([.,]\d{3}){2,}")].dropna()
        return marks.mode().iloc[0] if len(marks) else None


def _check_first_rows(path: Path) -> None:
    """Reject a text file with too many columns before loading it all into memory.

    Pipes are skipped, because they can be read only once.
    """
    with suppress(*DAMAGE):
        if path.is_file():
            with open_text(path) as file:
                head = file.read(2**20)
            if not head.startswith(("PAR1", "PK\x03\x04")):
                check_width(path, usual_width(head))


def _read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    try:
        file = open_parquet(pa.BufferReader(content))
        check_width(path, len(file.schema_arrow))
        parts = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(path, sum(part.total_byte_size for part in parts))
        cells = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet file is damaged ({error}).") from error
    if cells.empty:
        raise InputError(f"{path} has no rows.")
    cells = cells.reset_index(drop=not any(cells.index.names))
    cells.index += 1
    return cells.set_axis(unique_names(path, map(str, cells.columns)), axis="columns")

"""Read a sheet of an xlsx workbook as numbered rows of text cells."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mixmix.errors import InputError, suggest, warn
from mixmix.readers.tables.delimited_text import Row
from mixmix.readers.tables.options import ReadOptions


@dataclass
class Sheet:
    rows: list[Row] = field(default_factory=list)
    """Rows that are not blank, with their row numbers."""
    formats: dict[int, set[str]] = field(default_factory=dict)
    """Excel number formats used in each column, by position. Text columns have no entry."""

    def padded_rows(self) -> list[Row]:
        """Return all rows up to the last filled one, blanks included, padded to equal width."""
        filled = dict(self.rows)
        width = max(map(len, filled.values()), default=0)
        rows = ((line, filled.get(line, [])) for line in range(1, max(filled, default=0) + 1))
        return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def read_sheet(path: Path, content: bytes, options: ReadOptions) -> Sheet:
    sheets, name = _read_sheets(path, content, options.reader_version > 1), options.sheet
    if name is None:
        name = max(sheets, key=lambda name: len(sheets[name].rows), default="")
        if len(sheets) > 1:
            warn(
                f"{path} has {len(sheets)} sheets. The sheet {name!r} is used, because it has the "
                f"most rows. To use another sheet, set {options.prefix}sheet."
            )
    elif name not in sheets:
        if len(sheets) != 1:
            raise InputError(f"{path} has no sheet {name!r} with data. {suggest(name, sheets)}")
        (name,) = sheets
        warn(f"{path} has no sheet {options.sheet!r}. Its only sheet, {name!r}, is used instead.")
    return sheets.get(name, Sheet())


def _read_sheets(path: Path, content: bytes, pads_codes: bool) -> dict[str, Sheet]:
    import openpyxl  # slow to load, and most tables are not workbooks

    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            sheets = {sheet.title: _read_cells(sheet, pads_codes) for sheet in visible}
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path}: the workbook is damaged ({error}). Save it again.") from error
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _read_cells(worksheet: Any, pads_codes: bool) -> Sheet:
    sheet = Sheet()
    worksheet.reset_dimensions()  # some writers declare a wrong size
    for line, row in enumerate(worksheet.iter_rows(), start=1):
        cells = [_cell_text(cell.value) for cell in row]
        for position, cell in enumerate(row):
            if type(cell.value) in (int, float):
                shown_as = cell.number_format
                sheet.formats.setdefault(position, set()).add(shown_as)
                if pads_codes and shown_as.startswith("00") and cells[position].isdecimal():
                    cells[position] = _as_code(cells[position], shown_as)
        if "".join(cells).strip():
            sheet.rows.append((line, cells))
    return sheet


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _as_code(digits: str, shown_as: str) -> str:
    """Zero-pad a code such as a postcode as Excel displays it: 2134 in format 00000 is 02134."""
    mask = re.sub(r'[\\"]|;@$', "", shown_as)
    if not re.fullmatch(r"[0 -]+", mask) or len(digits) > mask.count("0"):
        return digits
    padded = iter(digits.zfill(mask.count("0")))
    return "".join(next(padded) if mark == "0" else mark for mark in mask)

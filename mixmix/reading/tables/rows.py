"""Delimited text and workbooks as numbered rows of text cells."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mixmix.errors import InputError, suggest, warn

Row = tuple[int, list[str]]

SAMPLE_ROWS = 300
# A tie goes to the first: commas also occur inside numbers and text, the others hardly do.
_SEPARATORS = "\t;|,"


def delimited_rows(path: Path, text: str) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the separator between their cells."""
    if re.match(r'\s*(\[\s*\{|\{\s*"|<[!?a-z]+[ >]\S*\s*[<a-z])', text[:200], re.IGNORECASE):
        raise InputError(f"{path} holds JSON or markup, not a table. Save it as CSV or Parquet.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text)
    return _split(path, text, separator), separator


def _find_separator(text: str) -> str:
    head = text[: 2**20]
    best = max(_SEPARATORS, key=lambda separator: _regularity(head, separator))
    if _regularity(head, best) < 0.5 <= _regularity(head, " "):
        return " "
    return best if _regularity(head, best) >= 0.2 else ","


def _regularity(text: str, separator: str) -> float:
    """The share of the first rows that have the usual number of cells, if that is two or more."""
    widths: Counter[int] = Counter()
    with suppress(csv.Error):  # `_split` reports it, with its line
        reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
        widths.update(len(cells) for cells in islice(filter(None, reader), SAMPLE_ROWS))
    regular = max((count for width, count in widths.items() if width > 1), default=0)
    return regular / max(widths.total(), 1)


def _lines(text: str, separator: str) -> Iterator[str]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))  # StringIO would take 4× the room
    return (f"{line.strip()}\n" for line in lines) if separator == " " else lines


def _split(path: Path, text: str, separator: str) -> Iterator[Row]:
    if separator != " " and '" ' in text:
        text = re.sub(rf'(?<!")" +(?={re.escape(separator)}|\n|$)', '"', text)
    lines = _lines(text, separator)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: a quote is stray or never closed, or a cell is too long "
            f'({error}). Put the cell in quotes, and write "" for a quote inside it.'
        ) from error


def workbook_rows(path: Path, content: bytes, sheet: str | None) -> Iterator[Row]:
    """The rows of one sheet that are not blank, padded to one width."""
    sheets = _read_sheets(path, content)
    if sheet is None:
        sheet = max(sheets, key=lambda name: len(sheets[name]), default="")
        if len(sheets) > 1:
            warn(f"{path} has {len(sheets)} sheets. Read {sheet!r}; data.sheet names another.")
    elif sheet not in sheets:
        if len(sheets) != 1:
            raise InputError(f"{path} has no sheet {sheet!r} with data. {suggest(sheet, sheets)}")
        warn(f"{path} has no sheet {sheet!r}. Read its only one, {next(iter(sheets))!r}.")
        sheet = next(iter(sheets))
    rows = sheets.get(sheet, [])
    width = max((len(cells) for _, cells in rows), default=0)
    return ((line, cells + [""] * (width - len(cells))) for line, cells in rows)


def _read_sheets(path: Path, content: bytes) -> dict[str, list[Row]]:
    import openpyxl  # slow to load, and most tables are not workbooks

    sheets: dict[str, list[Row]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # some writers declare a wrong size
                for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                    cells = [_cell_text(value) for value in values]
                    if "".join(cells).strip():
                        sheets.setdefault(sheet.title, []).append((line, cells))
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path}: the workbook is damaged ({error}). Save it again.") from error
    return sheets


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)

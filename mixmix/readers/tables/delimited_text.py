"""Split CSV-like text into rows of cells with line numbers, detecting the separator."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mixmix.errors import InputError
from mixmix.readers.tables.expected import Expected

Row = tuple[int, list[str]]

SAMPLE_ROWS = 300
# Ties go to the earlier one. The comma is last because it also occurs inside numbers and text.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"  # keeps 1,5 and New York whole in a file of one column


def delimited_rows(path: Path, text: str, expected: Expected | None) -> tuple[Iterator[Row], str]:
    """Split text into (line number, cells) rows. Return them and the detected separator."""
    if re.match(r'\s*(\[\s*\{|\{\s*"|<[!?a-z]+[ >]\S*\s*[<a-z])', text[:200], re.IGNORECASE):
        raise InputError(f"{path} holds JSON or markup, not a table. Save it as CSV or Parquet.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = (expected and _separator_of_header(text, expected)) or _find_separator(text)
    return _split(path, text, separator), separator


def _separator_of_header(text: str, expected: Expected) -> str | None:
    """Return the separator that splits some line into the expected column names, or None.

    This is more reliable than guessing from a file that may have only a few rows.
    """
    for line in islice(_lines(text, ","), SAMPLE_ROWS):
        for separator in (_NO_SEPARATOR, *_SEPARATORS):
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if expected.is_header(cells):
                    return separator
    return None


def _find_separator(text: str) -> str:
    head = text[: 2**20]
    best = max(_SEPARATORS, key=lambda separator: _regularity(head, separator))
    if _regularity(head, best) < 0.5 <= _regularity(head, " "):
        return " "
    return best if _regularity(head, best) >= 0.2 else ","


def usual_width(text: str) -> int:
    """Return the most common number of cells in the first rows of `text`."""
    widths = _widths(text, _find_separator(text))
    return max(widths, key=widths.__getitem__, default=0)


def _regularity(text: str, separator: str) -> float:
    """Return the share of the first rows that have the most common cell count of two or more."""
    widths = _widths(text, separator)
    regular = max((count for width, count in widths.items() if width > 1), default=0)
    return regular / max(widths.total(), 1)


def _widths(text: str, separator: str) -> Counter[int]:
    widths: Counter[int] = Counter()
    with suppress(csv.Error):  # `_split` reports it, with its line
        reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
        widths.update(len(cells) for cells in islice(filter(None, reader), SAMPLE_ROWS))
    return widths


def _lines(text: str, separator: str) -> Iterator[str]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))  # StringIO takes 4× the memory
    return (f"{line.strip()}\n" for line in lines) if separator == " " else lines


def _split(path: Path, text: str, separator: str) -> Iterator[Row]:
    if separator != " " and '" ' in text:
        text = re.sub(rf'(?<!")" +(?={re.escape(separator)}|\n|$)', '"', text)
    lines = _lines(text, separator)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: a quote is stray or never closed, or a cell is too long "
            f'({error}). Put the cell in quotes, and write "" for a quote inside it.'
        ) from error

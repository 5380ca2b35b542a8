"""Find the header and the data among a file's rows, skipping titles, units, totals and notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmix.errors import InputError, warn
from mixmix.readers.tables.cells import NO_VALUE, tidy
from mixmix.readers.tables.delimited_text import SAMPLE_ROWS, Row
from mixmix.readers.tables.expected import Expected
from mixmix.readers.tables.options import ReadOptions

MAX_COLUMNS = 20_000
_CHUNK_CELLS = 500_000  # Python's strings take ten times the memory of Arrow's
_NUMBER = re.compile(r"[-+−(]?[$€£]?(\d[\d.,\s]*|[.,]\d+|inf(inity)?)(e[-+]?\d+)?[-)%€]?", re.I)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.I)


def arrange(
    path: Path, rows: Iterator[Row], options: ReadOptions, expected: Expected | None
) -> tuple[pd.DataFrame, bool, dict[str, str]]:
    """Build a table from a file's raw rows.

    Returns:
        The data as text columns indexed by line number, True if the file has a header, and each
            column's cell in the row of units, if there is one.
    """
    empty: list[Row] = []
    rows = _set_aside_empty(rows, empty)
    head = [(line, [tidy(cell) for cell in cells]) for line, cells in islice(rows, SAMPLE_ROWS)]
    if not head:
        raise InputError(f"{path} is empty.")
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    check_width(path, width)
    header, start = _find_header(head, width, options, expected)
    skipped = [line for line, cells in head[:start] if cells is not header]
    above = head[start - 1][1] if start else []
    if skipped:
        filled, hint = _count_filled(above), ""
        if not header and filled > 1 and filled != width:
            hint = f" If line {skipped[-1]} is the header, {_width_mismatch(above, width)}"
        warn(
            f"{path}: skipped {_describe_lines(skipped)} above the data, assuming that the text "
            f"there is a title or units.{hint}"
        )
    names = _fit_header(path, header, head, start, width) if header else [""] * width
    data_rows = _data_rows(path, chain(head[start:], rows), width, header, expected)
    cells = _to_frame(data_rows, width)
    if len(cells):
        cells = _without_total(path, cells, expected)
    if expected:
        top = head[start - 1][0] if start else 0
        records = [(line, row) for line, row in empty if line > top and width in (1, len(row))]
        cells = _with_empty_records(path, cells, records, width <= len(expected.names))
    if cells.empty:
        raise InputError(f"{path} has a header but no rows.")
    while len(names) > 1 and not names[-1] and (cells[len(names) - 1].str.strip() == "").all():
        names.pop()  # a separator ends each line
    cells = cells.iloc[:, : len(names)]
    if not header and options.columns and len(options.columns) == len(names):
        names = options.columns
    names = unique_names(path, names)
    units = dict(zip(names, above, strict=False)) if header and above is not header else {}
    return cells.set_axis(names, axis="columns"), bool(header), units


def check_width(path: Path, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{path} has at least {width:,} columns, and the limit is {MAX_COLUMNS:,}."
        )


def unique_names(path: Path, names: Iterable[str]) -> list[str]:
    """Tidy column names, name the blank ones column_N, and rename duplicates with a warning."""
    unique: dict[str, None] = {}
    for position, name in enumerate(names, start=1):
        name = " ".join(tidy(name).split()) or f"column_{position}"
        while name in unique:
            warn(f"{path} has two columns named {name!r}. Renamed the second '{name}_{position}'.")
            name = f"{name}_{position}"
        unique[name] = None
    return list(unique)


def _set_aside_empty(rows: Iterator[Row], empty: list[Row]) -> Iterator[Row]:
    for row in rows:
        if "".join(row[1]).strip():
            yield row
        else:
            empty.append(row)


def _with_empty_records(
    path: Path, cells: pd.DataFrame, records: list[Row], has_only_features: bool
) -> pd.DataFrame:
    """Put empty rows back as records whose features are all missing, so they get predictions.

    An empty row is skipped instead if the file has columns besides the features, such as an
    identifier or a label, or if it comes after the last data row.
    """
    last = cells.index[-1] if len(cells) else np.inf
    kept = {line for line, _ in records if has_only_features and line < last}
    if gaps := [line for line, row in records if row and line not in kept]:
        more = f" and {len(gaps) - 1:,} more empty rows" if gaps[1:] else ", an empty row"
        warn(f"{path}: skipped line {gaps[0]}{more}. Skipped rows are not in the output.")
    return cells.reindex(sorted({*cells.index, *kept}), fill_value="") if kept else cells


def _find_header(
    head: list[Row], width: int, options: ReadOptions, expected: Expected | None
) -> tuple[list[str] | None, int]:
    """Return the header's cells (None if there is no header) and the first data row's index."""
    full = [cells for _, cells in head if len(cells) == width]
    usual = sorted(_count_filled(cells) for cells in full)[len(full) // 2]
    first = next(
        position
        for position, (_, cells) in enumerate(head)
        if abs(len(cells) - width) <= 1
        and 2 * _count_filled(cells) > usual
        and not (cells[0].startswith("# ") and len(cells) != width)
    )
    known_headers = [
        i for i, (_, cells) in enumerate(head) if expected and expected.is_header(cells)
    ]
    first = known_headers[0] if known_headers else first
    top = head[first][1]
    if not known_headers and (
        options.header is False or (expected and expected.categories & {*top})
    ):
        return None, first
    below = [cells for _, cells in head[first + 1 :] if len(cells) == width]
    columns = list(zip(*below, strict=True))
    numeric = [i for i, column in enumerate(columns) if _is_numeric(column, options)]
    may_be_data = options.header is None and not known_headers and len(top) == width
    if may_be_data and _is_data(top, columns, numeric, options):
        return None, first

    # There may be a banner row above the column names, or units below. Neither has numbers.
    def is_text_row(cells: list[str]) -> bool:
        over_numbers = [cells[i] for i in numeric] if len(cells) == width else []
        words = [cell for cell in over_numbers if cell and cell not in options.missing]
        if options.reader_version > 1:
            if any(map(_NUMBER.fullmatch, words)):
                return False
            words = [word for word in words if not re.fullmatch(NO_VALUE, word)]
        return bool(words) and not any(re.match(r"[-+−(]?\d", cell) for cell in cells)

    second = head[first + 1][1] if first + 1 < len(head) else []
    if expected and expected.is_units(top, second):
        return top, first + 2
    if len(numeric) < 2 or not is_text_row(second):
        return top, first + 1
    names = top if known_headers else max(top, second, key=lambda cells: len(set(cells) - {""}))
    return names, first + 2


def _count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_numeric(column: tuple[str, ...], options: ReadOptions) -> bool:
    values = [cell for cell in column if cell and cell not in options.missing]
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in values) > len(values) / 2


def _is_data(
    row: list[str], columns: list[tuple[str, ...]], numeric: list[int], options: ReadOptions
) -> bool:
    """Return True if the first row looks like the data below it, by a vote of the columns."""
    if not columns:
        return any(_NUMBER.fullmatch(cell) for cell in row)
    votes, numbers = 0.0, []
    for i, (cell, column) in enumerate(zip(row, columns, strict=True)):
        if not cell or cell in options.missing:
            continue
        if i not in numeric:
            repeats = len(set(column)) < len(column) / 4
            if column.count(cell) > len(column) / 100:
                votes += 0.5
            elif repeats:
                votes -= 0.5
        elif _NUMBER.fullmatch(cell):
            numbers.append(cell)
        else:
            votes -= 1
    if len(numbers) > 1 and all(number.isdecimal() and len(number) < 10 for number in numbers):
        steps = {int(b) - int(a) for a, b in pairwise(numbers)}
        if steps == {1} or (len(steps) == 1 and min(steps) > 0 and len(numbers) > 3):
            return votes > 0  # names such as 0, 1, 2 or 400, 410, 420, 430
    return votes + 0.5 * len(numbers) > 0


def _fit_header(
    path: Path, header: list[str], head: list[Row], start: int, width: int
) -> list[str]:
    """Align the header with rows of `width` cells, padding it with an empty name if needed."""
    line = next(line for line, cells in head if cells is header)
    data = [cells for _, cells in head[start:]]
    if len(header) >= width and not any(header[width:]):
        return header[:width]
    if len(header) == width - 1 and not any(cells[-1] for cells in data):
        return [*header, ""]
    if len(header) == width - 1 and len({cells[0] for cells in data}) == len(data):
        warn(  # as in R's and CelebA's files
            f"{path}, line {line}: the first cell of each row is read as a row label. If it is "
            f"data, {_width_mismatch(header, width)}"
        )
        return ["", *header]
    raise InputError(f"{path}, line {line}: {_width_mismatch(header, width)}")


def _width_mismatch(header: list[str], width: int) -> str:
    """Explain that the header and the rows have different widths, and how to fix that."""
    count = max(place for place, name in enumerate(header, 1) if name)
    quotes = ", and put quotes around any cell that holds the separator" if count < width else ""
    return (
        f"the header names {count} columns, and the rows have {width} cells. "
        f"Give each column one name{quotes}."
    )


def _data_rows(
    path: Path, rows: Iterable[Row], width: int, header: list[str] | None, expected: Expected | None
) -> Iterator[Row]:
    """Yield data rows, skipping repeated headers and footnotes. Reject rows of the wrong width."""
    notes: list[Row] = []
    for line, cells in rows:
        is_sentence = " " in cells[0].strip() and not (expected and expected.is_value(cells[0]))
        if width > 2 and not any(cells[1:]) and (len(cells) == 1 or is_sentence):
            notes.append((line, cells))  # a footnote, unless more data follows
            continue
        for row_line, row in (*notes, (line, cells)):
            if len(row) < width or (len(row) > width and _count_filled(row[width:])):
                raise InputError(
                    f"{path}, line {row_line}: {len(row)} cells, where other rows have {width}. "
                    "Fix the row, and put quotes around any cell that holds the separator."
                )
            if row != header:  # concatenated files repeat the header
                yield row_line, row[:width]
        notes.clear()
    if notes:
        warn(f"{path}: skipped {_describe_lines([line for line, _ in notes])} below the data.")


def _to_frame(rows: Iterator[Row], width: int) -> pd.DataFrame:
    lines: list[int] = []
    chunks, cells = [], []
    for line, row in rows:
        lines.append(line)
        cells += row
        if len(cells) >= _CHUNK_CELLS:
            chunks.append(pa.array(cells, pa.large_string()))
            cells.clear()
    flat = pa.concat_arrays([*chunks, pa.array(cells, pa.large_string())])
    columns = {i: pd.array(flat.take(np.arange(i, len(flat), width)), "str") for i in range(width)}
    return pd.DataFrame(columns, index=lines)


def _without_total(path: Path, cells: pd.DataFrame, expected: Expected | None) -> pd.DataFrame:
    last = cells.iloc[-1].str.strip()
    column = (last != "").idxmax()
    is_total = _TOTAL.fullmatch(last[column]) and not (expected and expected.is_value(last[column]))
    if is_total and len(cells) > 1 and (cells[column] == last[column]).sum() == 1:
        warn(f"{path}: skipped line {cells.index[-1]}, a row of totals.")
        return cells.iloc[:-1]
    return cells


def _describe_lines(lines: list[int]) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[-1]}"

"""Refusing a log that is too large, before it is read and before the law's libraries are loaded."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from mixmix.errors import InputError
from mixmix.files import marked_encoding
from mixmix.logs.log_options import Layout, fitting, typed_names
from mixmix.logs.parsing.column_names import METRIC_ROLES, role_of
from mixmix.logs.parsing.weight_columns import likely_weights, marked_weights, numbers
from mixmix.readers.compression import DAMAGE, open_text, unpacked

MAX_BYTES = 2**28
MAX_JSON_BYTES = 2**26
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 25_000_000
MAX_RESULT_FILES = 100_000
MAX_RUNS = 5000
MAX_PRODUCT = 10**8
"""This and MAX_RUNS are the law's own limits, which it would only reach after the reading."""
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_FEW_COLUMNS = 250
"""With no more, MAX_RUNS is the nearer of the law's limits."""
_BLOCK = 2**21
_UNREADABLE = (*DAMAGE, zipfile.BadZipFile, pa.ArrowException)

Blocks = Callable[[list[str] | None], Iterator[pd.DataFrame]]
"""Gives a table's rows a block at a time, with those columns or with all."""


def check_log(paths: Sequence[Path], layout: Layout, has_chosen_metrics: bool) -> None:
    """A quick look at the tables. What it cannot make out is left to the reader."""
    with suppress(*_UNREADABLE):
        tables = [_measured(path) for path in paths if path.is_file()]
        if not (paths[0].is_file() and tables[0]) or layout.where:
            return
        rows, names, blocks = tables[0]
        metrics = tables[-1][1] if tables[-1] else []
        if rows <= MAX_RUNS and len({*names, *metrics}) <= _FEW_COLUMNS:
            return
        head = next(blocks(None), pd.DataFrame())
        head = head.loc[:, ~head.columns.duplicated()]
        weights = [n for word in typed_names(layout.domains) for n in fitting(word, list(head))]
        weights = weights or marked_weights(head) or likely_weights(head, str(paths[0]))
        weights = numbers(head[weights])
        metrics = [name for name in set(metrics) - set(weights) if role_of(name) in METRIC_ROLES]
        metrics = [name for name in metrics if not (has_chosen_metrics or layout.ignores(name))]
        mixtures: set[int] = set()
        for block in blocks(weights) if weights else ():
            mixtures.update(hash(row.tobytes()) for row in block[numbers(block)].to_numpy(float))
            check_runs(paths[0], len(mixtures))
            product = (len(mixtures) + len(weights)) * len(weights) * len(metrics)
            _check(paths[0], product, MAX_PRODUCT, "for (runs + domains) × domains × metrics")


def check_columns(path: Path | None, count: int) -> None:
    _check(path, count, MAX_COLUMNS, "columns")


def check_shape(path: Path, rows: int, columns: int) -> None:
    _check(path, rows, MAX_ROWS, "rows")
    check_columns(path, columns)
    _check(path, rows * columns, MAX_CELLS, "cells")


def check_runs(path: Path, count: int) -> None:
    _check(path, count, MAX_RUNS, "runs")


def _check(path: Path | None, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise InputError(
            f"{path} has more than the limit of {limit:,} {unit}. Keep only the runs, checkpoints "
            "and metrics that matter."
        )


def _measured(path: Path) -> tuple[int, list[str], Blocks] | None:
    """The count of rows, the columns' names and the rows, if the file is text or Parquet."""
    is_json = path.suffix.lower() in JSON_SUFFIXES
    _check(path, path.stat().st_size, MAX_JSON_BYTES if is_json else MAX_BYTES, "bytes")
    if is_json:
        return None
    with path.open("rb") as file, unpacked(file) as stream:
        head = stream.read(_BLOCK)
        size, lines = len(head), head.count(b"\n")
        while block := stream.read(_BLOCK):
            size, lines = size + len(block), lines + block.count(b"\n")
            _check(path, size, MAX_BYTES, "bytes")
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            _check(path, sum(one.file_size for one in archive.infolist()), MAX_BYTES, "bytes")
        return None
    names, rows, blocks = _parquet(path) if head.startswith(b"PAR1") else _text(path, head, lines)
    check_shape(path, rows, len(names))
    return rows, names, blocks


def _parquet(path: Path) -> tuple[list[str], int, Blocks]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)

    def blocks(columns: list[str] | None) -> Iterator[pd.DataFrame]:
        rows = _BLOCK // 8 // file.metadata.num_columns + 1
        return (batch.to_pandas() for batch in file.iter_batches(rows, columns=columns))

    return file.schema_arrow.names, file.metadata.num_rows, blocks


def _text(path: Path, head: bytes, lines: int) -> tuple[list[str], int, Blocks]:
    text = head.decode(marked_encoding(head) or "utf-8", errors="ignore")
    header = re.split(r"[\r\n]", text, maxsplit=1)[0]
    separator = max("\t;,", key=header.count)
    decimal = "," if separator == ";" and "." not in text[len(header) :][-1000:] else "."

    def blocks(columns: list[str] | None) -> Iterator[pd.DataFrame]:
        with open_text(path) as file:
            names = file.readline()
            while rows := file.readlines(_BLOCK):
                yield pyarrow.csv.read_csv(
                    pa.BufferReader("".join([names, *rows]).encode(errors="replace")),
                    pyarrow.csv.ReadOptions(use_threads=False, block_size=4 * _BLOCK),
                    pyarrow.csv.ParseOptions(delimiter=separator),
                    pyarrow.csv.ConvertOptions(include_columns=columns, decimal_point=decimal),
                ).to_pandas()

    return [name.strip('" ') for name in header.split(separator)], lines - 1, blocks

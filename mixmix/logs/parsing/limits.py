"""Refuse run logs that are too large to read or to fit."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from mixmix.config.law_limits import MAX_RUNS
from mixmix.errors import InputError
from mixmix.files import marked_encoding
from mixmix.readers.compression import DAMAGE, unpacked
from mixmix.readers.parquet_files import is_parquet, open_parquet

MAX_BYTES = 2**28
"""Maximum size of a table file, both on disk and decompressed."""
MAX_JSON_BYTES = 2**26
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 25_000_000
MAX_RESULT_FILES = 100_000
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_BLOCK_BYTES = 2**21


def check_log(paths: Sequence[Path]) -> None:
    """Refuse files that exceed a size limit, without parsing their rows.

    Folders, pipes and damaged files are skipped here and left to the table reader.
    """
    for path in filter(Path.is_file, paths):
        with suppress(*DAMAGE, zipfile.BadZipFile, pa.ArrowException):
            _check_file_size(path)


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


def _check_file_size(path: Path) -> None:
    """Check a file's bytes, on disk and decompressed, and the shape of a text or Parquet table."""
    is_json = path.suffix.lower() in JSON_SUFFIXES
    _check(path, path.stat().st_size, MAX_JSON_BYTES if is_json else MAX_BYTES, "bytes")
    if is_json:
        return
    with path.open("rb") as file, unpacked(file) as stream:
        head = stream.read(_BLOCK_BYTES)
        size, lines = len(head), head.count(b"\n")
        while block := stream.read(_BLOCK_BYTES):
            size, lines = size + len(block), lines + block.count(b"\n")
            _check(path, size, MAX_BYTES, "bytes")
    if head.startswith(b"PK\x03\x04"):  # a zip archive, such as a workbook
        with zipfile.ZipFile(path) as archive:
            _check(path, sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes")
    elif is_parquet(head):  # a small Parquet file can hold a huge table
        parquet = open_parquet(path)
        check_shape(path, parquet.metadata.num_rows, len(parquet.schema_arrow))
    else:
        text = head.decode(marked_encoding(head) or "utf-8", errors="ignore")
        header = re.split(r"[\r\n]", text, maxsplit=1)[0]
        check_shape(path, lines - 1, max(map(header.count, "\t;,")) + 1)

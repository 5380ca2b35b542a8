"""Recognise and open Parquet files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from pyarrow import NativeFile
    from pyarrow.parquet import ParquetFile


def is_parquet(head: bytes) -> bool:
    """Return True if `head` is the start of a Parquet file."""
    return head.startswith(b"PAR1")


def open_parquet(source: Path | BinaryIO | NativeFile) -> ParquetFile:
    """Open a Parquet file, reading only its metadata. Arrow's errors are left to the caller."""
    from pyarrow.parquet import ParquetFile  # slow to import

    # Without these two settings a whole row group is read at once.
    return ParquetFile(source, buffer_size=2**20, pre_buffer=False)

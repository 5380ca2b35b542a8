"""Open a file that may be compressed with gzip, zstd, bzip2 or xz."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import zstandard

from mixmix.files import marked_encoding

COMPRESSED_SUFFIXES = (".gz", ".zst", ".zstd", ".bz2", ".xz")

DAMAGE = (EOFError, OSError, UnicodeError, zlib.error, lzma.LZMAError, zstandard.ZstdError)
"""Exceptions that reading a truncated or corrupt file can raise."""


class _ZstdFrames(io.RawIOBase):
    """Reads every frame of a zstd file. Unlike zstandard's reader, it raises if one is cut off."""

    def __init__(self, file: BinaryIO) -> None:
        self._blocks = self._decompress(file)
        self._unread = memoryview(b"")

    @staticmethod
    def _decompress(file: BinaryIO) -> Iterator[bytes]:
        decompressor = zstandard.ZstdDecompressor(max_window_size=2**31)  # for `zstd --long`
        frame = decompressor.decompressobj()
        while compressed := file.read(2**10):  # 1 KiB can decompress to 32 MiB
            while compressed:
                if frame.eof:
                    frame = decompressor.decompressobj()
                if block := frame.decompress(compressed):
                    yield block
                compressed = frame.unused_data
        if not frame.eof:
            raise EOFError("the archive ends in the middle of a frame")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size


# Keyed by magic bytes, not by suffix: browsers may decompress a download but keep its name.
_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda file: io.BufferedReader(_ZstdFrames(file)),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def unpacked(file: io.BufferedReader) -> Any:
    """Wrap `file` in a decompressor if its magic bytes match one, or else return it unchanged."""
    head = file.peek(10)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, head):
            return decompress(file)
    return file


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a file as Unicode text, decompressing it and converting all line endings to LF.

    Bytes that are not UTF-8 read as lone surrogates, so that the caller can name their line.
    """
    with path.open("rb") as file, unpacked(io.BufferedReader(file)) as stream:
        encoding = marked_encoding(stream.peek(4)) or "utf-8"
        with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as text:
            yield text


def without_compression(path: Path) -> Path:
    """Return `path` without its compression suffix: web.jsonl for web.jsonl.gz."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path

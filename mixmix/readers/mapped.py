"""Present parts of several memory-mapped files as one sequence of tokens."""

from __future__ import annotations

import mmap
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.errors import InputError

SAMPLE_BLOCK = 2**12
_OPEN_FILES = 256
"""Maximum cached memory maps. Each holds a file open, and a process may open only so many."""


@dataclass(frozen=True)
class Span:
    """An array of `length` numbers stored in a file, starting at byte `offset`."""

    path: Path
    dtype: str
    offset: int
    length: int
    stamp: tuple[int, int]
    """Size and modification time of the file when the span was made, to detect changes."""

    @classmethod
    def of(cls, path: Path, dtype: str, offset: int, length: int) -> Span:
        return cls(path.absolute(), dtype, offset, length, _stamp(path))

    @property
    def width(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def end(self) -> int:
        return self.offset + self.length * self.width

    def part(self, start: int, stop: int) -> Span:
        return replace(self, offset=self.offset + start * self.width, length=stop - start)

    def array(self) -> np.ndarray:
        if not self.length:
            return np.empty(0, self.dtype)
        return np.frombuffer(_map(self.path, self.stamp), self.dtype, self.length, self.offset)

    def memmap(self) -> np.memmap:
        """Open a separate memory map of the span, outside the cache of open maps."""
        return np.memmap(self.path, self.dtype, "r", self.offset, (self.length,))


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(_OPEN_FILES)
def _map(path: Path, stamp: tuple[int, int]) -> mmap.mmap:
    if stamp != _stamp(path):
        raise InputError(f"{path} changed while it was in use. Restore it, or start a new run.")
    with path.open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if hasattr(mmap, "MADV_RANDOM"):  # avoids megabytes of read-ahead for each row
        mapped.madvise(mmap.MADV_RANDOM)
    return mapped


@dataclass(frozen=True)
class MappedTokens:
    """Concatenated spans, read lazily. Slicing gives an array; `np.asarray` reads every token."""

    spans: tuple[Span, ...]

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(span.length for span in self.spans)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, key: int | slice) -> Any:
        indices = range(len(self))[key]
        if isinstance(indices, int):
            return self._read(indices, indices + 1)[0]
        if not indices:
            return np.empty(0, np.int64)
        first, last = sorted((indices[0], indices[-1]))
        return self._read(first, last + 1)[:: indices.step]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def sample(self, blocks: int = 256) -> np.ndarray:
        """Return `blocks` evenly spaced blocks of tokens, joined, or all if there are too few."""
        if len(self) <= blocks * SAMPLE_BLOCK:
            return self[:]
        starts = (n * (len(self) - SAMPLE_BLOCK) // (blocks - 1) for n in range(blocks))
        return np.concatenate([self[start : start + SAMPLE_BLOCK] for start in starts])

    def _read(self, start: int, stop: int) -> np.ndarray:
        parts = []
        while start < stop:
            index = bisect_right(self._starts, start) - 1
            first = self._starts[index]
            parts.append(self.spans[index].array()[start - first : stop - first].astype(np.int64))
            start += len(parts[-1])
        return np.concatenate(parts)

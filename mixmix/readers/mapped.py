"""Parts of files seen as one run of tokens, through memory maps."""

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
"""Each map holds a file open, and a corpus may have more than a process is allowed."""


@dataclass(frozen=True)
class Span:
    """`length` numbers in a file, from the byte at `offset`."""

    path: Path
    dtype: str
    offset: int
    length: int
    stamp: tuple[int, int]
    """The file's size and time when it was found."""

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
        """A map of its own, which does not count towards those that are kept open."""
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
    if hasattr(mmap, "MADV_RANDOM"):  # or the system reads megabytes around each row
        mapped.madvise(mmap.MADV_RANDOM)
    return mapped


@dataclass(frozen=True)
class MappedTokens:
    """Spans end to end. A slice of it is an array, and `np.asarray` reads all of it."""

    spans: tuple[Span, ...]

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(span.length for span in self.spans)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, places: int | slice) -> Any:
        chosen = range(len(self))[places]
        if isinstance(chosen, int):
            return self._read(chosen, chosen + 1)[0]
        if not chosen:
            return np.empty(0, np.int64)
        first, last = sorted((chosen[0], chosen[-1]))
        return self._read(first, last + 1)[:: chosen.step]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def sample(self, blocks: int = 256) -> np.ndarray:
        """Evenly spaced blocks, from the first token to the last. All of it if it is that short."""
        if len(self) <= blocks * SAMPLE_BLOCK:
            return self[:]
        starts = (n * (len(self) - SAMPLE_BLOCK) // (blocks - 1) for n in range(blocks))
        return np.concatenate([self[start : start + SAMPLE_BLOCK] for start in starts])

    def _read(self, start: int, stop: int) -> np.ndarray:
        parts = []
        while start < stop:
            place = bisect_right(self._starts, start) - 1
            first = self._starts[place]
            parts.append(self.spans[place].array()[start - first : stop - first].astype(np.int64))
            start += len(parts[-1])
        return np.concatenate(parts)

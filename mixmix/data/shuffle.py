"""Shuffle a group's rows afresh for every pass, on demand and in constant memory."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

ROUNDS = 6
BLOCK = 1024

Indices = NDArray[np.int64]


class Shuffle:
    """Endless shuffled order of a group's rows. Each pass of `size` draws has every row once."""

    def __init__(self, size: int, *seeds: int) -> None:
        self._size = size
        self._key = np.random.SeedSequence(seeds).generate_state(1, np.uint64)
        self._start = 0
        self._block: Indices = np.empty(0, np.int64)

    def __len__(self) -> int:
        return self._size

    def rows(self, start: int, count: int) -> Indices:
        """Return the rows for `count` consecutive draws, beginning with draw number `start`."""
        if not self._start <= start <= self._start + len(self._block) - count:
            self._start = start
            self._block = self._permute(np.arange(start, start + max(8 * count, BLOCK)))
        return self._block[start - self._start :][:count]

    def _permute(self, draws: Indices) -> Indices:
        passes, rows = np.divmod(draws.astype(np.uint64), np.uint64(self._size))
        keys = _scramble(passes ^ self._key)
        half_bits = max(((self._size - 1).bit_length() + 1) // 2, 2)
        # Cycle walking: the Feistel network permutes a range whose size is a power of 4, so
        # reapply it to values beyond the group's size until they land inside.
        outside = np.arange(len(rows))
        while outside.size:
            rows[outside] = _feistel(rows[outside], keys[outside], half_bits)
            outside = outside[rows[outside] >= self._size]
        return rows.astype(np.int64)


def _feistel(values: NDArray, keys: NDArray, half_bits: int) -> NDArray:
    """Permute integers of 2·`half_bits` bits with a keyed Feistel network."""
    mask = (1 << half_bits) - 1
    left, right = values >> half_bits, values & mask
    for round_number in range(ROUNDS):
        left, right = right, left ^ (_scramble(keys + right * ROUNDS + round_number) & mask)
    return (left << half_bits) | right


def _scramble(values: NDArray) -> NDArray:
    """Hash 64-bit integers with the SplitMix64 finaliser."""
    values = (values ^ (values >> 30)) * 0xBF58476D1CE4E5B9
    values = (values ^ (values >> 27)) * 0x94D049BB133111EB
    return values ^ (values >> 31)

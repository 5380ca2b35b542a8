"""Score matrices, read a block at a time so that no step needs a second full copy."""

from __future__ import annotations

import mmap
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mixmix.errors import InputError
from mixmix.mixture.mixture import Vector

BLOCK_VALUES = 2**16  # small enough to stay in a core's cache between two passes
RELEASE_EVERY = 64


def blocks(start: int, stop: int, columns: int) -> Iterator[slice]:
    size = max(BLOCK_VALUES // columns, 1)
    return (slice(row, min(row + size, stop)) for row in range(start, stop, size))


def exponentiate(
    terms: Sequence[NDArray], places: NDArray[np.intp], names: Sequence[str], what: str
) -> tuple[NDArray, Vector]:
    """exp of the summed `terms` with each row scaled to peak at 1, and the log of that scale.

    Row i lands in row `places[i]`. Scaling keeps log-likelihoods near −10,000 exact, and doing
    it once makes every later evaluation two matrix-vector products.
    """
    rows, columns = terms[0].shape
    is_single = terms[0].dtype in (np.float16, np.float32)
    dtype: type[np.floating] = np.float32 if is_single else np.float64
    scaled = np.empty((rows, columns), dtype)
    log_scale = np.empty(rows)
    for number, block in enumerate(blocks(0, rows, columns)):
        # Transposed, because NumPy is slow to reduce along short rows.
        logs = np.array(terms[0][block].T, dtype=dtype, order="C")
        for term in terms[1:]:
            logs += term[block].T
        peak = logs.max(axis=0)
        if not np.isfinite(peak).all():
            row = int(np.isfinite(peak).argmin())
            raise InputError(_describe(logs[:, row], block.start + row, names, what))
        logs -= peak
        np.exp(logs, out=logs)
        scaled[places[block]] = logs.T
        log_scale[places[block]] = peak
        if number % RELEASE_EVERY == 0:
            for term in terms:
                _release_pages(term)
    return scaled, log_scale


def _describe(logs: NDArray, row: int, names: Sequence[str], what: str) -> str:
    if (is_invalid := np.isnan(logs) | np.isposinf(logs)).any():
        column = int(is_invalid.argmax())
        value = "NaN" if np.isnan(logs[column]) else "+inf"
        return f"{what}: row {row} is {value} for group {names[column]!r}. Score it again."
    return f"{what}: row {row} is -inf for every group, so no mixture can explain it. Drop it."


def _release_pages(matrix: NDArray) -> None:
    """Let go of the pages read from a read-only memory map, or they count as memory in use."""
    if isinstance(matrix, np.memmap) and matrix.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        source: object = matrix
        while isinstance(source, np.ndarray):
            source = source.base
        if isinstance(source, mmap.mmap):
            source.madvise(mmap.MADV_DONTNEED)

"""Process score matrices in blocks of rows, so that no step needs a second full copy."""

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
    """Split rows `start` to `stop` into slices of about `BLOCK_VALUES` matrix entries each."""
    size = max(BLOCK_VALUES // columns, 1)
    return (slice(row, min(row + size, stop)) for row in range(start, stop, size))


def exponentiate(
    terms: Sequence[NDArray], places: NDArray[np.intp], names: Sequence[str], what: str
) -> tuple[NDArray, Vector]:
    """Exponentiate the sum of (N, K) log matrices, scaling each row to a maximum of 1.

    Scaling keeps log-likelihoods near −10,000 from underflowing, and exponentiating once makes
    every later evaluation two matrix-vector products. Row i is written to row `places[i]`. `what`
    names the input in error messages.

    Returns:
        The (N, K) scaled matrix, and the (N,) log of the factor that each row was divided by.
    """
    rows, columns = terms[0].shape
    fits_float32 = terms[0].dtype in (np.float16, np.float32)
    dtype: type[np.floating] = np.float32 if fits_float32 else np.float64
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
            raise InputError(_bad_row_message(logs[:, row], block.start + row, names, what))
        logs -= peak
        np.exp(logs, out=logs)
        scaled[places[block]] = logs.T
        log_scale[places[block]] = peak
        if number % RELEASE_EVERY == 0:
            for term in terms:
                _release_pages(term)
    return scaled, log_scale


def _bad_row_message(logs: NDArray, row: int, names: Sequence[str], what: str) -> str:
    if (is_invalid := np.isnan(logs) | np.isposinf(logs)).any():
        column = int(is_invalid.argmax())
        value = "NaN" if np.isnan(logs[column]) else "+inf"
        return f"{what}: row {row} is {value} for group {names[column]!r}. Recompute it."
    return (
        f"{what}: row {row} is -inf for every group, so every mixture gives it probability 0. "
        "Drop that row."
    )


def _release_pages(matrix: NDArray) -> None:
    """Release the pages read from a read-only memory map, which count as memory in use."""
    if isinstance(matrix, np.memmap) and matrix.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        source: object = matrix
        while isinstance(source, np.ndarray):
            source = source.base
        if isinstance(source, mmap.mmap):
            source.madvise(mmap.MADV_DONTNEED)

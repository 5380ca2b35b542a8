"""Cut a long token sequence into fixed-length training examples."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mixmix.data.shuffle import Indices
from mixmix.readers.mapped import MappedTokens

PAD = -100
"""Token id that pads the end of a short sequence. It is excluded from the loss."""


class TokenWindows:
    """Rows of `length` + 1 tokens that overlap by one, so that each token is predicted once."""

    def __init__(self, tokens: NDArray | MappedTokens, length: int) -> None:
        self._tokens, self._length = tokens, length
        if len(tokens) <= length:
            tokens = np.pad(
                tokens[:].astype(np.int64), (0, length + 1 - len(tokens)), constant_values=PAD
            )
        elif isinstance(tokens, MappedTokens) and len(tokens.spans) == 1:
            tokens = tokens.spans[0].array()
        self._starts = range(0, len(tokens) - length, length)
        self._windows = None
        if isinstance(tokens, np.ndarray):
            self._windows = sliding_window_view(tokens, length + 1)[::length]

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, rows: int | Indices) -> Indices:
        if self._windows is not None:
            return self._windows[rows].astype(np.int64)
        starts = (self._starts[row] for row in np.ravel(rows).tolist())
        windows = [self._tokens[start : start + self._length + 1] for start in starts]
        return np.array(windows, np.int64).reshape(*np.shape(rows), self._length + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments, so a spawned worker maps the file instead of copying it."""
        return TokenWindows, (self._tokens, self._length)

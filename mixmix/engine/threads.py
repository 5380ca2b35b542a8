"""How many threads a model gets on a CPU."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

WORK_PER_THREAD = 2**26
"""Tokens in a batch × width². On less, a thread spends its time waiting for the others, and one
that another process has displaced holds up every operation."""

_TORCHS_DEFAULT = torch.get_num_threads()


@contextmanager
def threads_for(tokens: int, width: int) -> Iterator[None]:
    """Use as many threads as the model can keep busy, unless the user has set their number."""
    before = torch.get_num_threads()
    is_set = {"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys() or before != _TORCHS_DEFAULT
    if not is_set:
        torch.set_num_threads(min(max(tokens * width**2 // WORK_PER_THREAD, 1), before))
    try:
        yield
    finally:
        torch.set_num_threads(before)

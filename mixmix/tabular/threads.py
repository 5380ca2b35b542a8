"""Choose the number of XGBoost threads from the size of the table."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

CELLS_PER_THREAD = 2**19
"""Minimum table cells per thread. With fewer, threads gain little and stall on a busy machine."""


@contextmanager
def threads_for(cells: int) -> Iterator[None]:
    """Limit OpenMP threads to what a table of this many cells can keep busy.

    `n_jobs` and OMP_NUM_THREADS override the limit.
    """
    pools = ThreadpoolController().select(user_api="openmp")
    wanted = max(cells // CELLS_PER_THREAD, 1)
    limit = min([wanted, *(pool["num_threads"] for pool in pools.info())])
    with pools.limit(limits=None if "OMP_NUM_THREADS" in os.environ else limit):
        yield

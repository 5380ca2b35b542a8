"""How many threads XGBoost gets for a table."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

CELLS_PER_THREAD = 2**19
"""On fewer, a thread gains little, and one that another process displaces holds up every tree."""


@contextmanager
def threads_for(cells: int) -> Iterator[None]:
    """Use as many threads as the table can keep busy. `n_jobs` and OMP_NUM_THREADS overrule it."""
    pools = ThreadpoolController().select(user_api="openmp")
    wanted = max(cells // CELLS_PER_THREAD, 1)
    limit = min([wanted, *(pool["num_threads"] for pool in pools.info())])
    with pools.limit(limits=None if "OMP_NUM_THREADS" in os.environ else limit):
        yield

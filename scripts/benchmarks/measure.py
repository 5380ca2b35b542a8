"""What the benchmark's rows share. A family is a module with `rows(data) -> Iterator[Row]`."""

from __future__ import annotations

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Row(NamedTuple):
    work: str
    baseline: str
    """What it is measured against, and that figure."""
    ours: str
    outcome: str
    """The ratio of the two."""


def median_seconds(*contenders: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each contender's median time. They take turns, so that a slow spell hits them all."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(repeats):
        for contender, taken in zip(contenders, times, strict=True):
            started = time.perf_counter()
            contender()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken) for taken in times]


def in_new_process(function: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    """What a module-level function returns, and the peak bytes of the process that ran it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def peak_bytes() -> int:
    """This process's peak resident memory. Unlike ru_maxrss, it leaves out the parent's."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _with_peak(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, int]:
    return function(*arguments), peak_bytes()

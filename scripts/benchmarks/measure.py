"""Timing and memory helpers. A benchmark family is a function that yields `Row`s."""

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
    """The baseline's name and its measurement."""
    ours: str
    outcome: str
    """How mixmix compares with the baseline, usually as a ratio."""


def median_seconds(*functions: Callable[[], object], repeats: int = 3) -> list[float]:
    """Return each function's median time. Calls alternate, so machine load affects all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats):
        for function, durations in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            durations.append(time.perf_counter() - started)
    return [statistics.median(durations) for durations in times]


def in_new_process(function: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    """Run a module-level function in a new process. Return its result and peak memory in bytes."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def peak_bytes() -> int:
    """Return this process's peak resident memory. Unlike ru_maxrss, it excludes the parent's."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def _with_peak(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, int]:
    return function(*arguments), peak_bytes()

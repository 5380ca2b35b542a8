"""Run loader workers that survive a signal to the whole job, so their parent can checkpoint."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

STOP_SIGNALS = [
    signal.Signals[name] for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]
"""Ctrl-C, and the signals that a scheduler sends to every process of a job before ending it."""

_KNOWS_SENDER = hasattr(signal, "sigtimedwait")  # macOS and Windows cannot tell who sent a signal


def read_in_workers(dataset: Any, keys: Iterable[Any], workers: int, seed: int) -> Iterator[Any]:
    """Return an iterator of `dataset[key]` for each key in order, prefetched by workers."""
    loader = DataLoader(
        dataset,
        batch_size=None,
        sampler=keys,
        num_workers=workers,
        collate_fn=_unchanged,
        worker_init_fn=_obey_only_parent if _KNOWS_SENDER else None,
        # Seeds the workers without drawing on the model's random numbers.
        generator=torch.Generator().manual_seed(seed),
    )
    if not _KNOWS_SENDER:
        return iter(loader)
    # Workers inherit the mask, so they start protected.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        return iter(loader)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _obey_only_parent(_worker: int) -> None:
    """Make this worker ignore stop signals from anyone but its parent.

    If a worker died, torch would raise an error in the parent in the middle of a step.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # not inherited from a fork server
    threading.Thread(target=_exit_when_told_or_orphaned, daemon=True).start()


def _exit_when_told_or_orphaned() -> None:
    """Exit this worker when its parent sends it a stop signal or dies.

    Ignoring all signals would hang the parent, which signals its workers on exit and then waits.
    """
    parent, forked_by = multiprocessing.parent_process(), os.getppid()
    assert parent is not None
    while os.getppid() == forked_by:
        received = signal.sigtimedwait(STOP_SIGNALS, 0.2)
        if received and received.si_pid == parent.pid:
            break
    os._exit(0)


def _unchanged(batch: Any) -> Any:
    return batch

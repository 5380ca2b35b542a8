"""Loader workers that outlive a signal to the whole job, so that their parent can save."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils.data import DataLoader

STOP_SIGNALS = [
    signal.Signals[name] for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]
"""Ctrl-C, and those that a scheduler sends to every process of a job before it ends the job."""

_KNOWS_SENDER = hasattr(signal, "sigtimedwait")  # macOS and Windows cannot tell who sent a signal


def read_in_workers(dataset: Any, keys: Iterable[Any], workers: int, seed: int) -> Iterator[Any]:
    """`dataset[key]` for each key in turn, read ahead by other processes."""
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
    with _stop_signals_held():  # workers inherit that, and so are safe from their first moment
        return iter(loader)


@contextmanager
def _stop_signals_held() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _obey_only_parent(_worker: int) -> None:
    """torch reports a worker's death by raising in its parent, in the middle of a step."""
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # a fork server hands down no mask
    threading.Thread(target=_exit_when_told_or_orphaned, daemon=True).start()


def _exit_when_told_or_orphaned() -> None:
    """The signals cannot just be ignored: the parent sends one as it exits, and then waits."""
    parent, forked_by = multiprocessing.parent_process(), os.getppid()
    assert parent is not None
    while os.getppid() == forked_by:
        received = signal.sigtimedwait(STOP_SIGNALS, 0.2)
        if received and received.si_pid == parent.pid:
            break
    os._exit(0)


def _unchanged(batch: Any) -> Any:
    return batch

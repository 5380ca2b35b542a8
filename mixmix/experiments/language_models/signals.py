"""Defer Ctrl-C and a scheduler's stop signals until the current work is saved."""

from __future__ import annotations

import signal
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from mixmix.data.ranks import Ranks
from mixmix.data.workers import STOP_SIGNALS


class Stopped(Exception):
    """Raised when a phase has saved a checkpoint and stops early because of a signal."""


class StopSignal:
    def __init__(self) -> None:
        self.number = 0
        """Number of the signal received, or 0 if there has been none."""

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Defer stop signals until the end of the block, and raise KeyboardInterrupt then.

        The ranks synchronise there, and all stop if any had a signal. No rank exits earlier,
        because a launcher would then kill those that are still saving.
        """
        numbers = STOP_SIGNALS if _may_handle_signals() else ()
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            with suppress(Stopped):
                yield
            self.number = max(Ranks.of().gather(self.number)) or self.number
        except RuntimeError:
            if not self.number:  # otherwise another rank has merely stopped first
                raise
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if self.number:
            raise KeyboardInterrupt(self.number)

    def _note(self, number: int, _frame: object) -> None:
        self.number = number


@contextmanager
def forward_signals_to(children: Sequence[subprocess.Popen]) -> Iterator[None]:
    """Forward to `children` every stop signal that this process receives during the block.

    A thread does this, because a signal handler would not run while the main thread is blocked
    waiting for the children.
    """
    if not _may_handle_signals():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def pass_on() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in STOP_SIGNALS:
                    for child in children:
                        child.send_signal(received[0])

    threading.Thread(target=pass_on, daemon=True).start()
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        writer.close()


def _may_handle_signals() -> bool:
    return threading.current_thread() is threading.main_thread()

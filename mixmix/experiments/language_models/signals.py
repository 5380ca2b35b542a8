"""Ctrl-C and a scheduler's signals, put off until the work in hand is saved."""

from __future__ import annotations

import signal
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from mixmix.data.ranks import Ranks
from mixmix.data.workers import STOP_SIGNALS


class Stopped(Exception):
    """A phase has saved its state, and ends early."""


class StopSignal:
    def __init__(self) -> None:
        self.number = 0
        """The signal that has come, or 0."""

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note signals inside. At the end the ranks meet, and all stop if one had a signal.

        None leaves before that, since a launcher would then kill those that are still saving.
        """
        before = self._listen()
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

    def _listen(self) -> dict[int, Any]:
        """Start to note the signals. Returns the handlers that they had."""

        def note(number: int, _frame: object) -> None:
            self.number = number

        if not _may_handle_signals():
            return {}
        return {number: signal.signal(number, note) for number in STOP_SIGNALS}


@contextmanager
def passed_on_to(children: Sequence[subprocess.Popen]) -> Iterator[None]:
    """Send them the signals to stop that this process gets.

    A handler would not do: it runs only once the main thread has stopped waiting for them.
    """
    if not _may_handle_signals():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def pass_on() -> None:
        with reader:
            while received := reader.recv(1):
                for child in children if received[0] in STOP_SIGNALS else ():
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

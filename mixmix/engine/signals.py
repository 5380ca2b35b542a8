"""Ctrl-C and SIGTERM, put off until the work in hand is saved."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn


class StopSignal:
    def __init__(self) -> None:
        self.number = 0
        """The signal that has come, or 0."""

    @contextmanager
    def deferred(self) -> Iterator[None]:
        before = self.listen()
        try:
            yield
        except RuntimeError:
            if not self.number:  # otherwise another rank has merely stopped first
                raise
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if self.number:
            self.now()

    def listen(self) -> dict[int, Any]:
        """Start to note the signals. Returns the handlers that they had."""

        def note(number: int, _frame: object) -> None:
            self.number = number

        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}

    def now(self) -> NoReturn:
        raise KeyboardInterrupt(self.number or signal.SIGTERM)  # another rank may have had it

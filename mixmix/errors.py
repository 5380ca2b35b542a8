"""Define mixmix's errors and warnings, and helpers that word their messages."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from itertools import compress
from typing import Any


class InputError(ValueError):
    """Raised when a user's data or settings are unusable. The message names the cause and fix."""


class CellError(InputError):
    """Raised when a table cell does not match its column's type, such as text among numbers.

    `problem` and `fix` are kept separate so that a command can suggest a different fix.
    """

    def __init__(self, problem: str, fix: str) -> None:
        super().__init__(problem, fix)
        self.problem, self.fix = problem, fix

    def __str__(self) -> str:
        return f"{self.problem} {self.fix}"


class MixmixWarning(UserWarning):
    """Warns of an assumption, a skipped input or a limit. The result is still usable."""


def warn(message: str) -> None:
    """Issue a MixmixWarning, attributed to the caller of the function that warns."""
    warnings.warn(message, MixmixWarning, stacklevel=3)


def first_line(error: Exception) -> str:
    """Return the first line of an error's message, dropping any advice or traceback below it."""
    return str(error).strip().partition("\n")[0]


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a "Did you mean ...?" sentence for `word`, or list `known` if none is close."""
    by_case = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), by_case, n=1):
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"Choose from: {listed(by_case.values(), most=20)}."


def listed(names: Iterable[str], chosen: Any = None, most: int = 6, separator: str = ", ") -> str:
    """Join the first `most` names and count the rest, as in "a, b and 3 more".

    `chosen` is an optional boolean mask that selects which names to include.
    """
    found = list(names if chosen is None else compress(names, chosen))
    rest = f" and {len(found) - most:,} more" if found[most:] else ""
    return separator.join(found[:most]) + rest

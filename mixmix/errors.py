"""What mixmix raises and warns with."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from itertools import compress
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


class CellError(InputError):
    """A cell is not of its column's kind. Commands differ in the fix that they can offer."""

    def __init__(self, problem: str, fix: str) -> None:
        super().__init__(problem, fix)
        self.problem, self.fix = problem, fix

    def __str__(self) -> str:
        return f"{self.problem} {self.fix}"


class MixmixWarning(UserWarning):
    """The result stands, but the user should know how it came about."""


def warn(message: str) -> None:
    warnings.warn(message, MixmixWarning, stacklevel=3)


def first_line(error: Exception) -> str:
    """The cause in another library's error, without the advice or the trace below it."""
    return str(error).strip().partition("\n")[0]


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them."""
    by_case = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), by_case, n=1):
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"Choose from: {listed(by_case.values(), most=20)}."


def listed(names: Iterable[str], chosen: Any = None, most: int = 6, separator: str = ", ") -> str:
    """The first few names and a count of the rest. `chosen` is a mask of those to consider."""
    found = list(names if chosen is None else compress(names, chosen))
    rest = f" and {len(found) - most:,} more" if found[most:] else ""
    return separator.join(found[:most]) + rest

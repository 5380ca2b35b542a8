"""Parse counts and shares that are typed with a suffix, such as 10% or 2B."""

from __future__ import annotations

import math
import re
from contextlib import suppress

from mixmix.errors import InputError

MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9, "t": 1e12}
_MULTIPLES_AND_PERCENT = MULTIPLES | {"%": 0.01}


def number(text: object, where: str) -> float:
    """Parse a finite number such as 0.1, 10%, 2e9 or 2B. `where` names the setting in errors."""
    if parts := re.fullmatch(r"(.*?) ?([%kmbgt]?)", str(text).strip().casefold()):
        with suppress(ValueError):
            if math.isfinite(value := float(parts[1]) * _MULTIPLES_AND_PERCENT[parts[2]]):
                return value
    raise InputError(f"{where}: {text!r} is not a number such as 0.1, 10%, 2e9 or 2B.")


def optional(text: object, where: str, default: float | None = None) -> float | None:
    """Parse `text` with `number`, or return `default` if it is None."""
    return default if text is None else number(text, where)

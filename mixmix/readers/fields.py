"""Looking up a record's fields, and saying what is wrong with them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from mixmix.errors import suggest

MISSING: Any = object()


class BrokenRecordError(Exception):
    """What is wrong with a record and how to fix it. The reader adds the place."""


def look_up(row: dict[str, Any], name: str) -> Any:
    """The field's value, or MISSING. Dots reach into nested fields."""
    if name in row:
        return row[name]
    value: Any = row
    try:
        for key in name.split("."):
            value = parsed(value)[key]
    except (KeyError, TypeError):
        return MISSING
    return value


def parsed(value: Any) -> Any:
    """Tables often keep a value of varying shape as JSON text. Anything else stays as it is."""
    if isinstance(value, str):
        with suppress(ValueError):
            return from_json(value)
    return value


def required(row: dict[str, Any], name: str, setting: str) -> Any:
    if (value := look_up(row, name)) is MISSING:
        hint = suggest(name, _field_names(row)) if row else "The record is empty."
        raise BrokenRecordError(f"no field {name!r}. {hint} Set {setting}")
    return value


def _field_names(row: dict[str, Any]) -> Iterator[str]:
    for key, value in row.items():
        yield from (f"{key}.{inner}" for inner in value) if isinstance(value, dict) else [key]


def wrong(name: str, value: object, wanted: str) -> BrokenRecordError:
    return BrokenRecordError(f"{name!r} is {brief(value)}, not {wanted}. Fix it")


def brief(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value, ensure_ascii=False, default=lambda other: type(other).__name__)[:40]


def as_text(name: str, value: Any) -> str:
    """A part of a prompt or an answer. It may be absent, or a number that lost its quotes."""
    if isinstance(value, list | dict | bytes):
        raise wrong(name, value, "text")
    return "" if value is None or value is MISSING else str(value)


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text.strip())

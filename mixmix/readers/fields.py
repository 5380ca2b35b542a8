"""Look up a record's fields, and word the errors for fields that are missing or invalid."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from mixmix.errors import suggest

MISSING: Any = object()


class BrokenRecordError(Exception):
    """Raised for an invalid record, with the cause and fix. `Reader` adds the file and line."""


def look_up(row: dict[str, Any], name: str) -> Any:
    """Return a field's value, or MISSING. A dotted name like meta.source reads a nested field."""
    if name in row:
        return row[name]
    value: Any = row
    try:
        for key in name.split("."):
            value = parse_if_json(value)[key]
    except (KeyError, TypeError):
        return MISSING
    return value


def parse_if_json(value: Any) -> Any:
    """Parse `value` if it is a string of valid JSON, and otherwise return it unchanged.

    Tables often store values of varying shape as JSON text.
    """
    if isinstance(value, str):
        with suppress(ValueError):
            return from_json(value)
    return value


def require_field(row: dict[str, Any], name: str, setting: str) -> Any:
    """Return a field's value. If it is absent, raise an error that suggests changing `setting`."""
    if (value := look_up(row, name)) is MISSING:
        hint = suggest(name, _field_names(row)) if row else "The record is empty."
        raise BrokenRecordError(f"no field {name!r}. {hint} Set {setting}")
    return value


def _field_names(row: dict[str, Any]) -> Iterator[str]:
    for key, value in row.items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in value)
        else:
            yield key


def wrong_value_error(name: str, value: object, wanted: str) -> BrokenRecordError:
    """Build the error for a field whose value is not of the `wanted` kind."""
    return BrokenRecordError(f"{name!r} is {describe_value(value)}, not {wanted}. Fix it")


def describe_value(value: object) -> str:
    """Describe a value in at most 40 characters, for an error message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value, ensure_ascii=False, default=lambda other: type(other).__name__)[:40]


def as_text(name: str, value: Any) -> str:
    """Convert a field's value to a string, or "" if absent. Reject lists, dicts and bytes."""
    if isinstance(value, list | dict | bytes):
        raise wrong_value_error(name, value, "text")
    return "" if value is None or value is MISSING else str(value)


def join_paragraphs(*texts: str) -> str:
    """Join the texts that are not blank, with an empty line between them."""
    return "\n\n".join(text for text in texts if text.strip())

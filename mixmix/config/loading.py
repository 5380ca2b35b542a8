"""Load a YAML config, apply dotted overrides such as `--a.b VALUE`, and validate the result."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mixmix.config.describe import list_settings
from mixmix.config.section import Section
from mixmix.config.yaml_text import parse_yaml
from mixmix.errors import InputError, suggest
from mixmix.files import check_version, read_text

FORMAT_VERSION = 2
"""Version of the config format. In version 1, giving a stage setting turned on staged search."""
MAX_BYTES = 2**20

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

SectionT = TypeVar("SectionT", bound=Section)


def read_values(path: Path) -> tuple[dict[str, Any], int]:
    """Read a config file. Return its settings, still as strings, and its format version."""
    values = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold `key: value` lines, starting with `track:`.")
    version = values.pop("format_version", "1")
    if str(version) != "1":
        check_version(path, version, FORMAT_VERSION)
    return values, int(version)


def validate(
    schema: type[SectionT], values: dict[str, Any], path: Path, overridden: Collection[str]
) -> SectionT:
    """Validate `values` against `schema` and return the typed settings.

    Raises:
        InputError: if a value is invalid. The message names the flag if its key is in `overridden`,
            and otherwise the file at `path`.
    """
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise InputError(_validation_message(error, schema, path, overridden)) from error


def find_config(path: Path) -> Path:
    """Return `path`, or the shipped config of that name if it is a bare name and not a file."""
    if path.is_file() or len(path.parts) > 1:
        return path
    shipped = sorted(file.name for file in SHIPPED.glob("*.yaml"))
    for name in (path.name, f"{path.name}.yaml"):
        if name in shipped:
            return SHIPPED / name
    raise InputError(
        f"{path} is neither a file in this folder nor a config that ships with mixmix. "
        f"{suggest(path.name, shipped)}"
    )


def parse_overrides(words: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield (dotted key, value) for each `--a.b VALUE` or `--a.b=VALUE` on a command line."""
    remaining = iter(words)
    for word in remaining:
        if not word.startswith("--"):
            raise InputError(f"Expected --KEY VALUE, but got {word!r}. Quote values with spaces.")
        key, equals, inline = word[2:].partition("=")
        text = inline if equals else next(remaining, None)
        if text is None or (not equals and text.startswith("--")):
            raise InputError(f"--{key} needs a value.")
        is_yaml = text == "null" or (text[:1] + text[-1:]) in ("[]", "{}")
        yield key, parse_yaml(text, f"--{key}") if is_yaml else text


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in nested dicts, creating the sections that are missing."""
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(values.get(section), dict):
            values[section] = {}
        values = values[section]
    values[last] = value


def _validation_message(
    error: ValidationError, schema: type[Section], path: Path, overridden: Collection[str]
) -> str:
    """Turn one of pydantic's validation errors into a message. Unknown keys are reported first."""
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    # Pydantic adds the member of a union that it tried, such as `dict[str,float]` or `float`.
    parts = [str(p) for p in problem["loc"] if "[" not in str(p) and p not in ("float", "str")]
    key = ".".join(parts)
    flag = next((o for o in overridden if key and f"{o}.".startswith(f"{key}.")), None)
    place_in_file = f"{path}: {key}" if key else str(path)
    place = f"--{flag}" if flag else place_in_file
    if problem["type"] == "extra_forbidden":
        return f"{place} is not a setting. {_suggest_key(flag or key, schema)}"
    if problem["type"] == "value_error":
        return f"{place}: {problem['msg'].removeprefix('Value error, ')}"
    if problem["type"] == "model_type":
        return f"{place} is a section: set its keys, as in {key}.KEY, not {problem['input']!r}."
    if problem["type"] == "missing":
        return f"{place} must be set."
    return f"{place}: {problem['msg']}, but it is {problem['input']!r}."


def _suggest_key(key: str, schema: type[Section]) -> str:
    keys = [setting.key for setting in list_settings(schema)]
    misplaced = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    return f"Did you mean {misplaced[0]!r}?" if misplaced else suggest(key, keys)

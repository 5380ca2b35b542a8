"""A run's config: the track's settings together with those that its methods bring."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import field_validator

from mixmix.config.earlier import RELEASE, is_saved, keep_flags_working, with_earlier_defaults
from mixmix.config.loading import (
    SHIPPED,
    assign,
    find_config,
    parse_overrides,
    read_values,
    validate,
)
from mixmix.config.section import Section
from mixmix.errors import InputError, suggest
from mixmix.methods import built_in, find_method
from mixmix.runs.config import RunConfig

TRACKS = {"markov": "MarkovConfig", "text": "TextConfig", "tabular": "TabularConfig"}
"""Each is a package here, with that class in its `config` and a `run` function in its `recipe`."""


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """Read a config file, or a shipped one by its bare name, and apply `--a.b VALUE` words."""
    return _load(find_config(Path(name)), dict(parse_overrides(overrides)), as_released=False)


def load_as_released(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig | None:
    """What the same command meant in the earlier release, if it meant anything."""
    path = find_config(Path(name))
    if path.parent == SHIPPED and (SHIPPED / RELEASE / path.name).exists():
        path = SHIPPED / RELEASE / path.name
    try:
        return _load(path, dict(parse_overrides(overrides)), as_released=True)
    except InputError:
        return None


@cache
def schema_of(track: str) -> type[RunConfig]:
    """The track's config class, extended with the settings of each of its methods."""
    base = getattr(import_module(f"mixmix.tracks.{track}.config"), TRACKS[track])
    brought = [m.settings for m in built_in(track).values() if not issubclass(base, m.settings)]

    class KnownMethods(Section):
        @field_validator("methods", check_fields=False)
        @classmethod
        def _check_methods(cls, names: list[str]) -> list[str]:
            return [find_method(track, name).name for name in names]

    return type(base.__name__, (KnownMethods, *reversed(brought), base), {"__module__": __name__})


def _load(path: Path, overrides: Mapping[str, Any], as_released: bool) -> RunConfig:
    values = read_values(path)
    as_released = as_released or is_saved(values)
    if path.parent == SHIPPED:
        keep_flags_working(values, overrides)
    for key, value in overrides.items():
        assign(values, key, value)
    track = values["track"] = str(values.get("track") or "").lower()
    if track not in TRACKS:
        raise InputError(f"{path}: `track` is {track or 'missing'}. {suggest(track, TRACKS)}")
    if as_released:
        values = with_earlier_defaults(schema_of(track), values)
    return validate(schema_of(track), values, path, overrides)

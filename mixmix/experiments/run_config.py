"""A run's config: the track's settings together with those that its methods bring."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from pydantic import field_validator

from mixmix.config.earlier import is_saved, keep_flags_working, with_earlier_defaults
from mixmix.config.loading import (
    SHIPPED,
    assign,
    find_config,
    parse_overrides,
    read_values,
    validate,
)
from mixmix.config.section import Section
from mixmix.errors import InputError, suggest, warn
from mixmix.experiments.methods import built_in, find_method
from mixmix.runs.base_config import RunConfig


class Track(NamedTuple):
    """One kind of experiment. Its parts are named, and imported only when a run needs them."""

    config: str
    """The class of its settings."""
    run: str
    """The function that runs it."""


TRACKS = {
    "markov": Track("markov.markov_config:MarkovConfig", "markov.markov_run:run"),
    "text": Track("text.text_config:TextConfig", "text.text_run:run"),
    "tabular": Track("tables.table_config:TabularConfig", "tables.table_run:run"),
}
_CHOSE_STAGES = {"stages", "evidence", "examples", "step_size"}


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """Read a config file, or a shipped one by its bare name, and apply `--a.b VALUE` words."""
    return _load(find_config(Path(name)), dict(parse_overrides(overrides)))


def load_as_released(name: str | Path, overrides: Sequence[str], release: str) -> RunConfig | None:
    """What the same command meant in an earlier release, if it meant anything."""
    path = find_config(Path(name))
    if path.parent == SHIPPED and (SHIPPED / release / path.name).exists():
        path = SHIPPED / release / path.name
    try:
        return _load(path, dict(parse_overrides(overrides)), release).as_release_0_2_read_it()
    except InputError:
        return None


@cache
def schema_of(track: str) -> type[RunConfig]:
    """The track's config class, extended with the settings of each of its methods."""
    base = resolve_name(f"mixmix.experiments.{TRACKS[track].config}")
    brought = [m.settings for m in built_in(track).values() if not issubclass(base, m.settings)]

    class KnownMethods(Section):
        @field_validator("methods", check_fields=False)
        @classmethod
        def _check_methods(cls, names: list[str]) -> list[str]:
            return [find_method(track, name).name for name in names]

    return type(base.__name__, (KnownMethods, *reversed(brought), base), {"__module__": __name__})


def _load(path: Path, overrides: Mapping[str, Any], release: str | None = None) -> RunConfig:
    values, version = read_values(path)
    release = "0.1" if is_saved(values) else release  # it lacks only what came later
    stages = values.get("mixmax")
    is_tuned_in_file = isinstance(stages, dict) and stages.keys() & _CHOSE_STAGES
    if path.parent == SHIPPED:
        keep_flags_working(values, overrides)
    for key, value in overrides.items():
        assign(values, key, value)
    track = values["track"] = str(values.get("track") or "").lower()
    if track not in TRACKS:
        raise InputError(f"{path}: `track` is {track or 'missing'}. {suggest(track, TRACKS)}")
    if release:
        values = with_earlier_defaults(schema_of(track), values, release)
    config = validate(schema_of(track), values, path, overrides)
    released = config.as_release_0_2_read_it() if version == 1 and is_tuned_in_file else config
    if released != config and not release:
        warn(
            f"{path} changes a setting of the stages, which mixmix 0.2 took to choose them as the "
            "search. So it keeps that search. Say so with `search: stages`, or set `search: law`."
        )
    return released

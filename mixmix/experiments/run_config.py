"""Load a run's config, which combines the settings of its track and of that track's methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from pydantic import field_validator

from mixmix.config.earlier import (
    drop_values_that_conflict_with_flags,
    is_saved,
    with_earlier_defaults,
)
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
    """Import paths for one kind of run. They are strings, so only the track in use is imported."""

    config: str
    """Config class, as "module:name" within `mixmix.experiments`."""
    run: str
    """Function that runs the track, as "module:name" within `mixmix.experiments`."""


TRACKS = {
    "markov": Track("markov.markov_config:MarkovConfig", "markov.markov_run:run"),
    "text": Track("text.text_config:TextConfig", "text.text_run:run"),
    "tabular": Track("tables.table_config:TabularConfig", "tables.table_run:run"),
}
_STAGE_KEYS_IN_0_2 = {"stages", "evidence", "examples", "step_size"}
"""Keys under `mixmax` that, when changed, also selected the search `stages` in release 0.2."""


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """Load a config from a path or a shipped config's name, and apply `--a.b VALUE` overrides."""
    return _load(find_config(Path(name)), dict(parse_overrides(overrides)))


def load_as_released(name: str | Path, overrides: Sequence[str], release: str) -> RunConfig | None:
    """Load a config with an earlier release's defaults. Return None if it is then invalid."""
    path = find_config(Path(name))
    if path.parent == SHIPPED and (SHIPPED / release / path.name).exists():
        path = SHIPPED / release / path.name
    try:
        config = _load(path, dict(parse_overrides(overrides)), release)
        return config if release == "0.3" else config.as_release_0_2_read_it()
    except InputError:
        return None


@cache
def schema_of(track: str) -> type[RunConfig]:
    """Build the track's config class, extended with the settings of each of its methods."""
    base = resolve_name(f"mixmix.experiments.{TRACKS[track].config}")
    methods = built_in(track).values()
    method_settings = [m.settings for m in methods if not issubclass(base, m.settings)]

    class KnownMethods(Section):
        @field_validator("methods", check_fields=False)
        @classmethod
        def _check_methods(cls, names: list[str]) -> list[str]:
            return [find_method(track, name).name for name in names]

    bases: tuple[Any, ...] = (KnownMethods, *reversed(method_settings), base)
    return type(base.__name__, bases, {"__module__": __name__})


def _raise_rate_for_lora(shipped: dict[str, Any]) -> None:
    """Multiply a shipped fine-tuning config's learning rate by ten, as an adapter needs."""
    if (shipped.get("model") or {}).get("checkpoint"):
        shipped["optim"]["learning_rate"] = f"{10 * float(shipped['optim']['learning_rate']):g}"


def _load(path: Path, overrides: Mapping[str, Any], release: str | None = None) -> RunConfig:
    values, version = read_values(path)
    if is_saved(values):
        # A run saves every setting, so any that is missing was added after that run started.
        release = "0.1"
    mixmax = values.get("mixmax")
    sets_stage_keys = isinstance(mixmax, dict) and mixmax.keys() & _STAGE_KEYS_IN_0_2
    if path.parent == SHIPPED:
        drop_values_that_conflict_with_flags(values, overrides)
        if any(key.startswith("model.lora") and overrides[key] for key in overrides):
            _raise_rate_for_lora(values)
    for key, value in overrides.items():
        assign(values, key, value)
    track = values["track"] = str(values.get("track") or "").lower()
    if track not in TRACKS:
        problem = f"{track}, which is not a known track" if track else "missing"
        raise InputError(f"{path}: `track` is {problem}. {suggest(track, TRACKS)}")
    if release:
        values = with_earlier_defaults(schema_of(track), values, release)
    config = validate(schema_of(track), values, path, overrides)
    released = config.as_release_0_2_read_it() if version == 1 and sets_stage_keys else config
    if released != config and not release:
        warn(
            f"{path} changes mixmax.stages, evidence, examples or step_size. In mixmix 0.2 that "
            "also selected the search by stages, so this run uses that search. To choose one "
            "explicitly, set `search: stages` or `search: law` under `mixmax`."
        )
    return released

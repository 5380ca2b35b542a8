"""A run's settings: a YAML file, dotted overrides on top, checked against the track's types."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

from pydantic import BaseModel, Field, ValidationError, field_validator

from mixmix.errors import InputError, suggest
from mixmix.files import check_version, read_text
from mixmix.runs.yaml_text import parse_yaml
from mixmix.settings import Section, UserPath

FORMAT_VERSION = 1
MAX_BYTES = 2**20
TRACKS = {"markov": "MarkovConfig", "text": "TextConfig", "tabular": "TabularConfig"}
"""Each is a package here, with that class in its `config` and a `run` function in its `recipe`."""

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class WandbConfig(Section):
    project: str | None = None
    """Log to this Weights & Biases project. Without one, W&B is not used."""
    entity: str | None = None
    """The team or user that owns the project."""
    mode: Literal["online", "offline"] | None = None
    """By default online if you are logged in, and offline if not."""


class RunConfig(Section):
    """What the configs of all tracks share."""

    METHODS: ClassVar[tuple[str, ...]] = ()

    track: str
    """markov, text or tabular."""
    out: UserPath | None = None
    """The run folder. By default runs/TRACK-ID, where ID follows from the other settings."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds every random choice of the run."""
    methods: list[str] = Field(default=["mixmax", "balanced"], min_length=1)
    """The methods to compare."""
    wandb: WandbConfig = WandbConfig()

    @field_validator("methods", mode="before")
    @classmethod
    def _split_methods(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("methods")
    @classmethod
    def _check_methods(cls, methods: list[str]) -> list[str]:
        for name in methods:
            if name not in cls.METHODS:
                raise ValueError(f"this track has no method {name!r}. {suggest(name, cls.METHODS)}")
        return list(dict.fromkeys(methods))

    def identity(self) -> dict[str, Any]:
        """The settings that decide the results. A run may continue with the others changed."""
        return self.model_dump(mode="json", exclude={"out", "wandb"})


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """Read a config file, or a shipped one by its bare name, and apply `--a.b VALUE` words."""
    path = _find(Path(name))
    values = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold `key: value` lines, starting with `track:`.")
    check_version(path, values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    overridden = [_assign(values, key, value) for key, value in _pairs(overrides)]

    track = values["track"] = str(values.get("track") or "").lower()
    if track not in TRACKS:
        raise InputError(f"{path}: `track` is {track or 'missing'}. {suggest(track, TRACKS)}")
    schema = getattr(import_module(f"mixmix.runs.{track}.config"), TRACKS[track])
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise InputError(_explain(error, schema, path, overridden)) from error


def _find(path: Path) -> Path:
    if path.is_file() or len(path.parts) > 1:
        return path
    shipped = sorted(file.name for file in SHIPPED.glob("*.yaml"))
    for name in (path.name, f"{path.name}.yaml"):
        if name in shipped:
            return SHIPPED / name
    raise InputError(f"{path} is no file here and no shipped config. {suggest(path.name, shipped)}")


def _pairs(words: Sequence[str]) -> Iterator[tuple[str, Any]]:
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


def _assign(values: dict[str, Any], key: str, value: Any) -> str:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(values.get(section), dict):
            values[section] = {}
        values = values[section]
    values[last] = value
    return key


def _explain(
    error: ValidationError, schema: type[BaseModel], path: Path, overridden: Sequence[str]
) -> str:
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    # Pydantic adds the member of a union that it tried, such as `dict[str,float]` or `float`.
    parts = [str(p) for p in problem["loc"] if "[" not in str(p) and p not in ("float", "str")]
    key = ".".join(parts)
    flag = next((o for o in overridden if key and f"{o}.".startswith(f"{key}.")), None)
    place = f"--{flag}" if flag else f"{path}: {key}" if key else str(path)
    if problem["type"] == "extra_forbidden":
        return f"{place} is not a setting. {_nearest_key(flag or key, schema)}"
    if problem["type"] == "value_error":
        return f"{place}: {problem['msg'].removeprefix('Value error, ')}"
    if problem["type"] == "model_type":
        return f"{place} is a section: set its keys, as in {key}.KEY, not {problem['input']!r}."
    if problem["type"] == "missing":
        return f"{place} must be set."
    return f"{place}: {problem['msg']}, but it is {problem['input']!r}."


def _nearest_key(key: str, schema: type[BaseModel]) -> str:
    keys = list(setting_keys(schema))
    misplaced = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
    return f"Did you mean {misplaced[0]!r}?" if misplaced else suggest(key, keys)


def setting_keys(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """The dotted name of every setting."""
    for name, field in schema.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        sections = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)]
        yield from setting_keys(sections[0], f"{prefix}{name}.") if sections else [prefix + name]

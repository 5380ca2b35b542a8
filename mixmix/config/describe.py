"""Listing a config's settings, for --help and for the manual."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import yaml

from mixmix.config.section import Section, section_type


class Setting(NamedTuple):
    key: str
    """The dotted name, such as optim.learning_rate."""
    value: Any
    meaning: str


def list_settings(
    schema: type[Section], values: Mapping[str, Any] | None = None, prefix: str = ""
) -> Iterator[Setting]:
    """Every setting of `schema`, with its entry in the nested `values` if it has one."""
    for name, field in schema.model_fields.items():
        value = (values or {}).get(name)
        if section := section_type(field):
            yield from list_settings(section, value, f"{prefix}{name}.")
        else:
            yield Setting(prefix + name, value, _meaning(schema, name))


def describe(config: Section, keys: Sequence[str] | None = None) -> str:
    """Each setting, or those in `keys`, as a flag with its value and its meaning underneath."""
    settings = {one.key: one for one in list_settings(type(config), config.model_dump(mode="json"))}
    lines = []
    for key in keys or settings:
        _, value, meaning = settings[key]
        lines.append(f"  --{key} {as_yaml(value)}")
        lines += textwrap.wrap(meaning, 96, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)


def as_yaml(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True, width=1000).strip()[1:-1]


def _meaning(schema: type[Section], name: str) -> str:
    """A field that only changes a default has the docstring of the one that it overrides."""
    fields = (getattr(base, "model_fields", {}).get(name) for base in schema.__mro__)
    return next((" ".join(f.description.split()) for f in fields if f and f.description), "")

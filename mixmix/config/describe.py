"""List a config's settings, for --help and for the manual."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import yaml

from mixmix.config.section import Section, section_type


class Setting(NamedTuple):
    key: str
    """Dotted name of the setting, such as optim.learning_rate."""
    value: Any
    meaning: str


def list_settings(
    schema: type[Section], values: Mapping[str, Any] | None = None, prefix: str = ""
) -> Iterator[Setting]:
    """Yield every setting of `schema`, with its value in the nested `values` (None if absent)."""
    for name, field in schema.model_fields.items():
        value = (values or {}).get(name)
        if section := section_type(field):
            yield from list_settings(section, value, f"{prefix}{name}.")
        else:
            yield Setting(prefix + name, value, _field_description(schema, name))


def describe(config: Section, keys: Sequence[str] | None = None) -> str:
    """Format all settings, or only `keys`, as help text: `--key value`, then its description."""
    values = config.model_dump(mode="json")
    settings = {setting.key: setting for setting in list_settings(type(config), values)}
    lines = []
    for key in keys or settings:
        _, value, meaning = settings[key]
        lines.append(f"  --{key} {as_yaml(value)}")
        lines += textwrap.wrap(meaning, 96, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)


def as_yaml(value: Any) -> str:
    """Format a value as one line of YAML."""
    return yaml.safe_dump([value], default_flow_style=True, width=1000).strip()[1:-1]


def _field_description(schema: type[Section], name: str) -> str:
    """Return a field's docstring, or the inherited docstring if the field has none."""
    fields = (getattr(base, "model_fields", {}).get(name) for base in schema.__mro__)
    return next((" ".join(f.description.split()) for f in fields if f and f.description), "")

"""Define `Section`, the base class of every typed group of settings."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator
from pydantic.fields import FieldInfo

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[-+]?\d+(_\d+)*")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Section(BaseModel):
    """Base class for a frozen group of settings. Each field's docstring is its help text.

    Values arrive as the strings that the user typed, and each field's type decides how they are
    converted. So a column named `no` or `2018` stays a string.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _keep_section_defaults(cls, given: Any) -> Any:
        """Merge a partly given nested section with the defaults that this class sets for it."""
        if not isinstance(given, dict):
            return given
        merged = dict(given)
        for key, field in cls.model_fields.items():
            value = {} if given.get(key) is None else given[key]
            if isinstance(field.default, Section) and isinstance(value, dict):
                merged[key] = field.default.model_dump(exclude_unset=True) | value
            elif isinstance(field.default, dict) and key in given:
                merged[key] = value
        return merged


@dataclass(frozen=True)
class Added:
    """Marks a setting that release 0.1 lacked, as in `Annotated[bool, Added(before=False)]`."""

    before: Any
    """Value that reproduces release 0.1's behaviour. Runs started by 0.1 get this value."""
    in_0_2: Any = ...
    """Value that reproduces release 0.2's behaviour, if that differs from the default."""
    in_0_3: Any = ...
    """The same for release 0.3."""

    def value_in(self, release: str) -> Any:
        """Return the value that reproduces a release's behaviour, or `...` if the default does."""
        return {"0.1": self.before, "0.2": self.in_0_2, "0.3": self.in_0_3}[release]


def added_marker(field: FieldInfo) -> Added | None:
    return next((marker for marker in field.metadata if isinstance(marker, Added)), None)


def section_type(field: FieldInfo) -> type[Section] | None:
    """Return the `Section` subclass that a field holds, or None if it is a plain setting."""
    kinds = (field.annotation, *get_args(field.annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None)


def _infer_types(value: Any) -> Any:
    """Convert strings that look like numbers or booleans, in nested dicts and lists too."""
    if isinstance(value, dict):
        return {key: _infer_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_infer_types(item) for item in value]
    if not isinstance(value, str):
        return value
    if _INTEGER.fullmatch(value):
        return int(value)
    if _DECIMAL.fullmatch(value):
        return float(value)
    return _BOOLEANS.get(value.lower(), value)


Arguments = Annotated[dict[str, Any], BeforeValidator(_infer_types)]
"""Keyword arguments for another library. Numbers and booleans are inferred from their text."""

UserPath = Annotated[Path, AfterValidator(Path.expanduser)]
PathOrName = Annotated[str, AfterValidator(lambda text: os.path.expanduser(text))]  # noqa: PTH111
"""A local path, or the name of a repository on the Hugging Face Hub."""

ShareLimits = float | dict[str, float] | None
"""Minimum or maximum weights: one number for all groups, or a number per named group."""

"""What a format is given, and the writing of YAML and Python in which users' names stay text."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import yaml

from mixmix.errors import InputError

DECIMALS = 9


class Entry(NamedTuple):
    domain: str
    path: str | None
    share: float
    max_passes: float
    """How many times the trainer may have to go through the domain."""
    samples: float | None
    """How many of the trainer's samples the run had of it, if that is known."""

    @property
    def place(self) -> str:
        """What the trainer knows the domain by."""
        return self.path or self.domain

    @property
    def number(self) -> str:
        """The share with no exponent, which some parsers take for a word."""
        digits = f"{self.share:.{DECIMALS}f}".rstrip("0")
        return f"{digits}0" if digits.endswith(".") else digits

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.place!r} cannot be written: {reason}. "
            f"Give the domain {self.domain!r} another path with --path DOMAIN=PATH."
        )


class Blend(NamedTuple):
    entries: list[Entry]
    unit: str
    """What the run's weights are shares of."""
    is_packed: bool
    """Whether the trainer draws sequences of one length, and not documents."""
    is_chat: bool
    budget: float | None
    """How many samples the trainer is to draw, if the user has said."""

    @property
    def meaning(self) -> str:
        if self.unit != "tokens":
            return f"Shares of {self.unit}."
        if self.is_packed:
            return "Shares of tokens, for samples packed to one length."
        return "Shares of documents, chosen to give the run's shares of tokens."


class Quoted(str):
    """A user's words. YAML parsers disagree on which bare words are numbers or truth values."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True  # an anchor could clash with one in the config that this is pasted into


_Dumper.add_representer(
    Quoted, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), '"')
)


def yaml_text(value: Any, flow: bool = False) -> str:
    style: dict[str, Any] = {
        "default_flow_style": flow,
        "allow_unicode": True,
        "width": sys.maxsize,
    }
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, **style).rstrip()


def yaml_snippet(settings: dict, *notes: str) -> str:
    return "\n".join([*(f"# {note}" for note in notes), yaml_text(settings)])


def python_snippet(preamble: str, blend: Blend, call: str, **arguments: str | list[str]) -> str:
    """`call` is the start of the last statement, such as `dataset = interleave`."""
    lines = [preamble, "", f"# {blend.meaning}", f"{call}("]
    for name, value in arguments.items():
        if isinstance(value, list):
            lines += [f"    {name}=[", *(f"        {item}," for item in value), "    ],"]
        else:
            lines.append(f"    {name}={value},")
    return "\n".join([*lines, ")"])

"""Define the input to export formats, and write YAML and Python with names safely quoted."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import yaml

from mixmix.errors import InputError

DECIMALS = 9


class Entry(NamedTuple):
    """One domain of an exported mixture."""

    domain: str
    path: str | None
    share: float
    max_passes: float
    """Maximum passes over the domain that the trainer should allow."""
    samples: float
    """Size of the domain in the run, counted in the trainer's samples. 0 if unknown."""
    files: list[str]
    """Files that the run read for the domain, if it recorded them."""

    @property
    def place(self) -> str:
        """Identifier that the trainer uses: the domain's path if given, or else its name."""
        return self.path or self.domain

    @property
    def number(self) -> str:
        """Share in fixed-point notation, since some parsers read 1e-07 as a string."""
        digits = f"{self.share:.{DECIMALS}f}".rstrip("0")
        return f"{digits}0" if digits.endswith(".") else digits

    def refusal(self, reason: str) -> InputError:
        """Build the error for a path or name that this format cannot express."""
        return InputError(
            f"{self.place!r} cannot be written in this format: {reason}. "
            f"Give the domain {self.domain!r} another path with --path DOMAIN=PATH."
        )


class Blend(NamedTuple):
    """A mixture to export, with what a format needs to know about the trainer's samples."""

    entries: list[Entry]
    unit: str
    """Unit that the run's weights are shares of, such as "tokens" or "rows"."""
    is_packed: bool
    """True if the trainer samples fixed-length sequences, and False if whole documents."""
    is_chat: bool
    budget: float | None
    """Number of samples that the trainer will draw, if the user gave a token budget."""

    @property
    def meaning(self) -> str:
        """Sentence for the snippet's comment, saying what the exported numbers are shares of."""
        if self.unit != "tokens":
            return f"Shares of {self.unit}."
        if self.is_packed:
            return "Shares of tokens, for samples packed to one length."
        return "Shares of documents, chosen to give the run's shares of tokens."


class Quoted(str):
    """A string that is always quoted in YAML, so no parser reads it as a number or boolean."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True  # an anchor could clash with one in the config that this is pasted into


_Dumper.add_representer(
    Quoted, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), '"')
)


def yaml_text(value: Any, flow: bool = False) -> str:
    style: dict[str, Any] = {"allow_unicode": True, "width": sys.maxsize, "sort_keys": False}
    return yaml.dump(value, Dumper=_Dumper, default_flow_style=flow, **style).rstrip()


def yaml_snippet(settings: dict, *notes: str) -> str:
    return "\n".join([*(f"# {note}" for note in notes), yaml_text(settings)])


def python_snippet(preamble: str, blend: Blend, call: str, **arguments: str | list[str]) -> str:
    """Write Python source that ends in one call with these keyword arguments.

    `call` is the text before the opening parenthesis, such as `dataset = interleave`.
    """
    lines = [preamble, "", f"# {blend.meaning}", f"{call}("]
    for name, value in arguments.items():
        if isinstance(value, list):
            lines += [f"    {name}=[", *(f"        {item}," for item in value), "    ],"]
        else:
            lines.append(f"    {name}={value},")
    return "\n".join([*lines, ")"])

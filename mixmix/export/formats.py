"""Each trainer's syntax for a mixture. A new trainer is one function and one line in FORMATS."""

from __future__ import annotations

import json
import shlex
import sys
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Literal, NamedTuple

import yaml

from mixmix.errors import InputError, warn

DECIMALS = 9
_LEVANTER_BLOCK = 2048
_HF_LOADERS = {
    ".jsonl": "json",
    ".json": "json",
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".txt": "text",
}


class Entry(NamedTuple):
    domain: str
    path: str | None
    share: float

    @property
    def place(self) -> str:
        """What the trainer knows the domain by."""
        return self.path or self.domain

    @property
    def number(self) -> str:
        """The share with no exponent, which some parsers take for a word."""
        digits = f"{self.share:.{DECIMALS}f}".rstrip("0")
        return f"{digits}0" if digits.endswith(".") else digits


class Format(NamedTuple):
    write: Callable[[list[Entry], str], str]
    """Takes the entries and a sentence that says what the shares are shares of."""
    samples: Literal["documents", "packed"] | None = None
    """What the samples usually are. None if the trainer always mixes packed tokens."""
    takes_zero: bool = False


def _megatron(entries: list[Entry], meaning: str) -> str:
    for entry in entries:
        if " " in entry.place or not entry.place.isprintable() or entry.place.startswith("-"):
            _refuse(entry, "Megatron splits its paths at white space and reads - as a flag")
    return "--data-path " + " ".join(f"{one.number} {shlex.quote(one.place)}" for one in entries)


def _gpt_neox(entries: list[Entry], meaning: str) -> str:
    settings = {
        "train_data_paths": [_Quoted(entry.place) for entry in entries],
        "train_data_weights": [entry.share for entry in entries],
        "weight_by_num_documents": False,  # it would override the weights
    }
    return _yaml(settings, meaning)


def _levanter(entries: list[Entry], meaning: str) -> str:
    if lost := [entry.domain for entry in entries if 0 < entry.share < 1 / _LEVANTER_BLOCK]:
        warn(
            f"Levanter rounds weights down to multiples of 1/{_LEVANTER_BLOCK} and would never "
            f"draw from {', '.join(lost)}. Raise its data.mixture_block_size."
        )
    weights = {_Quoted(entry.place): entry.share for entry in entries}
    return _yaml({"data": {"train_weights": weights}}, meaning)


def _nanotron(entries: list[Entry], meaning: str) -> str:
    dataset = {
        "dataset_folder": [_Quoted(entry.place) for entry in entries],
        "dataset_weights": [entry.share for entry in entries],
    }
    return _yaml({"dataset": dataset}, meaning)


def _doremi(entries: list[Entry], meaning: str) -> str:
    weights = dict(sorted((entry.place, entry.share) for entry in entries))  # its ids are by name
    return json.dumps({"train_domain_weights": weights, "eval_domain_weights": weights}, indent=2)


def _mosaic(entries: list[Entry], meaning: str) -> str:
    streams = {}
    for entry in entries:
        if "${" in entry.place:
            _refuse(entry, "OmegaConf, which reads the streams, takes ${ for a variable")
        where = "remote" if "://" in entry.place else "local"
        streams[_Quoted(entry.domain)] = {where: _Quoted(entry.place), "proportion": entry.share}
    return _yaml({"streams": streams}, meaning)


def _litdata(entries: list[Entry], meaning: str) -> str:
    return _python(
        "from litdata import CombinedStreamingDataset, StreamingDataset",
        meaning,
        "CombinedStreamingDataset",
        datasets=[f"StreamingDataset({entry.place!r})" for entry in entries],
        weights=[entry.number for entry in entries],
        iterate_over_all="False",
    )


def _hf(entries: list[Entry], meaning: str) -> str:
    loads = any(entry.path for entry in entries)
    return _python(
        f"from datasets import interleave_datasets{', load_dataset' if loads else ''}",
        meaning,
        "interleave_datasets",
        datasets=[_hf_dataset(entry) for entry in entries],
        probabilities=[entry.number for entry in entries],
        seed="0",
        stopping_strategy="'all_exhausted'",
    )


def _hf_dataset(entry: Entry) -> str:
    if entry.path is None:  # loading by the domain's name would fetch a stranger's dataset
        return f"sources[{entry.domain!r}]"
    suffixes = reversed(PurePosixPath(entry.path).suffixes[-2:])
    loader = next(filter(None, map(_HF_LOADERS.get, suffixes)), None)
    source = f"{loader!r}, data_files={entry.path!r}" if loader else repr(entry.path)
    whole_files = ", sample_by='document'" if loader == "text" else ""
    return f"load_dataset({source}{whole_files}, split='train', streaming=True)"


FORMATS = {
    "megatron": Format(_megatron),
    "gpt-neox": Format(_gpt_neox),
    "levanter": Format(_levanter, takes_zero=True),
    "nanotron": Format(_nanotron),
    "doremi": Format(_doremi, takes_zero=True),
    "mosaic": Format(_mosaic, samples="packed"),
    "litdata": Format(_litdata, samples="packed"),
    "hf": Format(_hf, samples="documents"),
}


def _refuse(entry: Entry, reason: str) -> None:
    raise InputError(
        f"{entry.place!r} cannot be written: {reason}. "
        f"Give the domain {entry.domain!r} another path with --path DOMAIN=PATH."
    )


class _Quoted(str):
    """A user's words. YAML parsers disagree on which bare words are numbers or truth values."""


class _Dumper(yaml.SafeDumper):
    pass


_Dumper.add_representer(
    _Quoted, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), '"')
)


def _yaml(settings: dict, comment: str) -> str:
    text = yaml.dump(
        settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize
    )
    return f"# {comment}\n{text.rstrip()}"


def _python(imports: str, comment: str, function: str, **arguments: str | list[str]) -> str:
    lines = [imports, "", f"# {comment}", f"dataset = {function}("]
    for name, value in arguments.items():
        if isinstance(value, list):
            lines += [f"    {name}=[", *(f"        {item}," for item in value), "    ],"]
        else:
            lines.append(f"    {name}={value},")
    return "\n".join([*lines, ")"])

"""Parse counts, shares and mixtures from command-line words, small files and olmix configs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mixmix.config.amounts import number, optional
from mixmix.config.yaml_text import parse_yaml
from mixmix.errors import InputError
from mixmix.files import read_text
from mixmix.logs.log_options import flag_hints, match_pattern, require_matches
from mixmix.readers.tables.options import ReadOptions
from mixmix.readers.tables.table import Table
from mixmix.runs.weights import read_weights, without_affix

_COUNT = r"(?i)[^\w]?[\d\W]*\d(e[-+]?\d+)?\W*[kmbgt]?"


def by_name(words: Sequence[str], names: Sequence[str], flag: str) -> dict[str, float]:
    """Parse words of the form PATTERN=NUMBER into a value for each of `names` that matches.

    A bare NUMBER applies to all names that no pattern matches.
    """
    values: dict[str, float] = {}
    for word in sorted(words, key=lambda word: "=" in word):
        pattern, _, text = word.rpartition("=")
        if not match_pattern(pattern, names):
            pattern = without_affix(pattern)  # a domain may be named as its column is
        values |= dict.fromkeys(require_matches([pattern or "*"], names, flag), number(text, flag))
    return values


def named_numbers(words: Sequence[str], flag: str, options: ReadOptions) -> dict[str, float]:
    """Read a mapping of names to numbers from command-line words.

    Each word is NAME=NUMBER, a run's folder or weights.json, a JSON or YAML mapping, or a
    two-column table.
    """
    values: dict[str, float] = {}
    for word in words:
        path = Path(word)
        if "=" in word and not path.exists():
            pairs = word.split(",") if word.count("=") > 1 else [word]
            for pair in pairs:
                name, _, text = pair.rpartition("=")
                values[name.strip()] = number(text, flag)
        elif path.is_dir() or path.name == "weights.json":
            values |= read_weights(path).weights
        elif path.suffix.lower() in (".json", ".yaml", ".yml"):
            values |= _numbers(_read_mapping(path), str(path))
        elif path.exists():
            values |= _read_two_columns(path, options)
        else:
            raise InputError(f"{flag}: {word!r} is neither NAME=NUMBER nor a file.")
    return values


def mixture_from(
    words: list[str], flag: str, options: ReadOptions
) -> str | dict[str, float] | None:
    """Parse a mixture flag: "balanced", "natural" or weights by name. Return None if unset."""
    if words in (["balanced"], ["natural"]):
        return words[0]
    return named_numbers(words, flag, options) or None


def _read_two_columns(path: Path, options: ReadOptions) -> dict[str, float]:
    """Read names from a table's first text column, and numbers from its only numeric column."""
    with flag_hints():
        table = Table(path, options)
        filled = {name: table.text(name, missing=()).dropna() for name in table.columns}
        numeric = [name for name, text in filled.items() if text.str.fullmatch(_COUNT).mean() > 0.5]
        others = [name for name in filled if name not in numeric]
        if len(numeric) == len(filled) == 2:  # the domains are numbered
            others = [numeric.pop(0)]
        if len(numeric) != 1 or not others:
            raise InputError(f"{path} needs a column of domain names and one column of numbers.")
        names, texts = (table.text(column, missing=()) for column in (others[0], numeric[0]))
        if (is_incomplete := names.isna() | texts.isna()).any():
            line = is_incomplete.idxmax()
            raise InputError(f"{path}, line {line}: a domain needs both a name and a number.")
        if not names.is_unique:
            raise InputError(
                f"{path} lists {names[names.duplicated()].iloc[0]!r} twice. Keep one row."
            )
        has_multiples = texts.str.contains(r"(?i)\d ?[kmbgt]$").any()
        values = texts if has_multiples else table.numbers(numeric[0])
    return _numbers(dict(zip(names, values, strict=True)), str(path))


@dataclass(frozen=True)
class OlmixConfig:
    """Settings read from an olmix fit config. Command-line flags override them."""

    prior: dict[str, float] = field(default_factory=dict)
    tokens: dict[str, float] = field(default_factory=dict)
    budget: float | None = None
    max_passes: float | None = None
    pull: float = 0.0
    dropped: list[str] = field(default_factory=list)
    importance: dict[str, float] = field(default_factory=dict)


def read_olmix(path: Path | None) -> OlmixConfig:
    """Read an olmix fit config, or return empty defaults if `path` is None."""
    if path is None:
        return OlmixConfig()
    content = _read_mapping(path)

    def at(key: str) -> Any:
        value: Any = content
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def number_at(key: str) -> float | None:
        return optional(at(key), f"{path}: {key}")

    def numbers_at(key: str) -> dict[str, float]:
        return _numbers(at(key) or {}, f"{path}: {key}")

    if not at("priors.relative_sizes"):
        raise InputError(f"{path} has no priors.relative_sizes, so it is not an olmix fit config.")
    is_limited = str(at("constraints.enabled")).lower() == "true"
    dropped = at("filtering.drop_metrics")
    return OlmixConfig(
        prior=numbers_at("priors.relative_sizes"),
        tokens=numbers_at("priors.token_counts"),
        budget=number_at("constraints.target_tokens") if is_limited else None,
        max_passes=number_at("constraints.repetition_factor") if is_limited else None,
        pull=number_at("proposer.kl_reg") or number_at("kl_reg") or 0.0,
        dropped=[str(name) for name in dropped] if isinstance(dropped, list) else [],
        importance=numbers_at("filtering.obj_weights"),
    )


def _read_mapping(path: Path) -> Any:
    """Parse a small JSON or YAML file."""
    text = read_text(path, max_bytes=2**20)
    with suppress(ValueError, RecursionError):  # YAML's parser has the better messages
        return json.loads(text)
    return parse_yaml(text, str(path))


def _numbers(mapping: Any, where: str) -> dict[str, float]:
    if not isinstance(mapping, dict):
        raise InputError(f"{where} must map each name to a number.")
    return {str(name): number(value, f"{where}: {name}") for name, value in mapping.items()}

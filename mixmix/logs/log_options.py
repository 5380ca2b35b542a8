"""Hold the flags that say how to read run logs, and match column names against patterns."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase

from mixmix.errors import CellError, InputError, suggest
from mixmix.readers.tables.expected import normalise_column_name
from mixmix.readers.tables.options import ReadFlags, ReadOptions


@dataclass(frozen=True)
class Layout:
    """Flags of `mixmix fit` that say how to read the tables."""

    options: ReadOptions = field(default_factory=ReadFlags)
    id: str | None = None
    domains: Sequence[str] = ()
    ignore: Sequence[str] = ()
    where: Sequence[str] = ()
    size_column: str | None = None
    length_column: str | None = None
    metric_column: str | None = None

    def ignores(self, name: str) -> bool:
        """Return True if --ignore matches this column name."""
        patterns = (*self.ignore, *split_commas(self.ignore))
        return any(match_pattern(pattern, [name]) for pattern in patterns)

    def names_runs(self, name: str) -> bool:
        """Return True if --id gives this column name."""
        return normalise_column_name(name) == normalise_column_name(self.id or "")


def layout_of(flags: Namespace) -> Layout:
    names = (one.name for one in fields(Layout) if one.name != "options")
    return Layout(ReadFlags.of(flags), **{name: getattr(flags, name) for name in names})


@contextmanager
def flag_hints() -> Iterator[None]:
    """Re-raise a `CellError` as an `InputError` that suggests the --ignore flag."""
    try:
        yield
    except CellError as error:
        raise InputError(
            f"{error.problem} Fix the cell, or leave its column out with --ignore."
        ) from error


def require_matches(patterns: Sequence[str], names: Sequence[str], flag: str) -> list[str]:
    """Return the `names` that match any of the patterns, such as mmlu_*, in their original order.

    Raises:
        InputError: if a pattern matches nothing. The message names `flag`.
    """
    found: set[str] = set()
    for pattern in patterns:
        matches = match_pattern(pattern, names)
        if not matches and "," in pattern:
            matches = require_matches(split_commas([pattern]), names, flag)
        if not matches:
            raise InputError(f"{flag}: nothing is named {pattern!r}. {suggest(pattern, names)}")
        found.update(matches)
    return [name for name in names if name in found]


def match_pattern(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the name equal to `pattern`, or else all that match it as a case-insensitive glob."""
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]


def split_commas(words: Sequence[str]) -> list[str]:
    """Split comma-separated command-line words into a flat list of names."""
    return [part.strip() for word in words for part in word.split(",") if part.strip()]

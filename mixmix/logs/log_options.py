"""What the user said about the tables."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase

from mixmix.errors import CellError, InputError, suggest
from mixmix.readers.tables.options import ReadFlags, ReadOptions


@dataclass(frozen=True)
class Layout:
    """The flags of `mixmix fit` that say how to read the tables."""

    options: ReadOptions = field(default_factory=ReadFlags)
    id: str | None = None
    domains: Sequence[str] = ()
    ignore: Sequence[str] = ()
    where: Sequence[str] = ()
    size_column: str | None = None
    length_column: str | None = None
    metric_column: str | None = None

    def ignores(self, name: str) -> bool:
        patterns = (*self.ignore, *typed_names(self.ignore))
        return any(fitting(pattern, [name]) for pattern in patterns)


def layout_of(flags: Namespace) -> Layout:
    names = (one.name for one in fields(Layout) if one.name != "options")
    return Layout(ReadFlags.of(flags), **{name: getattr(flags, name) for name in names})


@contextmanager
def as_flags() -> Iterator[None]:
    """Make the table reader's errors name flags."""
    try:
        yield
    except CellError as error:
        raise InputError(f"{error.problem} Fix the cell, or --ignore its column.") from error


def matching(patterns: Sequence[str], names: Sequence[str], flag: str) -> list[str]:
    """The names that are given, or that fit a pattern such as mmlu_*, in any letter case."""
    found: set[str] = set()
    for pattern in patterns:
        fits = fitting(pattern, names)
        if not fits and "," in pattern:
            fits = matching(typed_names([pattern]), names, flag)
        if not fits:
            raise InputError(f"{flag}: nothing is named {pattern!r}. {suggest(pattern, names)}")
        found.update(fits)
    return [name for name in names if name in found]


def fitting(pattern: str, names: Sequence[str]) -> list[str]:
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]


def typed_names(words: Sequence[str]) -> list[str]:
    """The words, with those that list several names between commas taken apart."""
    return [part.strip() for word in words for part in word.split(",") if part.strip()]

"""Build a small demo corpus from files that ship with Python and mixmix's dependencies."""

from __future__ import annotations

import inspect
import re
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from mixmix.readers.records import Reader, Record

# A fixed list, so that installing something else does not change the corpus.
_PACKAGES = (
    *("datasets", "jinja2", "lightning", "matplotlib", "numpy", "pandas", "pyarrow", "pydantic"),
    *("rich", "scikit-learn", "scipy", "torch", "torchmetrics", "transformers", "wandb"),
)
_DOMAIN_CHARACTERS = 2_000_000
_SECTION_CHARACTERS = {1: 16_000, 2: 2000}
"""Maximum characters per document, by reader version. Long files are cut up because a held-out
split of a few dozen documents can differ from the rest by more than any mixture gains."""


@dataclass(frozen=True)
class InstalledText:
    """Source for one built-in domain. The name of `documents` is part of the cache key."""

    documents: Callable[[], Iterable[str]]
    reader_version: int

    def records(self, reader: Reader) -> Iterator[Record]:
        """Yield distinct sections of the files, up to about two million characters in all."""
        seen: set[str] = set()
        remaining, limit = _DOMAIN_CHARACTERS, _SECTION_CHARACTERS[min(self.reader_version, 2)]
        sections = re.compile(rf".{{1,{limit}}}(?:\n\n|\Z)|.{{1,{limit}}}", re.DOTALL).findall
        for text in (section for file in self.documents() for section in sections(file)):
            if remaining <= 0:
                return
            if text not in seen:
                seen.add(text)
                remaining -= len(text)
                yield reader.record({"text": text}, self.documents.__name__)

    def stamp(self) -> object:
        versions = [metadata.version(name) for name in _PACKAGES]
        stamp = self.documents.__name__, sys.version, versions
        return stamp if self.reader_version == 1 else (*stamp, min(self.reader_version, 3))

    digest = stamp


def _read(paths: Iterable[Path]) -> Iterator[str]:
    return (path.read_text(encoding="utf-8", errors="replace") for path in sorted(paths))


def _folder(package: str, inside: str) -> Path:
    return Path(str(metadata.distribution(package).locate_file(inside)))


def _python() -> Iterator[str]:
    return _read(Path(sysconfig.get_path("stdlib")).glob("*.py"))


def _cpp() -> Iterator[str]:
    for header in _read(_folder("pyarrow", "pyarrow/include/arrow").rglob("*.h")):
        yield header.partition("#pragma once")[2].lstrip()  # drops the repeated licence text


def _documentation() -> Iterator[str]:
    from pydoc_data.topics import topics

    yield from (topics[name] for name in sorted(topics))
    yield from _read(_folder("scikit-learn", "sklearn/datasets/descr").glob("*.rst"))
    yield from (str(metadata.metadata(name).json.get("description", "")) for name in _PACKAGES)
    for module in _read(_folder("numpy", "numpy/lib").glob("*.py")):
        docstrings = re.findall(r'"""(.*?)"""', module, re.DOTALL)
        yield from (inspect.cleandoc(text) for text in docstrings if len(text) > 1000)


def _licences() -> Iterator[str]:
    for name in _PACKAGES:
        listed = metadata.files(name) or []
        files = [file for file in listed if re.match("LICEN[CS]E|NOTICE|COPYING", file.name)]
        yield from _read(Path(file.locate()) for file in files)


BUILTIN_DOMAINS = {
    "cpp": _cpp,
    "documentation": _documentation,
    "licences": _licences,
    "python": _python,
}

"""A small real corpus, made of files that come with Python and with mixmix's dependencies."""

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
_SECTION_CHARACTERS = {1: 16_000, 2: 2000, 3: 2000}
"""By the reader's version. A long file becomes several documents, since a held-out split of a few
dozen can be harder or easier than the rest by more than any weights gain."""


@dataclass(frozen=True)
class InstalledText:
    documents: Callable[[], Iterable[str]]
    reader_version: int

    def records(self, reader: Reader) -> Iterator[Record]:
        seen: set[str] = set()
        room, most = _DOMAIN_CHARACTERS, _SECTION_CHARACTERS[self.reader_version]
        sections = re.compile(rf".{{1,{most}}}(?:\n\n|\Z)|.{{1,{most}}}", re.DOTALL).findall
        for text in (section for file in self.documents() for section in sections(file)):
            if room <= 0:
                return
            if text not in seen:
                seen.add(text)
                room -= len(text)
                yield None, text

    def stamp(self) -> object:
        versions = [metadata.version(name) for name in _PACKAGES]
        stamp = self.documents.__name__, sys.version, versions
        return stamp if self.reader_version == 1 else (*stamp, self.reader_version)

    digest = stamp


def _read(paths: Iterable[Path]) -> Iterator[str]:
    return (path.read_text(encoding="utf-8", errors="replace") for path in sorted(paths))


def _folder(package: str, inside: str) -> Path:
    return Path(str(metadata.distribution(package).locate_file(inside)))


def _python() -> Iterator[str]:
    return _read(Path(sysconfig.get_path("stdlib")).glob("*.py"))


def _cpp() -> Iterator[str]:
    for header in _read(_folder("pyarrow", "pyarrow/include/arrow").rglob("*.h")):
        yield header.partition("#pragma once")[2].lstrip()  # above it is the same licence each time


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

"""Finding a corpus's files and telling which domain each belongs to."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mixmix.data.corpus.builtin import BUILTIN_DOMAINS
from mixmix.data.corpus.config import CorpusConfig
from mixmix.data.corpus.sources import HUB_PREFIX, File, HubDataset, Source
from mixmix.errors import InputError
from mixmix.files import read_text
from mixmix.reading.compression import DAMAGE, open_text, without_compression
from mixmix.reading.finding import entries, expand, format_suffix, is_paperwork

_FORMATS = {
    **dict.fromkeys([".jsonl", ".ndjson", ".json"], "json"),
    **dict.fromkeys([".parquet", ".arrow", ".feather"], "table"),
    **dict.fromkeys([".txt", ".text", ".md", ".rst"], "text"),
}
_NOT_PLAIN_TEXT = {".csv", ".tsv", ".xlsx", ".docx", ".pdf", ".zip", ".tar", ".tgz"}
_READABLE = "JSON Lines, Parquet, Arrow or text"


@dataclass
class Layout:
    sources: dict[str | None, list[Source]] = field(default_factory=dict)
    """Each domain's sources in reading order, or under None those whose records name theirs."""
    passed_over: list[Path] = field(default_factory=list)
    """Files that were not read and that the user may have meant to be."""


def find_layout(config: CorpusConfig) -> Layout:
    finder = _Finder(config.text_field)
    if config.domains and not config.domain_field:
        found = {
            name: [source for place in places for source in finder.all_at(place, config.path)]
            for name, places in config.domains.items()
        }
    elif config.path is None:
        found = {name: [source] for name, source in BUILTIN_DOMAINS.items()}
    elif config.domain_field:
        sources = finder.all_at(config.path)
        if text := [one for one in sources if isinstance(one, File) and one.format == "text"]:
            raise InputError(f"{text[0]} is plain text and has no fields. Unset data.domain_field.")
        return Layout({None: sources}, finder.passed_over)
    else:
        found = finder.by_name(config.path)
    return Layout({name: found[name] for name in sorted(found)}, finder.passed_over)


@dataclass
class _Finder:
    text_field: str
    passed_over: list[Path] = field(default_factory=list)

    def all_at(self, place: str, root: str | None = None) -> list[Source]:
        """The sources of one domain."""
        if place.startswith(HUB_PREFIX):
            return [HubDataset(place)]
        files: list[Source] = [
            file for path in _must_find(place, root) for file in self._files(path)
        ]
        if not files:
            raise self._nothing_at(place)
        return files

    def by_name(self, place: str) -> dict[str, list[Source]]:
        """A domain for each file and folder that `place` holds or matches."""
        if place.startswith(HUB_PREFIX):
            return {HubDataset(place).name: [HubDataset(place)]}
        paths = _must_find(place, None)
        listed = len(paths) == 1 and paths[0].is_dir() and not _saved_shards(paths[0])
        found: dict[str, list[Source]] = {}
        for path in entries(paths[0]) if listed else paths:
            if files := self._files(path, chosen=not listed):
                found.setdefault(_domain_name(path), []).extend(files)
            elif path.is_dir():
                self.passed_over.append(path)
        if not found:
            raise self._nothing_at(place)
        return found

    def _nothing_at(self, place: str) -> InputError:
        message = f"{place} holds no {_READABLE} files."
        if self.passed_over:
            message += (
                f" It has {self.passed_over[0]}. A .json file must hold one object with the field "
                f"{self.text_field!r} (data.text_field) on each line. To read other kinds of file "
                "as text, give a pattern such as src/**/*.py in data.domains."
            )
        return InputError(message)

    def _files(self, path: Path, chosen: bool = True) -> list[File]:
        """The files to read at `path`. One that the user chose is read whatever its suffix."""
        if not path.is_dir():
            if not chosen:
                return list(self._recognise(path))
            if format_suffix(path) in _NOT_PLAIN_TEXT:
                raise InputError(f"{path} is not {_READABLE}. Convert it to one of those.")
            return [File(path, _FORMATS.get(format_suffix(path), "text"))]
        files = [file for found in _walk(path) for file in self._recognise(found)]
        if all(file.format == "text" for file in files):
            return files
        # Text files among shards are notes about them.
        self.passed_over += [file.path for file in files if file.format == "text"]
        return [file for file in files if file.format != "text"]

    def _recognise(self, path: Path) -> Iterator[File]:
        kind = _FORMATS.get(format_suffix(path))
        if is_paperwork(path):
            return
        if kind and (path.suffix.lower() != ".json" or self._has_records(path)):
            yield File(path, kind)
        else:
            self.passed_over.append(path)

    def _has_records(self, path: Path) -> bool:
        """Tells JSON Lines saved as .json from the manifests and statistics beside them."""
        try:
            with open_text(path) as file:
                lines = file.read(2**16).split("\n")
        except DAMAGE:
            return True  # reading it will say what is wrong
        keys = f'"{self.text_field}"', f'"{self.text_field.partition(".")[0]}"'
        return any(line.lstrip().startswith("{") and key in line for line in lines for key in keys)


def _must_find(place: str, root: str | None) -> list[Path]:
    paths, path = expand(place, root), Path(root or "").expanduser() / Path(place).expanduser()
    if not paths:
        on_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+", str(path)) and not path.parent.exists()
        hint = f"For a dataset on the Hub, write hf:{path}." if on_hub else "Check the path."
        raise InputError(f"{path}: no such file or folder. {hint}")
    return paths


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back up the tree
        return
    for path in _saved_shards(folder) or entries(folder):
        yield from _walk(path, above | {folder.resolve()}) if path.is_dir() else [path]


def _saved_shards(folder: Path) -> list[Path]:
    """The shards of a dataset from `save_to_disk`, whose folder may also hold cached copies."""
    try:
        state = json.loads(read_text(folder / "state.json", max_bytes=2**24))
        return [folder / shard["filename"] for shard in state["_data_files"]]
    except (KeyError, TypeError, ValueError):
        return []


def _domain_name(path: Path) -> str:
    if path.is_dir():
        name = Path(os.path.abspath(path)).name  # noqa: PTH100 (resolve would follow links)
    else:
        name = re.sub(r"(?<=.)[-_.]\d+-of-\d+.*", "", without_compression(path).stem)
    # macOS stores accents apart from their letters, and Linux lets a name be any bytes.
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))

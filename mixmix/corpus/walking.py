"""List the files at a path or pattern, and record the reason for each one that is skipped."""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import xxhash

from mixmix.corpus.file_kinds import Recogniser, Unread, as_companion, holds_records
from mixmix.corpus.sources import File
from mixmix.errors import InputError
from mixmix.files import as_path, read_text, real_path
from mixmix.readers.compression import without_compression
from mixmix.readers.finding import entries, exists, expand, joined
from mixmix.readers.records import Reader
from mixmix.readers.token_files import index_of

_COMPARED_RECORDS = 8
"""Number of leading records, or blocks of a text file, compared to detect a duplicate file."""


class Found(NamedTuple):
    file: File
    match: Path
    """File or folder, named or matched by a pattern, under which the file was found."""


@dataclass
class Walker:
    """Directory walker that records in `unread` why each skipped path was skipped."""

    reader_version: int
    unread: dict[Path, Unread] = field(default_factory=dict)

    def matches(self, place: str, root: str | None = None) -> list[Path]:
        """Return the paths that a path or pattern refers to. Raise if there are none."""
        paths = expand(place, root)
        path = joined(place, root)
        if not paths and (prefixed := expand(f"{place}.bin", root)):  # Megatron's .bin/.idx prefix
            paths = [one for one in prefixed if index_of(one).exists()]
        if not paths:
            on_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+", str(path)) and not path.parent.exists()
            hint = f"For a dataset on the Hub, write hf:{path}." if on_hub else "Check the path."
            raise InputError(f"{path}: no such file or folder. {hint}")
        if self.reader_version == 1:
            return paths
        if len(paths) == 1 and paths[0].suffix == ".idx" and paths[0].with_suffix(".bin").exists():
            return [paths[0].with_suffix(".bin")]
        return [_snapshot(paths[0]) or paths[0]] if len(paths) == 1 else paths

    def children(self, folder: Path) -> list[Path]:
        """Return the entries of `folder` that may hold data, and mark the others as skipped."""
        if kept := saved_shards(folder):
            reason = "is not a shard of the saved dataset"
        elif self.reader_version > 1 and (snapshot := _snapshot(folder)):
            kept, reason = [snapshot], "is not in the main revision of the Hub's cache"
        else:
            kept, reason = entries(folder), "is hidden"
        for other in set(folder.iterdir()).difference(kept, [kept[0].parent] if kept else []):
            self.unread[other] = Unread(reason, is_expected=True)
        return kept

    def files(self, match: Path, recogniser: Recogniser, chosen: bool = True) -> list[Found]:
        """Return the readable files at or below `match`.

        If `chosen` is true and `match` is a file, it is read whatever its suffix.
        """
        found = []
        for path in self._walk(match) if match.is_dir() else [match]:
            folders = path.relative_to(match.parent).parts[:-1]
            what = recogniser.recognise(path, folders, chosen and path == match)
            if isinstance(what, Unread):
                self.unread[path] = what
            else:
                found.append(Found(what, match))
        return found

    def without_notes(self, found: list[Found]) -> list[Found]:
        """Drop text files that lie among a domain's shards, as they are notes and not data."""
        with_records = {one.match for one in found if one.file.format != "text"}
        notes = {f.file.path for f in found if f.file.format == "text" and f.match in with_records}
        for path in notes:
            self.unread[path] = Unread("is plain text among data shards, so probably a note")
        return [one for one in found if one.file.path not in notes]

    def without_copies(self, found: list[Found], reader: Reader) -> list[Found]:
        """Drop files that are reached twice, or that copy a nearby file in another format."""
        if self.reader_version == 1:
            return found
        kept: dict[str, Found] = {}
        by_stem: dict[Path, list[File]] = {}
        for one in found:
            path = one.file.path
            first = kept.setdefault(real_path(path), one)
            if first is one and one.file.format != "tokens":
                by_stem.setdefault(without_compression(path).with_suffix(""), []).append(one.file)
            elif first.file.path != path:
                self.unread[path] = Unread(f"is the same file as {first.file}")
        copies = {}
        for files in (files for files in by_stem.values() if len(files) > 1):
            by_start: dict[object, File] = {}
            # Keep the largest: an unpacked file that is smaller than its archive is incomplete.
            for file in sorted(files, key=lambda file: -file.stamp()[1]):
                twin = by_start.setdefault(_first_records_key(file, reader), file)
                if twin is not file:
                    copies[file.path] = Unread(f"looks like a copy of {twin.path.name}")
        self.unread |= copies
        return [one for one in kept.values() if one.file.path not in copies]

    def note_unlisted(self, root: Path, named: set[Path], matched: set[Path]) -> None:
        """Mark as skipped everything under `root` that no given path or pattern selects."""
        places = named | matched
        above: set[Path] = set()
        for path in places:
            if path.is_relative_to(root) and ".." not in path.relative_to(root).parts:
                above.update(folder for folder in path.parents if folder.is_relative_to(root))
        # A pattern that matches only some shards of a source is probably a mistake.
        families = {_shard_family(path, root) for path in matched}
        for folder in (one for one in above if places.isdisjoint([one, *one.parents])):
            for path in set(self.children(folder)) - places - above:
                unread = as_companion(path) or Unread("is not listed", is_expected=True)
                if holds_records(path) and _shard_family(path, root) in families:
                    unread = Unread("is not matched by the pattern, but files beside it are")
                self.unread.setdefault(path, unread)

    def _walk(self, folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
        if (real := folder.resolve()) in above:
            reason = "is a link to one of its own parent folders"
            self.unread[folder] = Unread(reason, is_expected=True)
            return
        for path in self.children(folder):
            yield from self._walk(path, above | {real}) if path.is_dir() else [path]


def is_pattern(place: str | Path) -> bool:
    return glob.has_magic(str(place)) and not exists(as_path(str(place)))


def fixed_part(pattern: Path) -> Path:
    """Return the leading folders of a glob pattern, up to its first wildcard."""
    return next((one for one in pattern.parents if not glob.has_magic(str(one))), pattern)


def saved_shards(folder: Path) -> list[Path]:
    """Return the shards of a `save_to_disk` dataset, or [] if `folder` is not one.

    They are taken from state.json, because the folder may also hold cached copies.
    """
    try:
        state = json.loads(read_text(folder / "state.json", max_bytes=2**24))
        return [folder / shard["filename"] for shard in state["_data_files"]]
    except (KeyError, TypeError, ValueError):
        return []


def _snapshot(path: Path) -> Path | None:
    """Return the main revision's folder if `path` is a dataset in the Hub's cache, else None."""
    if not ((path / "snapshots").is_dir() and (path / "blobs").is_dir()):
        return None
    revisions = entries(path / "snapshots")
    if (main := path / "refs" / "main").is_file():
        revisions = [one for one in revisions if one.name == read_text(main, 2**10).strip()]
    if len(revisions) != 1:
        raise InputError(
            f"{path} has no main revision. Give the path of one of the folders in its snapshots "
            "folder."
        )
    return revisions[0]


def _shard_family(path: Path, root: Path) -> tuple[Path, str]:
    """Return a key that is equal for files that look like shards of one source."""
    return path.parent, re.split(r"[\d.]", path.name)[0] if path.parent == root else ""


def _first_records_key(file: File, reader: Reader) -> object:
    """Return a key that is equal for two files if their first records are equal."""
    try:
        documents = (example.content for _, example in file.records(reader))
        pieces = next(documents) if file.format == "text" else documents
        start = list(islice(pieces, _COMPARED_RECORDS))
    except InputError:  # reported later, when the file is read
        return file
    return xxhash.xxh3_128_digest(ascii(start).encode()) if start else file

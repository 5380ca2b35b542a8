"""Detect a file's format from its name and first bytes, or give the reason to skip it."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mixmix.corpus.sources import File
from mixmix.errors import InputError
from mixmix.readers.compression import DAMAGE, open_text, without_compression
from mixmix.readers.finding import format_suffix, is_metadata_file
from mixmix.readers.json_values import starts_array
from mixmix.readers.record_forms import MASK_FIELDS, Fields
from mixmix.readers.token_files import chunks_in, index_of, is_chunk, is_padded

READABLE = "JSON Lines, JSON arrays, Parquet, Arrow, text or token ids"
_FORMATS = {
    **dict.fromkeys([".jsonl", ".ndjson", ".json"], "json"),
    **dict.fromkeys([".parquet", ".arrow", ".feather"], "table"),
    **dict.fromkeys([".txt", ".text", ".md", ".rst"], "text"),
}
_NOT_PLAIN_TEXT = {".csv", ".tsv", ".xlsx", ".docx", ".pdf", ".zip", ".tar", ".tgz"}
_TOKEN_SUFFIXES = {".bin", ".npy", ".ds"}
_COMPANIONS = {".idx": ".bin", ".csv.gz": ".npy", ".ds.index": ".ds", ".ds.metadata": ".ds"}
_NO_SUFFIX = re.compile(r"(\.(\d[\w-]*|a[a-z]))?")
"""Pattern for an empty suffix, or one that the Unix `split` command adds, such as .00 or .aa."""
_LABELS = re.compile(r"^labels?([-_.\d]|$)|(labels?|loss)_mask|_label_document$|_mask$")
_ABOUT_IDS = re.compile(
    r"(^|[-_.])(masks?|labels|(token_type|position|segment)_ids|offsets|len(gth)?s)([-_.]\d+)*$"
)
_ANNOTATIONS = {"attributes", "quality_signals", "minhash", "duplicates"}
_SCRATCH = {"_temporary", "_delta_log"}
_MAP_CACHE = re.compile(r"cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow")
_HEAD_CHARACTERS = 2**16
_DAMAGED = "\0"
"""Stand-in for the start of a file that cannot be opened. Such a file is still handed to the
reader, which reports what is wrong with it."""


class Unread(NamedTuple):
    """Reason why a file is skipped, worded to follow the file's name."""

    reason: str
    is_expected: bool = False
    """True if nobody would want the file read, so skipping it needs no warning."""


_COMPANION = Unread("is an index, mask or metadata of a token file", is_expected=True)


@dataclass(frozen=True)
class Recogniser:
    """Detects the format of each file in a corpus."""

    fields: Collection[Fields]
    """Record fields of every domain that the file may belong to."""
    reader_version: int

    def recognise(self, path: Path, folders: Collection[str], chosen: bool) -> File | Unread:
        """Return the file with its format, or the reason why it is skipped.

        Args:
            folders: the names of the folders between the corpus's root and the file.
            chosen: True if the user named this file, which is then read whatever its suffix.
        """
        suffix = format_suffix(path)
        if not chosen and is_metadata_file(path) and not self._is_data_despite_its_name(path):
            return Unread("is documentation or metadata", is_expected=True)
        if self.reader_version > 1 and (found := self._recognise_by_content(path, folders, chosen)):
            return found
        if chosen and suffix in _NOT_PLAIN_TEXT:
            raise InputError(f"{path} is not {READABLE}. Convert it to one of those.")
        if not chosen and suffix not in _FORMATS:
            return Unread("has no known format")
        # Version 1 does not look inside compressed files.
        is_json = (suffix if self.reader_version > 1 else path.suffix.lower()) == ".json"
        if is_json and not chosen:
            head = _head(path)
            if not self._has_records(head):
                starts_like_json = head.lstrip().startswith(("{", "["))
                return self._no_records if starts_like_json else Unread("does not start like JSON")
        return File(path, _FORMATS.get(suffix, "text"))

    def _recognise_by_content(
        self, path: Path, folders: Collection[str], chosen: bool
    ) -> File | Unread | None:
        """Classify a file by its content and neighbours. Return None to let its suffix decide."""
        suffix = format_suffix(path)
        if _SCRATCH.intersection(folders):
            return Unread("is a temporary or log file of the job that wrote the table")
        if self.reader_version > 3 and _MAP_CACHE.fullmatch(path.name) and not chosen:
            return Unread("is a copy that `datasets` cached for a map or a filter")
        if unread := as_companion(path):
            return unread
        if self.reader_version > 2 and _is_read_with_ids(path):
            return _COMPANION
        if suffix in _TOKEN_SUFFIXES | {".idx", ".mds"}:
            return self._recognise_tokens(path, chosen)
        if _ANNOTATIONS.intersection(folders) and not self._holds_documents(path):
            return Unread("holds annotations, not documents")
        kind = _FORMATS.get(suffix)
        if kind == "table" or suffix in _NOT_PLAIN_TEXT:
            return None
        if not (kind or chosen or _NO_SUFFIX.fullmatch(suffix)):
            return None
        head = _head(path, 2**12)
        if head.startswith("version https://git-lfs"):
            raise InputError(f"{path} is only a Git LFS pointer. Run `git lfs pull` there.")
        if kind != "json" and all(fields.format == "text" for fields in self.fields):
            return None
        if not kind and head.startswith(("PAR1\x15", "ARROW1")):
            return File(path, "table", is_sniffed=True)
        expects_records = kind == "json" and (chosen or suffix != ".json")
        if starts_array(head) and kind != "text":
            is_read = expects_records or self._has_records(_head(path))
            return File(path, "array", is_sniffed=True) if is_read else None
        if expects_records and re.match(r"\s*\{ *\n", head):  # indented, as jq writes records
            return File(path, "array", is_sniffed=True)
        if kind != "json" and suffix not in (".md", ".rst") and self._is_json_lines(path, head):
            return File(path, "json", is_sniffed=True)
        return None

    def _recognise_tokens(self, path: Path, chosen: bool) -> File | Unread:
        """Classify a file with a token-file suffix. Raise if the user chose an unreadable one."""
        suffix = format_suffix(path)
        expects_tokens = chosen or any(fields.format == "tokens" for fields in self.fields)
        is_version_3 = self.reader_version > 2
        expects_tokens = expects_tokens or (is_version_3 and is_chunk(path))
        if suffix == ".mds":
            reason = "is a Mosaic shard, which must be converted to Parquet"
        elif suffix == ".idx":
            reason = "is an index with no .bin beside it"
        elif without_compression(path) != path:
            reason = "is a compressed token file, which must be unpacked first"
        elif not isinstance(path, Path):
            reason = "is a token file, which must be copied to a local disk first"
        elif _LABELS.search(path.stem):
            return Unread("holds labels or a mask, which are read only with an input_ids file")
        elif is_version_3 and not chosen and _ABOUT_IDS.search(path.stem):
            return Unread("is named like masks, positions or lengths, not like token ids")
        elif is_version_3 and is_padded(path):
            return File(path, "padded", is_sniffed=True)
        elif suffix == ".bin" and not (expects_tokens or index_of(path).exists()):
            reason = "has no .idx file. If it holds raw token ids, set data.format to tokens"
        else:
            return File(path, "tokens", is_sniffed=True)
        if chosen:
            raise InputError(f"{path} {reason}.")
        return Unread(reason)

    @cached_property
    def _no_records(self) -> Unread:
        names = dict.fromkeys(repr(name) for fields in self.fields for name in fields.names)
        return Unread(f"has no records with the field {' or '.join(names)} (data.text_field)")

    def _has_records(self, head: str) -> bool:
        """Return True if JSON that starts with `head` holds records, not metadata or statistics."""
        names = {name for fields in self.fields for name in fields.names}
        keys = {f'"{key}"' for name in names for key in (name, name.partition(".")[0])}
        is_array = self.reader_version > 1 and starts_array(head)
        lines = [] if is_array else [ln for ln in head.split("\n") if ln.lstrip().startswith("{")]
        if head == _DAMAGED or any(key in line for line in lines for key in keys):
            return True
        if self.reader_version == 1:
            return False
        first = head.partition("[")[2].lstrip() if is_array else "".join(lines[:1]).lstrip()
        try:
            row = json.JSONDecoder().raw_decode(first)[0]
        except (RecursionError, ValueError):
            return len(first) > _HEAD_CHARACTERS // 2 and self._looks_like_long_record(first)
        return isinstance(row, dict) and any(fields.fit(row) for fields in self.fields)

    def _looks_like_long_record(self, start: str) -> bool:
        """Return True if the start of a long JSON value has a known field or a long string."""
        names = {name for fields in self.fields for form in fields.forms for name in form.fields}
        names.discard("content")  # a tokenizer.json has that field too
        has_field = any(f'"{name}"' in start for name in names)
        return has_field or max(map(len, re.split(r'(?<!\\)"', start))) > _HEAD_CHARACTERS // 4

    def _is_json_lines(self, path: Path, head: str) -> bool:
        if not re.match(r'\s*\{ ?"', head):
            return False
        first_line, newline, rest = _head(path).lstrip().partition("\n")
        try:
            json.loads(first_line)
        except (RecursionError, ValueError):
            return not newline and len(first_line) > _HEAD_CHARACTERS // 2
        # A single object may be a settings file in a source tree.
        return self._has_records(first_line) or rest.startswith("{")

    def _holds_documents(self, path: Path) -> bool:
        if _FORMATS.get(format_suffix(path)) != "table":
            return _FORMATS.get(format_suffix(path)) == "text" or self._has_records(_head(path))
        from mixmix.readers.arrow_records import column_names  # pyarrow is slow to import

        return any(fields.columns(column_names(path)) for fields in self.fields)

    def _is_data_despite_its_name(self, path: Path) -> bool:
        """Return True if a file named like documentation (license.json.gz) holds records."""
        is_json = format_suffix(path) == ".json" and not path.name.startswith("dataset_")
        return self.reader_version > 1 and is_json and self._has_records(_head(path))


def _head(path: Path, characters: int = _HEAD_CHARACTERS) -> str:
    try:
        with open_text(path) as file:
            return file.read(characters)
    except DAMAGE:
        return _DAMAGED


def as_companion(path: Path) -> Unread | None:
    """Return the reason to skip `path` if it is a token file's index or metadata, else None."""
    for ending, owner in _COMPANIONS.items():
        if path.name.endswith(ending) and Path(str(path).removesuffix(ending) + owner).exists():
            return _COMPANION
    return None


def _is_read_with_ids(path: Path) -> bool:
    """Return True if `path` is a litdata index, or a mask that is read with an input_ids file."""
    if path.name == "index.json":
        return bool(chunks_in(path))
    masks = (name for name in MASK_FIELDS if name in path.name)
    owners = (path.with_name(path.name.replace(name, "input_ids")) for name in masks)
    return any(owner.is_file() and is_padded(owner) for owner in owners)


def holds_records(path: Path) -> bool:
    """Return True if the file's name alone suggests JSON or table records."""
    return _FORMATS.get(format_suffix(path)) in ("json", "table") and not is_metadata_file(path)

"""Read records from a corpus's sources: local files and Hub datasets."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import xxhash

from mixmix.errors import InputError
from mixmix.files import as_input_error
from mixmix.readers.records import Reader, Record
from mixmix.readers.token_files import masks_of, padded_rows

HUB_PREFIX = "hf:"
_HUB_FORM = "hf:owner/name[@revision][:subset[:split]][?data_dir=FOLDER][&data_files=PATTERN]"
_HUB_ADDRESS = re.compile(r"hf:(?://datasets/)?([^@:]+)(?:@([^:]+))?(?::([^:]*))?(?::([^:]+))?")
_HUB_FILES = re.compile(r"hf://datasets/([^/@:]+/[^/@:]+)(?:@((?:refs/\w+/)?[^/:]+))?/([^:]+)")


class Source(Protocol):
    def records(self, reader: Reader) -> Iterator[Record]: ...

    def stamp(self) -> object:
        """Return a cheap cache key that changes whenever the content may have changed."""

    def digest(self) -> object:
        """Return a cache key that changes only when the content changes."""


@dataclass(frozen=True)
class File:
    path: Path
    format: str
    """File format: "json", "array" (a JSON array), "table", "text", "padded" (token ids with masks
    in neighbouring files) or "tokens". A "tokens" file is memory-mapped instead of read."""
    is_sniffed: bool = False
    """True if the format was detected from the content, because the name did not give it."""

    def __str__(self) -> str:
        return str(self.path)

    def records(self, reader: Reader) -> Iterator[Record]:
        if self.format == "table":
            from mixmix.readers.arrow_records import table_rows  # pyarrow is slow to import

            return reader.rows(self.path, table_rows(reader, self.path))
        if self.format == "padded":
            return reader.rows(self.path, padded_rows(self.path))
        if self.format == "text":
            return reader.text(self.path)
        return reader.json(self.path, is_array=self.format == "array")

    def stamp(self) -> tuple[Any, ...]:
        with as_input_error(self.path):
            status: Any = self.path.stat()
        if not isinstance(self.path, Path):  # an object store has no finer times, but has a tag
            tag = status.as_info().get("ETag")
            return str(self.path), status.st_size, int(status.st_mtime), tag
        stamp = str(self.path.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
        masks = (mask.stamp() for mask in self._masks())
        return (*stamp, self.format, *masks) if self.is_sniffed else stamp

    def digest(self) -> object:
        with as_input_error(self.path), self.path.open("rb") as file:
            content = hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()
        return self.format, content, *(mask.digest() for mask in self._masks())

    def _masks(self) -> list[File]:
        masks = masks_of(self.path) if self.format == "padded" else {}
        return [File(path, name) for name, path in masks.items()]


@dataclass(frozen=True)
class HubDataset:
    """Dataset that is streamed from the Hugging Face Hub."""

    address: str

    def __str__(self) -> str:
        return self.address

    @property
    def name(self) -> str:
        return Path(self._arguments()["path"]).name

    def _arguments(self) -> dict[str, Any]:
        """Parse the address into keyword arguments for `datasets.load_dataset`."""
        address, _, query = self.address.partition("?")
        options = [option.partition("=") for option in query.split("&") if option]
        if url := _HUB_FILES.fullmatch(address):  # the URL form that the Hub's clients use
            address = f"hf:{url[1]}" + (f"@{url[2]}" if url[2] else "")
            names_files = re.search(r"\*|\.\w+$", url[3])
            options.append(("data_files" if names_files else "data_dir", "=", url[3]))
        match = _HUB_ADDRESS.fullmatch(address)
        if not match or any(k not in ("data_dir", "data_files") or not v for k, _, v in options):
            raise InputError(f"{self.address} is not of the form {_HUB_FORM}.")
        name, revision, subset, split = match.groups()
        split = split or "train"
        arguments = {"path": name, "name": subset or None, "split": split, "revision": revision}
        arguments |= {key: value for key, _, value in options}
        if patterns := [value for key, _, value in options if key == "data_files"]:
            arguments["data_files"] = {split: patterns}
        return arguments

    def records(self, reader: Reader) -> Iterator[Record]:
        return reader.rows(self.address, self._rows(reader.domain_field))

    def _rows(self, domain_field: str | None) -> Iterator[dict[str, object]]:
        import datasets

        arguments = self._arguments()
        try:
            rows = datasets.load_dataset(**arguments, streaming=True)
            feature = (rows.features or {}).get(domain_field)
            for row in rows:
                if isinstance(feature, datasets.ClassLabel):
                    row[domain_field] = feature.int2str(row[domain_field])
                yield row
        except Exception as error:  # the Hub's client, the loaders and Arrow raise unrelated types
            raise InputError(f"{self.address} could not be read: {error}") from error

    def stamp(self) -> object:
        return self.address

    digest = stamp

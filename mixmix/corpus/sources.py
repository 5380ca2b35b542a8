"""The places that records come from: files and Hub datasets."""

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
        """Something quick to get that changes whenever the content may have."""

    def digest(self) -> object:
        """Something that changes only with the content."""


@dataclass(frozen=True)
class File:
    path: Path
    format: str
    """One of "json", "array", "table", "text", "padded" (ids with masks in files beside them)
    and "tokens". Tokens are mapped, and not read."""
    is_sniffed: bool = False
    """Whether the content told the format, where the name would not."""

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
            status = self.path.stat()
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
    """A dataset on the Hub, streamed."""

    address: str

    def __str__(self) -> str:
        return self.address

    @property
    def name(self) -> str:
        return Path(self._arguments()["path"]).name

    def _arguments(self) -> dict[str, Any]:
        """What `load_dataset` is given."""
        address, _, query = self.address.partition("?")
        options = [option.partition("=") for option in query.split("&") if option]
        if url := _HUB_FILES.fullmatch(address):  # as the Hub's own clients write it
            address = f"hf:{url[1]}" + (f"@{url[2]}" if url[2] else "")
            options.append(
                ("data_files" if re.search(r"\*|\.\w+$", url[3]) else "data_dir", "=", url[3])
            )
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
        except Exception as error:  # the Hub's client, the loaders and Arrow each have their own
            raise InputError(f"{self.address} could not be read: {error}") from error

    def stamp(self) -> object:
        return self.address

    digest = stamp

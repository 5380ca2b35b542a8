"""The places that records come from: files and Hub datasets."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import xxhash

from mixmix.errors import InputError
from mixmix.reading.records import Reader, Record

HUB_PREFIX = "hf:"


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
    """One of "json", "table" and "text"."""

    def __str__(self) -> str:
        return str(self.path)

    def records(self, reader: Reader) -> Iterator[Record]:
        if self.format == "table":
            from mixmix.reading.arrow_records import read_table  # pyarrow is slow to import

            return read_table(reader, self.path)
        return reader.json_lines(self.path) if self.format == "json" else reader.text(self.path)

    def stamp(self) -> object:
        try:
            status = self.path.stat()
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}.") from error
        return str(self.path.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def digest(self) -> object:
        digest = xxhash.xxh3_128()
        try:
            with self.path.open("rb") as file:
                while block := file.read(2**20):
                    digest.update(block)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}.") from error
        return self.format, digest.hexdigest()


@dataclass(frozen=True)
class HubDataset:
    """`hf:owner/name[@revision][:subset[:split]]`, streamed."""

    address: str

    def __str__(self) -> str:
        return self.address

    @property
    def name(self) -> str:
        return Path(self._parts()[0]).name

    def _parts(self) -> tuple[str, ...]:
        pattern = r"hf:(?://datasets/)?([^@:]+)(?:@([^:]+))?(?::([^:]*))?(?::([^:]+))?"
        if not (match := re.fullmatch(pattern, self.address)):
            raise InputError(
                f"{self.address} is not of the form hf:owner/name[@revision][:subset[:split]]."
            )
        return match.groups()

    def records(self, reader: Reader) -> Iterator[Record]:
        return reader.rows(self.address, self._rows(reader.domain_field))

    def _rows(self, domain_field: str | None) -> Iterator[dict[str, object]]:
        import datasets

        name, revision, subset, split = self._parts()
        try:
            rows = datasets.load_dataset(
                name, subset or None, split=split or "train", revision=revision, streaming=True
            )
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

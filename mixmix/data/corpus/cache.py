"""The folder of tokenised domains, and the manifests that say which came from what."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import xxhash
from filelock import FileLock

from mixmix.data.corpus.domain import Domain
from mixmix.errors import InputError
from mixmix.files import read_json, remove, write_json

STORE_VERSION = 1
"""Raise it when the same files and settings would give other tokens, splits or bytes on disk."""


@dataclass
class Manifest:
    """The outcome of reading some sources."""

    domains: dict[str, Domain] = field(default_factory=dict)
    skipped: int = 0
    first_skipped: str | None = None
    truncated: list[str] = field(default_factory=list)
    """The domains that were read only as far as the token budget."""
    cut: list[str] = field(default_factory=list)
    """The domains in which a document lies across splits."""

    def add(self, other: Manifest) -> None:
        self.domains |= other.domains
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped
        self.truncated += other.truncated


class Cache:
    def __init__(self, root: Path) -> None:
        self._folder = root.absolute() / f"tokens-v{STORE_VERSION}"
        self.domains = self._folder / "domains"
        self.drafts = self._folder / "drafts"

    def _path(self, inputs: object) -> Path:
        key = xxhash.xxh3_128_hexdigest(json.dumps(inputs).encode())
        return self._folder / "manifests" / f"{key}.json"

    def load(self, inputs: object) -> Manifest | None:
        """What was saved for these inputs, if all of it is still there."""
        try:
            manifest = read_json(self._path(inputs))
            domains = {
                name: domain
                for name, fingerprint in manifest["domains"].items()
                if (domain := Domain.open(self.domains / fingerprint))
            }
            whole = len(domains) == len(manifest["domains"])
            return replace(Manifest(**manifest), domains=domains) if whole else None
        except (InputError, KeyError, TypeError):
            return None

    def save(self, inputs: object, manifest: Manifest) -> None:
        fingerprints = {name: domain.fingerprint for name, domain in manifest.domains.items()}
        write_json(self._path(inputs), vars(manifest) | {"domains": fingerprints})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer, with an empty folder for drafts."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self._folder / "lock"):
            for left_by_a_kill in [self.drafts, *self._folder.glob("*/.partial-*")]:
                remove(left_by_a_kill)
            self.drafts.mkdir()
            try:
                yield
            except OSError as error:  # a failed write does not say where
                raise OSError(error.errno, error.strerror, str(self._folder)) from error
            finally:
                remove(self.drafts)

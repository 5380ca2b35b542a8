"""Cache tokenised domains on disk, with manifests that map sources and settings to them."""

from __future__ import annotations

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import xxhash
from filelock import FileLock

from mixmix.corpus.domain import Domain
from mixmix.errors import InputError
from mixmix.files import read_json, remove, remove_drafts, write_json

STORE_VERSION = 1
"""Cache format version. Increase it when the same files and settings would give different tokens,
splits or bytes on disk."""


@dataclass
class Manifest:
    """Result of reading some sources: the domains, and statistics for warnings and reports."""

    domains: dict[str, Domain] = field(default_factory=dict)
    skipped: int = 0
    first_skipped: str | None = None
    truncated: list[str] = field(default_factory=list)
    """Names of the domains that were read only up to the token budget."""
    cut: list[str] = field(default_factory=list)
    """Names of the domains in which a document had to be cut across splits."""
    files: dict[str, int] = field(default_factory=dict)
    """Number of sources that held records of each domain."""
    forms: dict[str, list[str]] = field(default_factory=dict)
    """Record formats detected in each domain, such as text, chat or tokens."""
    unread_chats: dict[str, str] = field(default_factory=dict)
    """Conversation fields that were ignored because the records also have text, by domain."""
    empty: dict[str, int] = field(default_factory=dict)
    """Number of records with no text or no answer, by domain."""
    labels: dict[str, int] = field(default_factory=dict)
    """Number of records with each value of the domain field."""
    highest_id: int | None = None
    """Highest token id in the data that was already tokenised. None if there was no such data."""
    template: str | None = None
    """Chat template that rendered the conversations. None if there were no conversations."""
    unused: dict[str, list[str]] = field(default_factory=dict)
    """Parts of conversations that neither the reader nor the chat template uses, by domain."""
    spelt_ends: dict[str, int] = field(default_factory=dict)
    """Number of literal end tokens, such as <|endoftext|>, in each domain's text."""
    unused_fields: dict[str, list[str]] = field(default_factory=dict)
    """Fields of the records that were not read, by domain."""
    reader_version: int = 2

    def is_valid_for(self, template: str, reader_version: int) -> bool:
        """Return True if this cached result is valid for a chat template and reader version.

        All reader versions parse records of plain text or token ids identically, so for such
        records a result of one version is valid for all.
        """
        suits_any_reader = (
            not (self.template or self.skipped)
            and self.forms.keys() >= self.domains.keys()
            and all(unicodedata.is_normalized("NFC", label) for label in self.labels)
        )
        is_same_reader = max(self.reader_version, 2) == max(reader_version, 2)
        return self.template in (None, template) and (is_same_reader or suits_any_reader)

    def add(self, other: Manifest) -> None:
        """Merge another manifest into this one, in place."""
        self.domains |= other.domains
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped
        self.truncated += other.truncated
        self.cut += other.cut
        self.files |= other.files
        for name, forms in other.forms.items():
            self.forms[name] = sorted({*forms, *self.forms.get(name, ())})
        self.unread_chats |= other.unread_chats
        self.unused |= other.unused
        self.unused_fields |= other.unused_fields
        self.spelt_ends |= other.spelt_ends
        self.empty = dict(Counter(self.empty) + Counter(other.empty))
        self.labels = dict(Counter(self.labels) + Counter(other.labels))
        ids = [one for one in (self.highest_id, other.highest_id) if one is not None]
        self.highest_id = max(ids, default=None)
        self.template = self.template or other.template


class Cache:
    def __init__(self, root: Path) -> None:
        self._folder = root.absolute() / f"tokens-v{STORE_VERSION}"
        self.domains = self._folder / "domains"
        self.drafts = self._folder / "drafts"

    def _path(self, inputs: object) -> Path:
        key = xxhash.xxh3_128_hexdigest(json.dumps(inputs).encode())
        return self._folder / "manifests" / f"{key}.json"

    def load(self, inputs: object) -> Manifest | None:
        """Return the manifest saved for `inputs`, or None if it or any of its domains is gone."""
        try:
            manifest = read_json(self._path(inputs))
            if manifest.pop("is_version_3", False):  # as release 0.3 wrote it
                manifest["reader_version"] = 3
            domains = {
                name: domain
                for name, fingerprint in manifest["domains"].items()
                if (domain := Domain.open(self.domains / fingerprint))
            }
            is_complete = len(domains) == len(manifest["domains"])
            return replace(Manifest(**manifest), domains=domains) if is_complete else None
        except (InputError, KeyError, TypeError):
            return None

    def save(self, inputs: object, manifest: Manifest) -> None:
        fingerprints = {name: domain.fingerprint for name, domain in manifest.domains.items()}
        write_json(self._path(inputs), vars(manifest) | {"domains": fingerprints})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Lock the cache against other writers, and provide an empty folder for drafts."""
        self._folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self._folder / "lock"):
            remove(self.drafts)  # a killed process may have left drafts here or in the parent
            remove_drafts(self._folder)
            self.drafts.mkdir()
            try:
                yield
            except OSError as error:  # a failed write's error names no path
                raise OSError(error.errno, error.strerror, str(self._folder)) from error
            finally:
                remove(self.drafts)

"""The folder of tokenised domains, and the manifests that say which came from what."""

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
    files: dict[str, int] = field(default_factory=dict)
    """How many of the sources had records of each domain."""
    forms: dict[str, list[str]] = field(default_factory=dict)
    """What each domain's records were read as."""
    unread_chats: dict[str, str] = field(default_factory=dict)
    """The conversation that a domain's records have beside the text that was read."""
    empty: dict[str, int] = field(default_factory=dict)
    """How many of each domain's records had no text, or no answer."""
    labels: dict[str, int] = field(default_factory=dict)
    """How many records had each value of the domain field."""
    highest_id: int | None = None
    """Among the token ids that were given as such."""
    template: str | None = None
    """The chat template, if conversations went through it."""
    unused: dict[str, list[str]] = field(default_factory=dict)
    """The parts of a domain's conversations that neither the reader nor the template uses."""
    spelt_ends: dict[str, int] = field(default_factory=dict)
    """How often a domain's text spells out the end token."""
    is_version_3: bool = False
    """Whether the reader's version was 3 or later."""

    def holds_for(self, template: str, reader_version: int) -> bool:
        """Records of plain text or ids are read alike by versions 2 and 3, so they are kept."""
        is_alike = not (self.template or self.skipped) and self.forms.keys() >= self.domains.keys()
        is_alike = is_alike and all(unicodedata.is_normalized("NFC", one) for one in self.labels)
        is_same_reader = self.is_version_3 == (reader_version > 2)
        return self.template in (None, template) and (is_same_reader or is_alike)

    def add(self, other: Manifest) -> None:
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
            remove(self.drafts)  # a kill may have left both kinds
            remove_drafts(self._folder)
            self.drafts.mkdir()
            try:
                yield
            except OSError as error:  # a failed write does not say where
                raise OSError(error.errno, error.strerror, str(self._folder)) from error
            finally:
                remove(self.drafts)

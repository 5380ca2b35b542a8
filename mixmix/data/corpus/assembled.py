"""A domain that is not one folder of the cache: it has token files or held-out files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xxhash

from mixmix.data.corpus.domain import SPLITS, Domain, Split, unmarked


@dataclass(frozen=True)
class AssembledDomain:
    """It answers to the same names as a `Domain`."""

    splits: dict[str, Split]
    fingerprint: str
    mean_document_tokens: float

    @property
    def lengths(self) -> dict[str, int]:
        return {name: len(split.tokens) for name, split in self.splits.items()}

    @property
    def bytes(self) -> dict[str, int]:
        return {name: split.bytes for name, split in self.splits.items()}

    @property
    def documents(self) -> dict[str, int]:
        return {name: split.documents for name, split in self.splits.items()}

    def split(self, split: str) -> Split:
        return self.splits[split]

    def tokens(self, split: str) -> Any:
        """An array or, if the split lies in several files, something to slice arrays from."""
        tokens = self.splits[split].tokens
        if self.splits[split].answers is not None:
            return unmarked(tokens[:])
        return tokens.spans[0].array() if len(tokens.spans) == 1 else tokens


AnyDomain = Domain | AssembledDomain


def with_held_out(domain: AnyDomain, held_out: Mapping[str, AnyDomain]) -> AnyDomain:
    """`domain`, with some splits taken from domains that were read whole, as training data."""
    if not held_out:
        return domain
    splits = {s: held_out[s].split("train") if s in held_out else domain.split(s) for s in SPLITS}
    parts = [domain.fingerprint, *(f"{s} {one.fingerprint}" for s, one in held_out.items())]
    fingerprint = xxhash.xxh3_128_hexdigest(" ".join(parts).encode())
    return AssembledDomain(splits, fingerprint, domain.mean_document_tokens)

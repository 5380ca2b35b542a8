"""Tokenising a stream of records into domains, a bounded batch at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixmix.data.corpus.domain import DomainWriter
from mixmix.data.corpus.splitting import SplitShares, document_key
from mixmix.data.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.reading.records import Record

MAX_DOMAINS = 1000
PIECE_CHARACTERS = 2**18
"""A longer document is tokenised in pieces. Copies are recognised by the first piece."""
_BATCH_CHARACTERS = 2**22
_PIECE_OVERHEAD = 200
"""What a piece costs in memory beyond its text, so that tiny documents make no huge batch."""
_LAST_WORD_END = re.compile(r".*\S(?= \S)", re.DOTALL)


class Piece(NamedTuple):
    domain: str
    text: str
    opens_document: bool


def cut_into_pieces(blocks: Iterable[str]) -> Iterator[str]:
    """The same pieces however the text arrives, cut between words where tokenizers cut too."""
    rest = ""
    for block in blocks:
        text, start = rest + block, 0
        while len(text) - start > PIECE_CHARACTERS:
            end = start + PIECE_CHARACTERS
            if word := _LAST_WORD_END.match(text, start + PIECE_CHARACTERS // 2, end):
                end = word.end()
            yield text[start:end]
            start = end
        rest = text[start:]
    yield rest


@dataclass
class Tokenising:
    """One pass over records. The tokenizer works on a batch while the next one is read."""

    tokenizer: Tokenizer
    shares: SplitShares
    max_tokens: int | None
    drafts: Path
    on_progress: Callable[[int], None]
    """Told how many more tokens have been written."""
    writers: dict[str, DomainWriter] = field(default_factory=dict)
    full: set[str] = field(default_factory=set)
    """The domains that had more tokens than `max_tokens`."""

    def run(self, records: Iterable[Record], domain_of: dict[str | None, str] | None) -> None:
        """`domain_of` maps the labels to keep to their domains. With None, each is its own."""
        # Small batches leave cores idle, but under a budget they keep us from reading far past it.
        first_size = PIECE_CHARACTERS if self.max_tokens else _BATCH_CHARACTERS
        with ThreadPoolExecutor(max_workers=1) as pool:
            pending = None
            for batch in _batches(self._pieces(records, domain_of), first_size):
                encoding = pool.submit(self.tokenizer.encode, [piece.text for piece in batch])
                if pending:
                    self._write(pending[0], pending[1].result())
                pending = batch, encoding
            if pending:
                self._write(pending[0], pending[1].result())

    def _pieces(
        self, records: Iterable[Record], domain_of: dict[str | None, str] | None
    ) -> Iterator[Piece]:
        wanted = set(domain_of.values()) if domain_of else None
        for label, text in records:
            domain = domain_of.get(label) if domain_of else label
            if domain is not None and domain not in self.full:
                opened = False
                short = isinstance(text, str) and len(text) <= PIECE_CHARACTERS
                blocks = [text] if isinstance(text, str) else text
                for piece in blocks if short else cut_into_pieces(blocks):
                    if opened or (piece and not piece.isspace()):
                        yield Piece(domain, piece, not opened)
                        opened = True
                    if domain in self.full:
                        break
            if self.full == wanted:
                return

    def _write(self, batch: list[Piece], encoded: list[np.ndarray]) -> None:
        for (domain, text, opens_document), tokens in zip(batch, encoded, strict=True):
            if domain in self.full:
                continue
            writer = self.writers.get(domain) or self._new_writer(domain)
            content = text.encode()
            text_bytes = len(content)
            if self.max_tokens:
                room = self.max_tokens - writer.length - opens_document
                if len(tokens) > room:
                    self.full.add(domain)
                    if room <= 0:
                        continue
                    tokens = tokens[:room]
                    text_bytes = self.tokenizer.count_bytes(tokens)
            if opens_document:
                key = document_key(content)
                writer.start_document(key, self.shares.split_of(key))
            writer.extend(tokens, text_bytes)
        for domain in {piece.domain for piece in batch}:
            self.writers[domain].flush()
        self.on_progress(sum(map(len, encoded)))

    def _new_writer(self, domain: str) -> DomainWriter:
        if len(self.writers) == MAX_DOMAINS:
            raise InputError(
                f"data.domain_field has more than {MAX_DOMAINS:,} values, such as {domain[:80]!r}. "
                "Name a coarser field, or group its values with data.domains."
            )
        self.writers[domain] = DomainWriter(self.drafts, self.tokenizer)
        return self.writers[domain]


def _batches(pieces: Iterable[Piece], limit: int) -> Iterator[list[Piece]]:
    """The first holds `limit` characters, and each twice as many, up to the full size."""
    batch: list[Piece] = []
    size = 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.text) + _PIECE_OVERHEAD
        if size >= limit:
            yield batch
            batch, size, limit = [], 0, min(2 * limit, _BATCH_CHARACTERS)
    if batch:
        yield batch

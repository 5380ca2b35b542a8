"""Tokenising a stream of records into domains, a bounded batch at a time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixmix.corpus.domain import MARKED, DomainWriter
from mixmix.corpus.splitting import SplitShares, document_key
from mixmix.corpus.tokenizer import Tokenizer, Turns
from mixmix.errors import InputError
from mixmix.readers.record_forms import TokenIds
from mixmix.readers.records import Record

MAX_DOMAINS = 1000
_MAX_LABELS = 10_000
"""The most values of the domain field to keep count of, where most are left out."""
_KINDS = {str: "plain text", list: "conversations", TokenIds: "token ids"}
PIECE_CHARACTERS = 2**18
"""A longer document is tokenised in pieces. Copies are recognised by the first piece."""
_BATCH_CHARACTERS = 2**22
_PIECE_OVERHEAD = 200
"""What a piece costs in memory beyond its text, so that tiny documents make no huge batch."""
_LAST_WORD_END = re.compile(r".*\S(?= \S)", re.DOTALL)


Content = str | Turns | TokenIds


class Piece(NamedTuple):
    domain: str
    content: Any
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
    domain_of: dict[str | None, str] | None
    """The domain of each label that is kept. With None, each label is a domain."""
    shares_of: Callable[[str], SplitShares]
    max_tokens: int | None
    drafts: Path
    on_progress: Callable[[int], None]
    """Told how many more tokens have been written."""
    writers: dict[str, DomainWriter] = field(default_factory=dict)
    full: set[str] = field(default_factory=set)
    """The domains that had more tokens than `max_tokens`."""
    labels: Counter[str | None] = field(default_factory=Counter)
    """How many records had each label."""
    empty: Counter[str] = field(default_factory=Counter)
    """How many records of each domain had nothing to learn from."""
    spelt_ends: Counter[str] = field(default_factory=Counter)
    """How often each domain's text spells out the end token."""
    _kinds: dict[str, type] = field(default_factory=dict)

    def domain(self, label: str | None) -> str | None:
        return self.domain_of.get(label) if self.domain_of else label

    def run(self, records: Iterable[Record]) -> None:
        # Small batches leave cores idle, but under a budget they keep us from reading far past it.
        first_size = PIECE_CHARACTERS if self.max_tokens else _BATCH_CHARACTERS
        with ThreadPoolExecutor(max_workers=1) as pool:
            pending = None
            for batch in _batches(self._pieces(records), first_size):
                encoding = pool.submit(self._encode, [piece.content for piece in batch])
                if pending:
                    self._write(pending[0], pending[1].result())
                pending = batch, encoding
            if pending:
                self._write(pending[0], pending[1].result())

    def _pieces(self, records: Iterable[Record]) -> Iterator[Piece]:
        wanted = set(self.domain_of.values()) if self.domain_of else None
        met: set[str] = set()
        for label, document in records:
            domain = self.domain(label)
            if label in self.labels or len(self.labels) < _MAX_LABELS or domain is not None:
                self.labels[label] += 1
            if domain is not None and domain not in self.full:
                opened = False
                for content in _contents(document):
                    if opened or (content and not (type(content) is str and content.isspace())):
                        yield Piece(domain, content, not opened)
                        opened = True
                    if domain in self.full:
                        break
                if opened:
                    met.add(domain)
                else:
                    self.empty[domain] += 1
                if len(met) > MAX_DOMAINS:
                    raise InputError(
                        f"data.domain_field has more than {MAX_DOMAINS:,} values, such as "
                        f"{domain[:80]!r}. Name a coarser field, or group its values with "
                        "data.domains."
                    )
            if self.full == wanted:
                return

    def _encode(self, contents: list[Content]) -> list[Any]:
        """The tokens of text, and the TokenIds of the rest."""
        texts = self.tokenizer.encode([one for one in contents if isinstance(one, str)])
        if len(texts) == len(contents):  # conversations need a second copy of the tokenizer
            return texts
        chats = self.tokenizer.encode_turns([one for one in contents if isinstance(one, list)])
        encoded: dict[type, Iterator] = {str: iter(texts), list: iter(chats)}
        return [next(encoded[type(one)]) if type(one) in encoded else one for one in contents]

    def _write(self, batch: list[Piece], encoded: list[Any]) -> None:
        before = sum(writer.length for writer in self.writers.values())
        for piece, tokens in zip(batch, encoded, strict=True):
            if piece.domain not in self.full:
                write = self._write_text if isinstance(piece.content, str) else self._write_ids
                write(piece, tokens, self._writer(piece))
        for domain in {piece.domain for piece in batch}:
            self.writers[domain].flush()
        self.on_progress(sum(writer.length for writer in self.writers.values()) - before)

    def _write_text(self, piece: Piece, tokens: np.ndarray, writer: DomainWriter) -> None:
        content = piece.content.encode()
        text_bytes = len(content)
        for mark in self.tokenizer.end_marks:
            self.spelt_ends[piece.domain] += piece.content.count(mark)
        bos = self.tokenizer.bos if piece.opens_document else None
        if self.max_tokens:
            room = self.max_tokens - writer.length - piece.opens_document - bool(bos)
            if len(tokens) > room:
                self.full.add(piece.domain)
                if room <= 0:
                    return
                tokens = tokens[:room]
                text_bytes = self.tokenizer.count_bytes(tokens)
        if piece.opens_document:
            key = document_key(content)
            writer.start_document(key, self.shares_of(piece.domain).split_of(key))
        if bos:
            writer.extend(np.array([self.tokenizer.vocab[bos]], tokens.dtype), text_bytes=0)
        writer.extend(tokens, text_bytes)

    def _write_ids(self, piece: Piece, tokens: TokenIds, writer: DomainWriter) -> None:
        """A conversation or a row of ids is stored whole, with nothing added."""
        ids, counts = tokens.ids.astype(MARKED), tokens.counts.copy()
        if not counts[1:].any():
            self.empty[piece.domain] += 1
            return
        key = document_key(ids.tobytes())
        if self.max_tokens and len(ids) > (room := self.max_tokens - writer.length):
            self.full.add(piece.domain)
            ids, counts = ids[:room], counts[:room]
            if not counts[1:].any():
                return
        counts[0] = counts.all()  # nothing predicts it, unless documents are joined end to end
        stored = np.where(counts, ids, ~ids)
        writer.start_document(key, self.shares_of(piece.domain).split_of(key))
        text = ids[counts & (ids != self.tokenizer.eos_id)]
        writer.extend(stored[:-1], self.tokenizer.count_bytes(text))
        writer.end_with(stored[-1:])

    def _writer(self, piece: Piece) -> DomainWriter:
        domain, kind = piece.domain, type(piece.content)
        if (first := self._kinds.setdefault(domain, kind)) is not kind:
            raise InputError(
                f"The domain {domain!r} holds both {_KINDS[first]} and {_KINDS[kind]}. Give each a "
                "domain of its own, or set data.format."
            )
        if domain not in self.writers:
            dtype = self.tokenizer.dtype if kind is str else MARKED
            self.writers[domain] = DomainWriter(self.drafts, self.tokenizer, dtype)
        return self.writers[domain]


def _contents(document: Any) -> Iterable[Content]:
    if isinstance(document, str):
        return cut_into_pieces([document])
    return cut_into_pieces(document) if isinstance(document, Iterator) else [document]


def _size(content: Content) -> int:
    """About how many characters would take as much memory."""
    if isinstance(content, str):
        return len(content)
    return 4 * (sum(map(len, content)) if isinstance(content, list) else len(content.ids))


def _batches(pieces: Iterable[Piece], limit: int) -> Iterator[list[Piece]]:
    """The first holds `limit` characters, and each twice as many, up to the full size."""
    batch: list[Piece] = []
    size = 0
    for piece in pieces:
        batch.append(piece)
        size += _size(piece.content) + _PIECE_OVERHEAD
        if size >= limit:
            yield batch
            batch, size, limit = [], 0, min(2 * limit, _BATCH_CHARACTERS)
    if batch:
        yield batch

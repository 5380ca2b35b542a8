"""Tokenise a stream of records into domains, in batches of bounded size."""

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
"""Maximum distinct values of the domain field to count, apart from those of the kept domains."""
_KINDS = {str: "plain text", list: "conversations", TokenIds: "token ids"}
PIECE_CHARACTERS = 2**18
"""Maximum characters tokenised at once. A longer document is cut into pieces, and only its first
piece is hashed to detect duplicates."""
_BATCH_CHARACTERS = 2**22
_PIECE_OVERHEAD = 200
"""Memory overhead of a piece, in characters. It keeps batches of tiny documents small."""
_LAST_WORD_END = re.compile(r".*\S(?= \S)", re.DOTALL)


Content = str | Turns | TokenIds


class Piece(NamedTuple):
    """Unit of tokenisation: part of a text, a whole conversation, or a row of token ids."""

    domain: str
    content: Any
    opens_document: bool


def cut_into_pieces(blocks: Iterable[str]) -> Iterator[str]:
    """Regroup blocks of text into pieces of at most PIECE_CHARACTERS.

    The cuts do not depend on the block sizes. They fall between words where possible, because
    tokenizers cut there too.
    """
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
    """One tokenisation pass over records. A thread encodes a batch while the next is read."""

    tokenizer: Tokenizer
    domain_of: dict[str | None, str] | None
    """Domain for each kept label (value of the domain field). If None, each label is a domain."""
    shares_of: Callable[[str], SplitShares]
    max_tokens: int | None
    drafts: Path
    on_progress: Callable[[int], None]
    """Callback that receives the number of newly written tokens."""
    writers: dict[str, DomainWriter] = field(default_factory=dict)
    full: set[str] = field(default_factory=set)
    """Names of the domains that had more than `max_tokens` tokens."""
    labels: Counter[str | None] = field(default_factory=Counter)
    """Number of records with each label."""
    empty: Counter[str] = field(default_factory=Counter)
    """Number of records with no text or no answer, by domain."""
    spelt_ends: Counter[str] = field(default_factory=Counter)
    """Number of literal end tokens, such as <|endoftext|>, in each domain's text."""
    _kinds: dict[str, type] = field(default_factory=dict)

    def domain(self, label: str | None) -> str | None:
        return self.domain_of.get(label) if self.domain_of else label

    def run(self, records: Iterable[Record]) -> None:
        # Small batches leave cores idle, but avoid reading far past a token budget.
        first_size = PIECE_CHARACTERS if self.max_tokens else _BATCH_CHARACTERS
        with ThreadPoolExecutor(max_workers=1) as pool:
            pending = None
            for batch in _batches(self._pieces(records), first_size):
                contents = [piece.content for piece in batch]
                encoding = pool.submit(encode_contents, self.tokenizer, contents)
                if pending:
                    self._write(pending[0], pending[1].result())
                pending = batch, encoding
            if pending:
                self._write(pending[0], pending[1].result())

    def _pieces(self, records: Iterable[Record]) -> Iterator[Piece]:
        """Yield the non-blank pieces of the kept records, until every domain is full."""
        wanted = set(self.domain_of.values()) if self.domain_of else None
        seen_domains: set[str] = set()
        for label, document in records:
            domain = self.domain(label)
            if label in self.labels or len(self.labels) < _MAX_LABELS or domain is not None:
                self.labels[label] += 1
            if domain is not None and domain not in self.full:
                is_started = False
                for content in _contents(document):
                    is_blank = not content or (type(content) is str and content.isspace())
                    if is_started or not is_blank:
                        yield Piece(domain, content, not is_started)
                        is_started = True
                    if domain in self.full:
                        break
                if is_started:
                    seen_domains.add(domain)
                else:
                    self.empty[domain] += 1
                if len(seen_domains) > MAX_DOMAINS:
                    raise InputError(
                        f"data.domain_field has more than {MAX_DOMAINS:,} values, such as "
                        f"{domain[:80]!r}. Choose a field with fewer values, or group the values "
                        "with data.domains."
                    )
            if self.full == wanted:
                return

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
        """Write a conversation or a row of ids as one document, adding no start or end token."""
        ids, in_loss = tokens.ids.astype(MARKED), tokens.counts.copy()
        if not in_loss[1:].any():
            self.empty[piece.domain] += 1
            return
        key = document_key(ids.tobytes())
        if self.max_tokens and len(ids) > (room := self.max_tokens - writer.length):
            self.full.add(piece.domain)
            ids, in_loss = ids[:room], in_loss[:room]
            if not in_loss[1:].any():
                return
        # The first token is predicted only in unmasked documents, which are joined end to end.
        in_loss[0] = in_loss.all()
        stored = np.where(in_loss, ids, ~ids)
        writer.start_document(key, self.shares_of(piece.domain).split_of(key))
        text = ids[in_loss & (ids != self.tokenizer.eos_id)]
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


def encode_contents(tokenizer: Tokenizer, contents: list[Content]) -> list[Any]:
    """Encode texts as token arrays and conversations as TokenIds. Pass TokenIds through."""
    texts = tokenizer.encode([one for one in contents if isinstance(one, str)])
    if len(texts) == len(contents):  # avoids copying the tokenizer for conversations
        return texts
    chats = tokenizer.encode_turns([one for one in contents if isinstance(one, list)])
    encoded: dict[type, Iterator] = {str: iter(texts), list: iter(chats)}
    return [next(encoded[type(one)]) if type(one) in encoded else one for one in contents]


def _contents(document: Any) -> Iterable[Content]:
    if isinstance(document, str):
        return cut_into_pieces([document])
    return cut_into_pieces(document) if isinstance(document, Iterator) else [document]


def content_size(content: Content) -> int:
    """Estimate the memory that `content` takes, in characters of text."""
    if isinstance(content, str):
        return len(content) + _PIECE_OVERHEAD
    length = sum(map(len, content)) if isinstance(content, list) else len(content.ids)
    return 4 * length + _PIECE_OVERHEAD


def _batches(pieces: Iterable[Piece], limit: int) -> Iterator[list[Piece]]:
    """Group pieces into batches that start at `limit` characters and double up to a maximum."""
    batch: list[Piece] = []
    size = 0
    for piece in pieces:
        batch.append(piece)
        size += content_size(piece.content)
        if size >= limit:
            yield batch
            batch, size, limit = [], 0, min(2 * limit, _BATCH_CHARACTERS)
    if batch:
        yield batch

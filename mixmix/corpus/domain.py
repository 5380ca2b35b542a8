"""Represent a domain's tokens, and store them in the cache as a file per split and an index."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from mixmix.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.files import atomic, read_json, write_json
from mixmix.readers.mapped import MappedTokens, Span

SPLITS = ("train", "validation", "test")
INDEX_ROW = np.dtype([("key", "<u8"), ("split", "u1"), ("tokens", "<i8"), ("bytes", "<i8")])
"""Index entry of one document: the hash of its text, its split as an index into SPLITS, and its
length in tokens and in bytes, without the end token."""
MARKED = np.dtype("<i4")
"""Dtype of tokens that carry a loss mask. A token outside the loss is stored as ~id (negative)."""
_INDEX = "documents"


def unmarked(tokens: np.ndarray) -> np.ndarray:
    """Return plain token ids. Tokens that do not count in the loss are stored as ~id."""
    return np.where(tokens < 0, ~tokens, tokens)


@dataclass(frozen=True)
class Split:
    """Training, validation or test data of one domain, in the cache or in the user's files."""

    tokens: MappedTokens
    """Tokens as stored. With the dtype MARKED, those outside the loss are negative."""
    documents: int
    bytes: int
    """UTF-8 bytes of the text that counts in the loss."""
    answers: int | None = None
    """Number of tokens that count in the loss. None if all of them do."""
    index: Callable[[], Iterator[np.ndarray]] | None = field(default=None, compare=False)
    """Function that yields the documents' INDEX_ROW entries in blocks. None for token files that
    are mapped in place."""

    @property
    def loss_tokens(self) -> int:
        return len(self.tokens) if self.answers is None else self.answers

    def document_ends(self) -> np.ndarray:
        """Return the offset at which each document ends. Token files do not record those."""
        assert self.index is not None
        return np.cumsum(np.concatenate([rows["tokens"] + 1 for rows in self.index()]))


@dataclass(frozen=True)
class Domain:
    """Tokens of one domain, by split. It holds no open file, so it is cheap to send to a worker."""

    splits: dict[str, Split]
    fingerprint: str
    """Hash of the domain's text, its tokenizer and its division into splits."""
    mean_document_tokens: float
    """Mean tokens per document, end token included, before any document is cut across splits."""
    folder: Path | None = None
    """Folder of the domain in the cache. None if it has token files or separate held-out files."""

    @property
    def lengths(self) -> dict[str, int]:
        """Number of tokens in each split, including each document's end token."""
        return {name: len(split.tokens) for name, split in self.splits.items()}

    @property
    def bytes(self) -> dict[str, int]:
        """UTF-8 bytes of text in each split."""
        return {name: split.bytes for name, split in self.splits.items()}

    @property
    def documents(self) -> dict[str, int]:
        """Number of documents in each split. A cut document counts in every split that it spans."""
        return {name: split.documents for name, split in self.splits.items()}

    @property
    def answers(self) -> dict[str, int] | None:
        """Number of tokens that count in the loss, by split. None if all tokens count."""
        if all(split.answers is None for split in self.splits.values()):
            return None
        return {name: split.loss_tokens for name, split in self.splits.items()}

    @property
    def dtype(self) -> str:
        return self.splits["train"].tokens.spans[0].dtype

    def split(self, split: str) -> Split:
        return self.splits[split]

    def tokens(self, split: str) -> Any:
        """Return a split's token ids as an array, or as a sliceable view if it spans files.

        Treat the result as read-only.
        """
        tokens: Any = self.splits[split].tokens
        if len(tokens.spans) <= 1:
            tokens = tokens.spans[0].memmap() if len(tokens) else tokens[:]
        return tokens if self.splits[split].answers is None else unmarked(tokens)

    def file(self, split: str) -> Path:
        assert self.folder
        return _file(self.folder, split)

    def index(self) -> Iterator[np.ndarray]:
        """Yield the INDEX_ROW entries of all the splits, in blocks and in reading order."""
        assert self.folder
        return _index(self.folder)

    def with_held_out(self, held_out: Mapping[str, Domain]) -> Domain:
        """Return a copy whose held-out splits come from separately read files.

        `held_out` maps a split's name to a domain that holds all of that data as its training
        split.
        """
        if not held_out:
            return self
        splits = self.splits | {name: one.splits["train"] for name, one in held_out.items()}
        parts = [self.fingerprint, *(f"{s} {one.fingerprint}" for s, one in held_out.items())]
        return Domain(splits, _hash(parts), self.mean_document_tokens)

    @classmethod
    def open(cls, folder: Path) -> Domain | None:
        """Open the cached domain in `folder`. Return None if a file is missing or truncated."""
        try:
            domain = _stored_domain(folder, read_json(folder / "domain.json"))
            sizes = {name: split.tokens.spans[0].end for name, split in domain.splits.items()}
            sizes[_INDEX] = sum(domain.documents.values()) * INDEX_ROW.itemsize
            if all(_file(folder, name).stat().st_size == size for name, size in sizes.items()):
                return domain
        except (InputError, OSError, KeyError, TypeError):
            pass
        return None


def _stored_domain(folder: Path, metadata: Mapping[str, Any]) -> Domain:
    splits = {}
    for name in SPLITS:
        span = Span.of(_file(folder, name), metadata["dtype"], 0, metadata["lengths"][name])
        sizes = metadata["documents"][name], metadata["bytes"][name]
        answers = metadata.get("answers", {}).get(name)
        splits[name] = Split(MappedTokens((span,)), *sizes, answers, partial(_index, folder, name))
    return Domain(splits, folder.name, metadata["mean_document_tokens"], folder)


def _index(folder: Path, split: str | None = None) -> Iterator[np.ndarray]:
    with _file(folder, _INDEX).open("rb") as file:
        while block := file.read(2**16 * INDEX_ROW.itemsize):
            rows = np.frombuffer(block, INDEX_ROW)
            yield rows[rows["split"] == SPLITS.index(split)] if split else rows


def _file(folder: Path, name: str) -> Path:
    return folder / f"{name}.bin"


def _hash(parts: list[str]) -> str:
    return xxhash.xxh3_128_hexdigest(" ".join(parts).encode())


class DomainWriter:
    """Writes one domain to a draft folder, which `finish` renames to the domain's fingerprint."""

    def __init__(self, drafts: Path, tokenizer: Tokenizer, dtype: np.dtype) -> None:
        self.length = 0
        """Number of tokens so far, including the end token that the open document will get."""
        self._folder = drafts / uuid.uuid4().hex
        self._folder.mkdir()  # other users could not clean up mkdtemp's private folder
        self._tokenizer = tokenizer
        self._eos = np.array([tokenizer.eos_id], dtype)
        self._unscored = np.zeros(len(SPLITS), np.int64)
        self._digests = {name: xxhash.xxh3_128() for name in (*SPLITS, _INDEX)}
        self._totals = np.zeros((len(SPLITS), 3), np.int64)  # documents, tokens, bytes
        self._tokens: list[list[np.ndarray]] = [[] for _ in SPLITS]
        self._rows: list[tuple[int, ...]] = []
        self._open: list[int] = []  # the open document's INDEX_ROW fields

    def start_document(self, key: int, split: int) -> None:
        self.end_with(self._eos)
        self._open = [key, split, 0, 0]
        self.length += 1

    def extend(self, tokens: np.ndarray, text_bytes: int) -> None:
        self._tokens[self._open[1]].append(tokens)
        self._open[2] += len(tokens)
        self._open[3] += text_bytes
        self.length += len(tokens)

    def end_with(self, token: np.ndarray) -> None:
        """Close the open document, if any, with `token`.

        That is the end token for text. A conversation or a row of ids supplies its own last token.
        """
        if self._open:
            self._tokens[self._open[1]].append(token)
            self._rows.append(tuple(self._open))
            self._open = []

    def flush(self) -> None:
        """Append the buffered tokens and index entries to the draft's files."""
        for split, waiting in zip(SPLITS, self._tokens, strict=True):
            tokens = np.concatenate([self._eos[:0], *waiting])
            self._append(split, tokens)
            if tokens.dtype == MARKED:
                self._unscored[SPLITS.index(split)] += np.count_nonzero(tokens < 0)
            waiting.clear()
        rows = np.array(self._rows, INDEX_ROW)
        self._append(_INDEX, rows)
        amounts = np.stack([np.ones(len(rows), np.int64), rows["tokens"] + 1, rows["bytes"]], 1)
        np.add.at(self._totals, rows["split"], amounts)
        self._rows.clear()

    def _append(self, name: str, array: np.ndarray) -> None:
        content = array.tobytes()
        self._digests[name].update(content)
        # Opened each time: a corpus may have more domains than a process may have open files.
        with _file(self._folder, name).open("ab") as file:
            file.write(content)

    def finish(self, domains: Path, mean_document_tokens: float | None = None) -> Domain:
        """Move the draft into the folder `domains`, unless an identical domain is there."""
        self.end_with(self._eos)
        self.flush()
        documents, lengths, text_bytes = (
            dict(zip(SPLITS, column, strict=True)) for column in self._totals.T.tolist()
        )
        metadata: dict = {
            "dtype": self._eos.dtype.str,
            "lengths": lengths,
            "bytes": text_bytes,
            "documents": documents,
            "mean_document_tokens": mean_document_tokens or self.length / sum(documents.values()),
        }
        if self._unscored.any():
            answers = (self._totals[:, 1] - self._unscored).tolist()
            metadata["answers"] = dict(zip(SPLITS, answers, strict=True))
        parts = [self._tokenizer.fingerprint, *(one.hexdigest() for one in self._digests.values())]
        folder = domains / _hash(parts)
        if domain := Domain.open(folder):
            return domain
        write_json(self._folder / "domain.json", metadata)
        with atomic(folder) as draft:
            self._folder.rename(draft)
        return _stored_domain(folder, metadata)

"""One domain's tokens on disk: a file for each split and an index of the documents."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import xxhash

from mixmix.data.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.files import atomic, read_json, write_json
from mixmix.reading.mapped import MappedTokens, Span

SPLITS = ("train", "validation", "test")
INDEX_ROW = np.dtype([("key", "<u8"), ("split", "u1"), ("tokens", "<i8"), ("bytes", "<i8")])
"""A document: the hash of its text, its place in SPLITS, and its lengths without the end token."""
MARKED = np.dtype("<i4")
"""The type of tokens that may not all count in the loss. One that does not is stored as ~id."""
_INDEX = "documents"


def unmarked(tokens: np.ndarray) -> np.ndarray:
    return np.where(tokens < 0, ~tokens, tokens)


@dataclass(frozen=True)
class Split:
    """A domain's training, validation or test data, wherever it lies."""

    tokens: MappedTokens
    """As they are stored, so perhaps MARKED."""
    documents: int
    bytes: int
    """UTF-8 bytes of the text that counts in the loss."""
    answers: int | None = None
    """How many tokens count in the loss, if not all do."""
    index: Callable[[], Iterator[np.ndarray]] | None = field(default=None, compare=False)
    """Its documents, in blocks of INDEX_ROW. Tokens that are read in place have no such list."""

    @property
    def loss_tokens(self) -> int:
        return len(self.tokens) if self.answers is None else self.answers


@dataclass(frozen=True)
class Domain:
    """A domain's tokens. It holds no open file, so it is cheap to send to a worker."""

    folder: Path
    dtype: str
    lengths: dict[str, int]
    """Tokens in each split, the end token of each document included."""
    bytes: dict[str, int]
    """UTF-8 bytes of text in each split."""
    documents: dict[str, int]
    """Documents in each split. One that had to be cut counts in each split that has a part."""
    mean_document_tokens: float
    """Of the documents as they are in the corpus, with their end token."""
    answers: dict[str, int] | None = None
    """Tokens that count in the loss in each split, if not all do."""

    @property
    def fingerprint(self) -> str:
        """A hash of this domain's text, its tokenizer and its split."""
        return self.folder.name

    def tokens(self, split: str) -> np.ndarray:
        """The split's documents, each followed by the end token, memory-mapped and read-only."""
        if not self.lengths[split]:
            return np.empty(0, self.dtype)
        stored = np.memmap(self.file(split), self.dtype, mode="r")
        return unmarked(stored) if self.answers else stored

    def split(self, split: str) -> Split:
        tokens = MappedTokens((Span.of(self.file(split), self.dtype, 0, self.lengths[split]),))
        answers = self.answers[split] if self.answers else None
        index = partial(self.index, split)
        return Split(tokens, self.documents[split], self.bytes[split], answers, index)

    def file(self, split: str) -> Path:
        return self.folder / f"{split}.bin"

    def index(self, split: str | None = None) -> Iterator[np.ndarray]:
        """The documents in reading order, in blocks of INDEX_ROW."""
        with self.file(_INDEX).open("rb") as file:
            while block := file.read(2**16 * INDEX_ROW.itemsize):
                rows = np.frombuffer(block, INDEX_ROW)
                yield rows[rows["split"] == SPLITS.index(split)] if split else rows

    @classmethod
    def open(cls, folder: Path) -> Domain | None:
        """The domain in a folder, unless some of it has been deleted or cut short."""
        try:
            domain = cls(folder, **read_json(folder / "domain.json"))
            width = np.dtype(domain.dtype).itemsize
            sizes = {split: domain.lengths[split] * width for split in SPLITS}
            sizes[_INDEX] = sum(domain.documents.values()) * INDEX_ROW.itemsize
            whole = all(domain.file(name).stat().st_size == size for name, size in sizes.items())
        except (InputError, OSError, KeyError, TypeError):
            return None
        return domain if whole else None


class DomainWriter:
    """Collects documents in a draft folder, then moves it to where its fingerprint says."""

    def __init__(self, drafts: Path, tokenizer: Tokenizer, dtype: np.dtype) -> None:
        self.length = 0
        """Tokens so far, with the end token that the open document will get."""
        self._folder = drafts / uuid.uuid4().hex
        self._folder.mkdir()  # not mkdtemp's, which nobody else could clear up after a kill
        self._tokenizer = tokenizer
        self._eos = np.array([tokenizer.eos_id], dtype)
        self._unscored = np.zeros(len(SPLITS), np.int64)
        self._digests = {name: xxhash.xxh3_128() for name in (*SPLITS, _INDEX)}
        self._totals = np.zeros((len(SPLITS), 3), np.int64)  # documents, tokens, bytes
        self._tokens: list[list[np.ndarray]] = [[] for _ in SPLITS]
        self._rows: list[tuple[int, ...]] = []
        self._open: list[int] = []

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
        """End the open document. A conversation or a row of ids brings its own last token."""
        if self._open:
            self._tokens[self._open[1]].append(token)
            self._rows.append(tuple(self._open))
            self._open = []

    def flush(self) -> None:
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
        with (self._folder / f"{name}.bin").open("ab") as file:
            file.write(content)

    def finish(self, domains: Path, mean_document_tokens: float | None = None) -> Domain:
        self.end_with(self._eos)
        self.flush()
        documents, lengths, text_bytes = (
            dict(zip(SPLITS, column, strict=True)) for column in self._totals.T.tolist()
        )
        facts: dict = {
            "dtype": self._eos.dtype.str,
            "lengths": lengths,
            "bytes": text_bytes,
            "documents": documents,
            "mean_document_tokens": mean_document_tokens or self.length / sum(documents.values()),
        }
        if self._unscored.any():
            answers = (self._totals[:, 1] - self._unscored).tolist()
            facts["answers"] = dict(zip(SPLITS, answers, strict=True))
        parts = [self._tokenizer.fingerprint, *(one.hexdigest() for one in self._digests.values())]
        folder = domains / xxhash.xxh3_128_hexdigest(" ".join(parts).encode())
        if Domain.open(folder) is None:
            write_json(self._folder / "domain.json", facts)
            with atomic(folder) as draft:
                self._folder.rename(draft)
        return Domain(folder, **facts)

"""One domain's tokens on disk: a file for each split and an index of the documents."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xxhash

from mixmix.data.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.files import atomic, read_json, write_json

SPLITS = ("train", "validation", "test")
INDEX_ROW = np.dtype([("key", "<u8"), ("split", "u1"), ("tokens", "<i8"), ("bytes", "<i8")])
"""A document: the hash of its text, its place in SPLITS, and its lengths without the end token."""
_INDEX = "documents"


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

    @property
    def fingerprint(self) -> str:
        """A hash of this domain's text, its tokenizer and its split."""
        return self.folder.name

    def tokens(self, split: str) -> np.ndarray:
        """The split's documents, each followed by the end token, memory-mapped and read-only."""
        if not self.lengths[split]:
            return np.empty(0, self.dtype)
        return np.memmap(self.file(split), self.dtype, mode="r")

    def file(self, split: str) -> Path:
        return self.folder / f"{split}.bin"

    def index(self) -> Iterator[np.ndarray]:
        """The documents in reading order, in blocks of INDEX_ROW."""
        with self.file(_INDEX).open("rb") as file:
            while block := file.read(2**16 * INDEX_ROW.itemsize):
                yield np.frombuffer(block, INDEX_ROW)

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

    def __init__(self, drafts: Path, tokenizer: Tokenizer) -> None:
        self.length = 0
        """Tokens so far, with the end token that the open document will get."""
        self._folder = Path(tempfile.mkdtemp(dir=drafts)) / "domain"
        self._folder.mkdir()  # inside the private one, to get the user's usual permissions
        self._tokenizer = tokenizer
        self._eos = np.array([tokenizer.eos_id], tokenizer.dtype)
        self._digests = {name: xxhash.xxh3_128() for name in (*SPLITS, _INDEX)}
        self._totals = np.zeros((len(SPLITS), 3), np.int64)  # documents, tokens, bytes
        self._tokens: list[list[np.ndarray]] = [[] for _ in SPLITS]
        self._rows: list[tuple[int, ...]] = []
        self._open: list[int] = []

    def start_document(self, key: int, split: int) -> None:
        self._end_document()
        self._open = [key, split, 0, 0]
        self.length += 1

    def extend(self, tokens: np.ndarray, text_bytes: int) -> None:
        self._tokens[self._open[1]].append(tokens)
        self._open[2] += len(tokens)
        self._open[3] += text_bytes
        self.length += len(tokens)

    def _end_document(self) -> None:
        if self._open:
            self._tokens[self._open[1]].append(self._eos)
            self._rows.append(tuple(self._open))
            self._open = []

    def flush(self) -> None:
        for split, waiting in zip(SPLITS, self._tokens, strict=True):
            self._append(split, np.concatenate([self._eos[:0], *waiting]))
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
        self._end_document()
        self.flush()
        documents, lengths, text_bytes = (
            dict(zip(SPLITS, column, strict=True)) for column in self._totals.T.tolist()
        )
        facts: dict = {
            "dtype": self._tokenizer.dtype.str,
            "lengths": lengths,
            "bytes": text_bytes,
            "documents": documents,
            "mean_document_tokens": mean_document_tokens or self.length / sum(documents.values()),
        }
        parts = [self._tokenizer.fingerprint, *(one.hexdigest() for one in self._digests.values())]
        folder = domains / xxhash.xxh3_128_hexdigest(" ".join(parts).encode())
        if Domain.open(folder) is None:
            write_json(self._folder / "domain.json", facts)
            with atomic(folder) as draft:
                self._folder.rename(draft)
        return Domain(folder, **facts)

"""Files of token ids, read where they lie: Megatron's, NumPy's, litdata's and bare ones."""

from __future__ import annotations

import json
import struct
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.errors import InputError
from mixmix.files import as_input_error, read_text
from mixmix.readers.mapped import MappedTokens, Span
from mixmix.readers.record_forms import BESIDE_IDS

_MEGATRON_HEADER = struct.Struct("<9sQBQQ")  # magic, version, type, sequences, document marks
_MEGATRON_TYPES = {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2", 9: "<u4"}
_LLM_C_TYPES = {20240520: "<u2", 20240801: "<u4"}
_LLM_C_HEADER = 1024
_OTHER_HEADERS = {
    b"LITPKDS": "a packed dataset of lit-gpt",
    b"PK\x03\x04": "an archive, such as torch.save writes",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
_SEARCHED_TOKENS = 2**18
"""How far to look for the end of a document, in a file that lists none."""
_LARGEST_VOCABULARY = 2**19


@dataclass(frozen=True)
class TokenFile:
    """A flat run of tokens, in which only an end token tells where a document stops."""

    span: Span
    eos_id: int | None

    def next_document(self, position: int) -> tuple[int, int | None]:
        """Where the first document at or after `position` starts, and its number if known."""
        if self.eos_id is not None and position > 0:
            for reach in (2**12, _SEARCHED_TOKENS):  # the first mostly does, and spares the disk
                ahead = self.span.array()[position - 1 : position + reach]
                if (ends := np.flatnonzero(ahead == self.eos_id)).size:
                    return position + int(ends[0]), None
        return position, None


@dataclass(frozen=True)
class _Rows(TokenFile):
    width: int

    def next_document(self, position: int) -> tuple[int, int | None]:
        row = -(-position // self.width)
        return row * self.width, row


@dataclass(frozen=True)
class _Indexed(TokenFile):
    offsets: Span
    """Each sequence's first byte."""
    documents: Span | None
    """Each document's first sequence. With none, each sequence is a document."""

    def next_document(self, position: int) -> tuple[int, int | None]:
        offsets = self.offsets.array()
        documents: Any = self.documents.array() if self.documents else range(len(offsets))

        def start_of(sequence: int) -> int:
            if not 0 <= sequence < len(offsets):
                return self.span.length
            return (int(offsets[sequence]) - self.span.offset) // self.span.width

        # Not searchsorted, which would copy the index to align it.
        number = bisect_left(documents, position, key=start_of)
        return start_of(documents[number] if number < len(documents) else -1), number


def index_of(path: Path) -> Path:
    return path.with_suffix(".idx")


def open_token_file(
    path: Path, vocab_size: int | None, eos_id: int | None, version: int
) -> TokenFile:
    """Reads only the headers. The tokenizer's facts, if there is one, help where there is none."""
    with as_input_error(path):
        if path.suffix.lower() == ".bin" and index_of(path).exists():
            return _megatron(path, eos_id)
        with path.open("rb") as file:
            head = file.read(12)
        if head.startswith(b"\x93NUMPY"):
            return _numpy(path, eos_id)
        if dtype := _LLM_C_TYPES.get(int.from_bytes(head[:4], "little")):
            count = int.from_bytes(head[8:], "little")
            return TokenFile(_whole(Span.of(path, dtype, _LLM_C_HEADER, count)), eos_id)
        items, first = (int.from_bytes(head[at : at + 4], "little") for at in (0, 4))
        if version > 2 and (
            is_chunk(path) or (first == 4 * (items + 2) and _ends_table(path, items))
        ):
            return _litdata(path, items, eos_id)
        for magic, kind in _OTHER_HEADERS.items():
            if version > 2 and head.startswith(magic):
                raise InputError(f"{path} has the header of {kind}. Save its ids with numpy.save.")
        return TokenFile(_headerless(path, vocab_size), eos_id)


def _megatron(path: Path, eos_id: int | None) -> TokenFile:
    index = index_of(path)
    with index.open("rb") as file:
        head = file.read(_MEGATRON_HEADER.size).ljust(_MEGATRON_HEADER.size, b"\xff")
    magic, version, code, sequences, marks = _MEGATRON_HEADER.unpack(head)
    if (magic, version) != (b"MMIDIDX\0\0", 1) or code not in _MEGATRON_TYPES:
        raise InputError(
            f"{index} is not an index of token ids in Megatron's mmap format. Write it again with "
            "preprocess_data.py."
        )
    lengths = Span.of(index, "<i4", _MEGATRON_HEADER.size, sequences)
    offsets = Span.of(index, "<i8", lengths.end, sequences)
    documents = _whole(Span.of(index, "<i8", offsets.end, marks))
    dtype, size = np.dtype(_MEGATRON_TYPES[code]), 0
    if sequences:
        size = int(offsets.array()[-1]) + int(lengths.array()[-1]) * dtype.itemsize
    if size != path.stat().st_size:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {index.name} lists {size:,}. One is "
            "cut off, or they are not a pair. Copy both again."
        )
    span = Span.of(path, dtype.str, 0, size // dtype.itemsize)
    # Some writers mark no documents, and mean each sequence to be one.
    return _Indexed(span, eos_id, offsets, documents if marks > 1 else None)


def is_chunk(path: Path) -> bool:
    """Whether litdata's index.json lists the file."""
    return path.name in chunks_in(path.with_name("index.json"))


def chunks_in(index: Path) -> dict[str, int | None]:
    """How many ids each of litdata's chunks holds. None if it holds anything else."""
    return _read_chunks(index, index.stat().st_mtime_ns) if index.is_file() else {}


@lru_cache(8)  # it is asked for once for each of thousands of chunks
def _read_chunks(index: Path, _changed: int) -> dict[str, int | None]:
    try:
        stored = json.loads(read_text(index, max_bytes=2**27))
        is_plain = not stored["config"].get("compression")
        return {one["filename"]: one.get("dim") if is_plain else None for one in stored["chunks"]}
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        return {}


def _ends_table(path: Path, items: int) -> bool:
    """Whether the file starts as a chunk does, with offsets of which the last is its size."""
    last, size = Span.of(path, "<u4", 4 * (items + 1), 1), path.stat().st_size
    return last.end <= size and last.array()[0] == size


def _litdata(path: Path, items: int, eos_id: int | None) -> TokenFile:
    """A chunk has its number of items, then each one's first byte, and then the ids."""
    count, start = chunks_in(path.with_name("index.json")).get(path.name), 4 * (items + 2)
    if count and not _ends_table(path, items):
        raise InputError(f"{path} is cut off. Copy it again.")
    widths = [w for w in (1, 2, 4, 8) if count and start + w * count == path.stat().st_size]
    if not count or not widths:
        raise InputError(
            f"{path} is a chunk of litdata. Those are read only with their index.json, and if "
            "they were written with TokensLoader and no compression."
        )
    span = Span.of(path, f"<u{widths[0]}", start, count)
    return _Indexed(span, eos_id, Span.of(path, "<u4", 4, items), None)


def masks_of(path: Path) -> dict[str, Path]:
    """The arrays beside input_ids.npy that say which of its ids are padding, or have no loss."""
    beside = {name: path.with_name(path.name.replace("input_ids", name)) for name in BESIDE_IDS}
    return {name: one for name, one in beside.items() if one != path and one.is_file()}


def is_padded(path: Path) -> bool:
    """Whether it is an array of rows, and has such masks."""
    if not masks_of(path):
        return False
    with as_input_error(path), path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" and _load(path).ndim == 2


def padded_rows(path: Path) -> Iterator[dict[str, Any]]:
    """Each row of ids with its masks, as a table of those columns would give it."""
    files = {"input_ids": path, **masks_of(path)}
    with as_input_error(path):
        arrays = {name: _load(file) for name, file in files.items()}
    for name, array in arrays.items():
        if array.shape != (shape := arrays["input_ids"].shape):
            raise InputError(
                f"{files[name]} has the shape {array.shape}, and {path.name} has {shape}. "
                "Save both again."
            )
    for row in zip(*arrays.values(), strict=True):
        yield {name: values.tolist() for name, values in zip(arrays, row, strict=True)}


def _load(path: Path) -> np.memmap:
    try:
        return np.load(path, mmap_mode="r")
    except (EOFError, ValueError) as error:
        raise InputError(f"{path} is cut off, or is no array of numbers ({error}).") from error


def _numpy(path: Path, eos_id: int | None) -> TokenFile:
    array = _load(path)
    if array.dtype.kind not in "iu" or array.ndim not in (1, 2) or not array.flags.c_contiguous:
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, not token ids. They must be "
            "integers in one run, or in rows in C order."
        )
    span = Span.of(path, array.dtype.str, array.offset, array.size)
    return (
        _Rows(span, eos_id, max(array.shape[1], 1)) if array.ndim == 2 else TokenFile(span, eos_id)
    )


def _headerless(path: Path, vocab_size: int | None) -> Span:
    """OLMo's files do not say how wide an id is. Read too wide, two ids make one that is huge."""
    size = path.stat().st_size
    widths = [width for width in (8, 4) if size % width == 0]
    for span in (Span.of(path, f"<u{width}", 0, size // width) for width in widths):
        sample = MappedTokens((span,)).sample(blocks=4).view(np.uint64)
        if not sample.any() or sample.max() >= max(vocab_size or _LARGEST_VOCABULARY, 2**16):
            continue
        # Two tiny ids may pass for one, but a large vocabulary's frequent tokens come early.
        if vocab_size or np.median(sample) < 2**16:
            return span
    width = 4 if vocab_size and vocab_size > 2**16 else 2
    return _whole(Span.of(path, f"<u{width}", 0, -(-size // width)))


def _whole(span: Span) -> Span:
    if span.end > span.path.stat().st_size:
        raise InputError(f"{span.path} is cut off. Copy it again.")
    return span

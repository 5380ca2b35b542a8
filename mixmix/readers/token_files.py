"""Read files of token ids in place: Megatron, NumPy, llm.c, litdata and headerless formats."""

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
from mixmix.readers.record_forms import MASK_FIELDS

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
"""Maximum tokens to scan for the end of a document, in a file with no document index."""
_LARGEST_VOCABULARY = 2**19


@dataclass(frozen=True)
class TokenFile:
    """A flat sequence of tokens, in which only the end-of-sequence token separates documents."""

    span: Span
    eos_id: int | None

    def next_document(self, position: int) -> tuple[int, int | None]:
        """Find the first document that starts at or after `position`.

        Return its first token's position, and its index if known. If no end token is found nearby,
        the position returned is `position` itself.
        """
        if self.eos_id is not None and position > 0:
            for reach in (2**12, _SEARCHED_TOKENS):  # a short read usually suffices
                ahead = self.span.array()[position - 1 : position + reach]
                if (ends := np.flatnonzero(ahead == self.eos_id)).size:
                    return position + int(ends[0]), None
        return position, None


@dataclass(frozen=True)
class _Rows(TokenFile):
    """Tokens in rows of equal `width`, each of which is one document."""

    width: int

    def next_document(self, position: int) -> tuple[int, int | None]:
        row = -(-position // self.width)
        return row * self.width, row


@dataclass(frozen=True)
class _Indexed(TokenFile):
    """Tokens with an index of where each sequence and document starts."""

    offsets: Span
    """Byte offset at which each sequence starts."""
    documents: Span | None
    """Index of each document's first sequence. If None, each sequence is a document."""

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
    """Return the path of the Megatron index that goes with a .bin file."""
    return path.with_suffix(".idx")


def open_token_file(
    path: Path, vocab_size: int | None, eos_id: int | None, version: int
) -> TokenFile:
    """Detect a token file's format and open it, without loading its tokens.

    `vocab_size` helps to infer the integer width of a headerless file. `eos_id` marks the ends of
    documents in a file with no index.
    """
    with as_input_error(path):
        if path.suffix.lower() == ".bin" and index_of(path).exists():
            return _open_megatron(path, eos_id)
        with path.open("rb") as file:
            head = file.read(12)
        if head.startswith(b"\x93NUMPY"):
            return _open_numpy(path, eos_id)
        if dtype := _LLM_C_TYPES.get(int.from_bytes(head[:4], "little")):
            count = int.from_bytes(head[8:], "little")
            return TokenFile(_check_complete(Span.of(path, dtype, _LLM_C_HEADER, count)), eos_id)
        items = int.from_bytes(head[:4], "little")
        first_offset = int.from_bytes(head[4:8], "little")
        may_be_chunk = first_offset == 4 * (items + 2)
        if version > 2 and (is_chunk(path) or (may_be_chunk and _has_offset_table(path, items))):
            return _open_litdata(path, items, eos_id)
        for magic, kind in _OTHER_HEADERS.items():
            if version > 2 and head.startswith(magic):
                raise InputError(f"{path} has the header of {kind}. Save its ids with numpy.save.")
        return TokenFile(_open_headerless(path, vocab_size), eos_id)


def _open_megatron(path: Path, eos_id: int | None) -> TokenFile:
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
    documents = _check_complete(Span.of(index, "<i8", offsets.end, marks))
    dtype, size = np.dtype(_MEGATRON_TYPES[code]), 0
    if sequences:
        size = int(offsets.array()[-1]) + int(lengths.array()[-1]) * dtype.itemsize
    if size != path.stat().st_size:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, but {index.name} lists {size:,}. One of "
            "the two files is cut off, or they do not belong together. Copy both again."
        )
    span = Span.of(path, dtype.str, 0, size // dtype.itemsize)
    # Some writers mark no documents, and mean each sequence to be one.
    return _Indexed(span, eos_id, offsets, documents if marks > 1 else None)


def is_chunk(path: Path) -> bool:
    """Return True if the file is a litdata chunk, listed in the index.json beside it."""
    return path.name in chunks_in(path.with_name("index.json"))


def chunks_in(index: Path) -> dict[str, int | None]:
    """Map each chunk in litdata's `index` to its token count, or None if it is not plain tokens."""
    return _read_chunks(index, index.stat().st_mtime_ns) if index.is_file() else {}


@lru_cache(8)  # called once for each of thousands of chunks
def _read_chunks(index: Path, _mtime: int) -> dict[str, int | None]:
    try:
        stored = json.loads(read_text(index, max_bytes=2**27))
        is_plain = not stored["config"].get("compression")
        return {one["filename"]: one.get("dim") if is_plain else None for one in stored["chunks"]}
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        return {}


def _has_offset_table(path: Path, items: int) -> bool:
    """Return True if the file starts with litdata's offset table, which ends with the file size."""
    last, size = Span.of(path, "<u4", 4 * (items + 1), 1), path.stat().st_size
    return last.end <= size and last.array()[0] == size


def _open_litdata(path: Path, items: int, eos_id: int | None) -> TokenFile:
    """Open a litdata chunk, which stores an item count, each item's byte offset, then the ids."""
    count, start = chunks_in(path.with_name("index.json")).get(path.name), 4 * (items + 2)
    if count and not _has_offset_table(path, items):
        raise InputError(f"{path} is cut off. Copy it again.")
    widths = [w for w in (1, 2, 4, 8) if count and start + w * count == path.stat().st_size]
    if not count or not widths:
        raise InputError(
            f"{path} is a chunk of litdata that cannot be read. A chunk needs its index.json "
            "beside it, and must be written with TokensLoader and no compression."
        )
    span = Span.of(path, f"<u{widths[0]}", start, count)
    return _Indexed(span, eos_id, Span.of(path, "<u4", 4, items), None)


def masks_of(path: Path) -> dict[str, Path]:
    """Find the padding and loss masks saved next to input_ids.npy, such as attention_mask.npy."""
    files = {name: path.with_name(path.name.replace("input_ids", name)) for name in MASK_FIELDS}
    return {name: file for name, file in files.items() if file != path and file.is_file()}


def is_padded(path: Path) -> bool:
    """Return True if the file is a 2-D NumPy array of ids with mask files next to it."""
    if not masks_of(path):
        return False
    with as_input_error(path), path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" and _load(path).ndim == 2


def padded_rows(path: Path) -> Iterator[dict[str, Any]]:
    """Yield each row of a 2-D array of ids as a dict of `input_ids` and its masks."""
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
        raise InputError(f"{path} is cut off, or is not an array of numbers ({error}).") from error


def _open_numpy(path: Path, eos_id: int | None) -> TokenFile:
    array = _load(path)
    if array.dtype.kind not in "iu" or array.ndim not in (1, 2) or not array.flags.c_contiguous:
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, not token ids. They must be "
            "integers in a 1-D array, or in a 2-D array in C order."
        )
    span = Span.of(path, array.dtype.str, array.offset, array.size)
    if array.ndim == 2:
        return _Rows(span, eos_id, max(array.shape[1], 1))
    return TokenFile(span, eos_id)


def _open_headerless(path: Path, vocab_size: int | None) -> Span:
    """Open a file of raw ids, such as OLMo's, and infer how many bytes each id takes.

    With too large a width, neighbouring ids merge into values beyond the vocabulary.
    """
    size = path.stat().st_size
    widths = [width for width in (8, 4) if size % width == 0]
    for span in (Span.of(path, f"<u{width}", 0, size // width) for width in widths):
        sample = MappedTokens((span,)).sample(blocks=4).view(np.uint64)
        if not sample.any() or sample.max() >= max(vocab_size or _LARGEST_VOCABULARY, 2**16):
            continue
        # Two small ids can merge into a valid one, but real frequent tokens have low ids.
        if vocab_size or np.median(sample) < 2**16:
            return span
    width = 4 if vocab_size and vocab_size > 2**16 else 2
    return _check_complete(Span.of(path, f"<u{width}", 0, -(-size // width)))


def _check_complete(span: Span) -> Span:
    """Return `span`, or raise InputError if its file is too short to hold it."""
    if span.end > span.path.stat().st_size:
        raise InputError(f"{span.path} is cut off. Copy it again.")
    return span

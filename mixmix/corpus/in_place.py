"""Build a domain from token files by memory-mapping them, with no copy in the cache.

Splitting by document hash would mean reading every file. So each file is split by position, as in
Megatron: its start is for training and its end is held out. The fingerprint and the statistics are
computed from samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from mixmix.corpus.cache import Manifest
from mixmix.corpus.corpus_config import CorpusConfig
from mixmix.corpus.domain import SPLITS, Domain, Split
from mixmix.corpus.splitting import SplitShares, is_starved
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.mapped import MappedTokens, Span
from mixmix.readers.token_files import TokenFile, open_token_file

_SAMPLED_BLOCKS = 256
_DECODED_BLOCKS = 16


class _Part(NamedTuple):
    """Contiguous range of one token file, and its number of documents (None if unknown)."""

    span: Span
    documents: int | None


def map_domain(
    name: str, paths: list[Path], tokenizer: Tokenizer, shares: SplitShares, config: CorpusConfig
) -> tuple[Domain, Manifest]:
    """Memory-map token files as one domain with three splits. Return it and its manifest."""
    size, end = (tokenizer.vocab_size, tokenizer.eos_id) if tokenizer.is_chosen else (None, None)
    files = [open_token_file(path, size, end, config.reader_version) for path in paths]
    total = sum(file.span.length for file in files)
    if not total:
        raise InputError(f"There are no tokens in {paths[0]}. Leave it out of the corpus.")
    used = _files_within_budget(files, config.max_tokens_per_domain or total)

    digest, highest = xxhash.xxh3_128(f"{tokenizer.fingerprint} in place".encode()), 0
    for file, length in used:
        blocks = max(_SAMPLED_BLOCKS // len(used), 2)
        sample = MappedTokens((file.span.part(0, length),)).sample(blocks)
        try:
            tokenizer.check_ids(sample)
        except BrokenRecordError as problem:
            raise InputError(f"{file.span.path}: {problem}.") from None
        digest.update(sample.tobytes())
        file_highest = int(sample.max())
        if len(sample) != length:  # the sample may miss the highest id, so round up
            file_highest = 2 ** file_highest.bit_length() - 1
        highest = max(highest, file_highest)

    parts = [_split_file(file, length, shares, whole_documents=True) for file, length in used]
    sizes = np.array([[part.span.length for part in file_parts] for file_parts in parts]).sum(0)
    is_cut = bool(is_starved(sizes, shares.targets(sizes.sum())).any())
    if is_cut:
        parts = [_split_file(file, length, shares, whole_documents=False) for file, length in used]
    lengths = [[part.span.length for part in file_parts] for file_parts in parts]
    digest.update(repr(lengths).encode())

    by_split = zip(SPLITS, zip(*parts, strict=True), strict=True)
    splits = {name: _join_parts(split_parts, tokenizer) for name, split_parts in by_split}
    mean = int(sizes.sum()) / sum(split.documents for split in splits.values())
    return Domain(splits, digest.hexdigest(), mean), Manifest(
        truncated=[name] if sizes.sum() < total else [],
        cut=[name] if is_cut else [],
        forms={name: ["tokens (in place)"]},
        highest_id=highest,
    )


def _files_within_budget(files: list[TokenFile], budget: int) -> list[tuple[TokenFile, int]]:
    """Return the files that hold the first `budget` tokens, and how many to use from each."""
    used = []
    for file in files:
        if length := min(file.span.length, budget):
            used.append((file, length))
            budget -= length
    return used


def _split_file(
    file: TokenFile, length: int, shares: SplitShares, whole_documents: bool
) -> list[_Part]:
    """Divide a file's first `length` tokens into training, validation and test parts.

    With `whole_documents`, each boundary moves forward to the start of the next document.
    """
    _, validation, test = shares.targets(length).round().astype(int).tolist()
    boundaries = []
    for position in (0, length - validation - test, length - test, length):
        start, number = file.next_document(position)
        boundary = min(start, length) if whole_documents and position < length else position
        boundaries.append((boundary, number))
    return [
        _Part(file.span.part(start, stop), None if first is None or last is None else last - first)
        for (start, first), (stop, last) in pairwise(boundaries)
    ]


def _join_parts(parts: Sequence[_Part], tokenizer: Tokenizer) -> Split:
    """Join parts of files into one split, estimating bytes and unindexed documents by sampling."""
    parts = [part for part in parts if part.span.length]
    tokens = MappedTokens(tuple(part.span for part in parts))
    documents = sum(part.documents or 0 for part in parts)
    unindexed = MappedTokens(tuple(part.span for part in parts if part.documents is None))
    if len(unindexed) and tokenizer.is_chosen:
        documents += round(len(unindexed) * np.mean(unindexed.sample() == tokenizer.eos_id))
    sample = tokens.sample(_DECODED_BLOCKS)
    text_bytes = tokenizer.count_bytes(sample[sample != tokenizer.eos_id])
    text_bytes = round(text_bytes * len(tokens) / max(len(sample), 1))
    return Split(tokens, max(documents, len(parts)), text_bytes)

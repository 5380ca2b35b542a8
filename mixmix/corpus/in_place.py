"""A domain of token files, which stay where they are.

Hashing its documents would mean reading all of them. So each file is split by position, as
Megatron splits it: its start is for training and its end is held out. The rest is sampled.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from mixmix.corpus.cache import Manifest
from mixmix.corpus.domain import SPLITS, Domain, Split
from mixmix.corpus.splitting import SplitShares, starved
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.mapped import MappedTokens, Span
from mixmix.readers.token_files import TokenFile, open_token_file

_SAMPLED_BLOCKS = 256
_DECODED_BLOCKS = 16


class _Part(NamedTuple):
    span: Span
    documents: int | None


def map_domain(
    name: str,
    paths: Sequence[Path],
    tokenizer: Tokenizer,
    shares: SplitShares,
    max_tokens: int | None,
    reader_version: int,
) -> tuple[Domain, Manifest]:
    size, end = (tokenizer.vocab_size, tokenizer.eos_id) if tokenizer.is_chosen else (None, None)
    files = [open_token_file(path, size, end, reader_version) for path in paths]
    total = sum(file.span.length for file in files)
    if not total:
        raise InputError(f"There are no tokens in {paths[0]}. Leave it out.")
    used = _within(files, max_tokens or total)

    digest, highest = xxhash.xxh3_128(f"{tokenizer.fingerprint} in place".encode()), 0
    for file, length in used:
        blocks = max(_SAMPLED_BLOCKS // len(used), 2)
        sample = MappedTokens((file.span.part(0, length),)).sample(blocks)
        try:
            tokenizer.check_ids(sample)
        except BrokenRecordError as problem:
            raise InputError(f"{file.span.path}: {problem}.") from None
        digest.update(sample.tobytes())
        seen = int(sample.max())  # of a mere sample, it is rounded up
        highest = max(highest, seen if len(sample) == length else 2 ** seen.bit_length() - 1)

    parts = [_parts(file, length, shares, whole_documents=True) for file, length in used]
    sizes = np.array([[part.span.length for part in of_file] for of_file in parts]).sum(0)
    if is_cut := bool(starved(sizes, shares.targets(sizes.sum())).any()):
        parts = [_parts(file, length, shares, whole_documents=False) for file, length in used]
    digest.update(repr([[part.span.length for part in of_file] for of_file in parts]).encode())

    by_split = zip(SPLITS, zip(*parts, strict=True), strict=True)
    splits = {name: _split(of_split, tokenizer) for name, of_split in by_split}
    mean = int(sizes.sum()) / sum(split.documents for split in splits.values())
    return Domain(splits, digest.hexdigest(), mean), Manifest(
        truncated=[name] if sizes.sum() < total else [],
        cut=[name] if is_cut else [],
        forms={name: ["tokens (in place)"]},
        highest_id=highest,
    )


def _within(files: list[TokenFile], budget: int) -> list[tuple[TokenFile, int]]:
    """The first files, and how many tokens of each fit in the budget."""
    used = []
    for file in files:
        if length := min(file.span.length, budget):
            used.append((file, length))
            budget -= length
    return used


def _parts(file: TokenFile, length: int, shares: SplitShares, whole_documents: bool) -> list[_Part]:
    """The file's part of each split."""
    _, validation, test = shares.targets(length).round().astype(int).tolist()
    marks = []
    for position in (0, length - validation - test, length - test, length):
        start, number = file.next_document(position)
        marks.append(
            (min(start, length) if whole_documents and position < length else position, number)
        )
    return [
        _Part(file.span.part(start, stop), None if first is None or last is None else last - first)
        for (start, first), (stop, last) in pairwise(marks)
    ]


def _split(parts: Sequence[_Part], tokenizer: Tokenizer) -> Split:
    parts = [part for part in parts if part.span.length]
    tokens = MappedTokens(tuple(part.span for part in parts))
    documents = sum(part.documents or 0 for part in parts)
    unlisted = MappedTokens(tuple(part.span for part in parts if part.documents is None))
    if len(unlisted) and tokenizer.is_chosen:
        documents += round(len(unlisted) * np.mean(unlisted.sample() == tokenizer.eos_id))
    sample = tokens.sample(_DECODED_BLOCKS)
    text_bytes = tokenizer.count_bytes(sample[sample != tokenizer.eos_id])
    text_bytes = round(text_bytes * len(tokens) / max(len(sample), 1))
    return Split(tokens, max(documents, len(parts)), text_bytes)

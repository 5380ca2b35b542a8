"""Assign documents to the training, validation and test splits.

The hash of a document's text decides its split. So duplicates share a split across all domains, and
adding documents never moves another one. If a domain has few documents or a huge one, a split may
be "starved": far below its share of tokens. The domain's largest documents are then reassigned by a
`Plan`, which applies to their copies in every domain.
"""

from __future__ import annotations

import heapq
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import xxhash

from mixmix.corpus.domain import SPLITS, Domain, DomainWriter
from mixmix.corpus.tokenizer import Tokenizer

TRAIN, VALIDATION, TEST = range(3)
_STARVED_BELOW = 0.25
"""A split is starved if it has less than this fraction of its target number of tokens."""
_MOVABLE_DOCUMENTS = 1000
_COPY_TOKENS = 2**18

Cuts = tuple[int, int]
"""Token offsets at which a document's training part and its validation part end."""
_WHOLE: dict[int, Cuts] = {
    TRAIN: (sys.maxsize, sys.maxsize),
    VALIDATION: (0, sys.maxsize),
    TEST: (0, 0),
}
Plan = dict[int, Cuts]
"""Cuts for the documents whose split is not left to their hash, by document key."""


def document_key(opening: bytes) -> int:
    """Hash a document's first piece. The key decides its split and identifies its copies."""
    return xxhash.xxh3_64_intdigest(opening.strip())


@dataclass(frozen=True)
class SplitShares:
    """Fractions of a domain to hold out for validation and for test."""

    validation: float
    test: float
    given: tuple[str, ...] = ()
    """Splits for which the user gave separate files, so nothing more is held out for them."""

    def split_of(self, key: int) -> int:
        """Return TRAIN, VALIDATION or TEST for the document with the hash `key`."""
        position = key / 2**64
        if position >= self.test + self.validation:
            return TRAIN
        split = TEST if position < self.test else VALIDATION
        return TRAIN if SPLITS[split] in self.given else split

    def targets(self, tokens: int) -> np.ndarray:
        """Return the (3,) target tokens of each split, for a domain of `tokens` tokens."""
        validation = 0 if "validation" in self.given else self.validation
        test = 0 if "test" in self.given else self.test
        return tokens * np.array([1 - validation - test, validation, test])


def make_plan(domains: Collection[Domain], shares: SplitShares) -> Plan:
    """Plan which documents to move or cut so that no split is far below its target size."""
    plan: Plan = {}
    while True:  # moving a document for one domain may starve another that has a copy
        planned = len(plan)
        for domain in domains:
            plan |= _plan_for_starved_splits(domain, plan, shares)
        if len(plan) == planned:
            return plan


def _plan_for_starved_splits(domain: Domain, plan: Plan, shares: SplitShares) -> Plan:
    """Plan new splits for the domain's largest documents that have no plan yet.

    Return {} if no split is starved, that is, far below its target size.
    """
    sizes = np.array([domain.lengths[split] for split in SPLITS])
    targets = shares.targets(sizes.sum())
    for key, split, tokens, _ in _documents_among(domain, plan):
        sizes[split] -= tokens + 1
        sizes += [length + 1 if length else 0 for length in _part_lengths(tokens, plan[key])]
    if not is_starved(sizes, targets).any():
        return {}
    lengths = _largest_documents(domain, plan)
    if not lengths:
        return {}

    token_totals: Counter[int] = Counter()  # tokens over all copies
    for key, split, tokens, _ in _documents_among(domain, lengths):
        token_totals[key] += tokens + 1
        sizes[split] -= tokens + 1
    places = _fill(token_totals, sizes, targets)
    if whole := _top_up(dict(places), token_totals, sizes.copy(), targets):
        return {key: _WHOLE[split] for key, split in whole.items()}

    # Whole documents are not enough, so cut the largest in proportion to each split's deficit.
    largest = max(token_totals, key=token_totals.__getitem__)
    sizes[places[largest]] -= token_totals[largest]
    deficits = (targets - sizes).clip(0)
    parts = (lengths[largest] * deficits / deficits.sum()).astype(int).tolist()
    validation_end = lengths[largest] - parts[TEST]
    cuts = validation_end - parts[VALIDATION], validation_end
    return {key: _WHOLE[split] for key, split in places.items()} | {largest: cuts}


def is_starved(sizes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return a mask of the splits that have far fewer tokens than their targets."""
    return sizes < _STARVED_BELOW * targets


def _fill(token_totals: Counter[int], sizes: np.ndarray, targets: np.ndarray) -> dict[int, int]:
    """Put each document in a held-out split if that brings the split nearer its target size.

    The other documents go to TRAIN.

    Return the split of each document key, and update `sizes` in place.
    """
    places = {}
    for key in sorted(token_totals):
        fits = (one for one in (TEST, VALIDATION) if token_totals[key] < 2 * (targets - sizes)[one])
        places[key] = next(fits, TRAIN)
        sizes[places[key]] += token_totals[key]
    return places


def _top_up(
    places: dict[int, int], token_totals: Counter[int], sizes: np.ndarray, targets: np.ndarray
) -> dict[int, int] | None:
    """Move one of the smallest training documents to each starved (far too small) split.

    Return the updated `places`, or None if a split is still starved.
    """
    spare = sorted((key for key in places if places[key] == TRAIN), key=token_totals.__getitem__)
    for split, key in zip(np.flatnonzero(is_starved(sizes, targets)).tolist(), spare, strict=False):
        places[key] = split
        sizes[split] += token_totals[key]
        sizes[TRAIN] -= token_totals[key]
    return None if is_starved(sizes, targets).any() else places


def _largest_documents(domain: Domain, planned: Collection[int]) -> dict[int, int]:
    """Return the token counts, by key, of the domain's largest documents not in `planned`."""
    largest: dict[int, int] = {}
    for rows in domain.index():
        rows = rows[~np.isin(rows["key"], np.fromiter(planned, np.uint64))]
        largest.update(zip(rows["key"].tolist(), rows["tokens"].tolist(), strict=True))
        largest = dict(heapq.nlargest(_MOVABLE_DOCUMENTS, largest.items(), key=lambda row: row[1]))
    return largest


def _documents_among(domain: Domain, keys: Collection[int]) -> Iterator[tuple[int, ...]]:
    """Yield (key, split, tokens, bytes) for each document of `domain` whose key is in `keys`."""
    for rows in domain.index() if keys else ():
        yield from rows[np.isin(rows["key"], np.fromiter(keys, np.uint64))].tolist()


def _part_lengths(tokens: int, cuts: Cuts) -> tuple[int, int, int]:
    train_end, validation_end = min(cuts[0], tokens), min(cuts[1], tokens)
    return train_end, validation_end - train_end, tokens - validation_end


def is_cut(domain: Domain, plan: Plan) -> bool:
    """Return True if `plan` cuts any document of `domain` across splits."""
    return any(
        max(_part_lengths(tokens, plan[key])) < tokens
        for key, _, tokens, _ in _documents_among(domain, plan)
    )


def is_affected(domain: Domain, plan: Plan) -> bool:
    """Return True if `plan` moves or cuts any document of `domain`."""
    return any(plan[key] != _WHOLE[split] for key, split, *_ in _documents_among(domain, plan))


def follow_plan(domain: Domain, plan: Plan, tokenizer: Tokenizer, writer: DomainWriter) -> None:
    """Copy `domain` to `writer`, moving and cutting documents as `plan` says."""
    dtype = np.dtype(domain.dtype)
    with ExitStack() as stack:
        files = [stack.enter_context(domain.file(split).open("rb")) for split in SPLITS]
        flushed = 0
        documents = (row for rows in domain.index() for row in rows.tolist())
        for key, origin, tokens, text_bytes in documents:
            for split, length in enumerate(_part_lengths(tokens, plan.get(key, _WHOLE[origin]))):
                if length:
                    writer.start_document(key, split)
                for start in range(0, length, _COPY_TOKENS):
                    count = min(_COPY_TOKENS, length - start)
                    block = np.frombuffer(files[origin].read(count * dtype.itemsize), dtype)
                    tokens -= count
                    size = text_bytes
                    if tokens:
                        size = min(tokenizer.count_bytes(block[block >= 0]), size)
                    text_bytes -= size
                    writer.extend(block, size)
                    if writer.length - flushed >= _COPY_TOKENS:
                        writer.flush()
                        flushed = writer.length
            writer.end_with(np.frombuffer(files[origin].read(dtype.itemsize), dtype))

"""Which documents are held out.

A hash of its text gives a document its split, so copies stay together in every domain and no
other document has a say. That can starve a split where a domain has few documents or a huge one.
Such a domain's largest documents are then placed by a plan, which every domain follows.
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
"""A split is starved when it has less than this part of the tokens that its share asks for."""
_MOVABLE_DOCUMENTS = 1000
_COPY_TOKENS = 2**18

Cuts = tuple[int, int]
"""The positions in a document where its training part and its validation part end."""
_WHOLE: dict[int, Cuts] = {
    TRAIN: (sys.maxsize, sys.maxsize),
    VALIDATION: (0, sys.maxsize),
    TEST: (0, 0),
}
Plan = dict[int, Cuts]


def document_key(opening: bytes) -> int:
    return xxhash.xxh3_64_intdigest(opening.strip())


@dataclass(frozen=True)
class SplitShares:
    validation: float
    test: float
    given: tuple[str, ...] = ()
    """The splits that the user gives files for, so that nothing is held out for them here."""

    def split_of(self, key: int) -> int:
        position = key / 2**64
        if position >= self.test + self.validation:
            return TRAIN
        split = TEST if position < self.test else VALIDATION
        return TRAIN if SPLITS[split] in self.given else split

    def targets(self, tokens: int) -> np.ndarray:
        validation = 0 if "validation" in self.given else self.validation
        test = 0 if "test" in self.given else self.test
        return tokens * np.array([1 - validation - test, validation, test])


def make_plan(domains: Collection[Domain], shares: SplitShares) -> Plan:
    plan: Plan = {}
    while True:  # moving a document for one domain may starve another that has a copy
        planned = len(plan)
        for domain in domains:
            plan |= _rescue(domain, plan, shares)
        if len(plan) == planned:
            return plan


def _rescue(domain: Domain, plan: Plan, shares: SplitShares) -> Plan:
    """Places for the domain's largest unplanned documents, if one of its splits is starved."""
    sizes = np.array([domain.lengths[split] for split in SPLITS])
    targets = shares.targets(sizes.sum())
    for key, split, tokens, _ in _documents_among(domain, plan):
        sizes[split] -= tokens + 1
        sizes += [length + 1 if length else 0 for length in _part_lengths(tokens, plan[key])]
    if not starved(sizes, targets).any() or not (lengths := _largest_documents(domain, plan)):
        return {}

    weights: Counter[int] = Counter()  # tokens over all copies
    for key, split, tokens, _ in _documents_among(domain, lengths):
        weights[key] += tokens + 1
        sizes[split] -= tokens + 1
    places = _fill(weights, sizes, targets)
    if whole := _top_up(dict(places), weights, sizes.copy(), targets):
        return {key: _WHOLE[split] for key, split in whole.items()}

    # Whole documents will not do, so the largest is shared out among the splits that lack most.
    largest = max(weights, key=weights.__getitem__)
    sizes[places[largest]] -= weights[largest]
    lacking = (targets - sizes).clip(0)
    parts = (lengths[largest] * lacking / lacking.sum()).astype(int).tolist()
    validation_end = lengths[largest] - parts[TEST]
    cuts = validation_end - parts[VALIDATION], validation_end
    return {key: _WHOLE[split] for key, split in places.items()} | {largest: cuts}


def starved(sizes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return sizes < _STARVED_BELOW * targets


def _fill(weights: Counter[int], sizes: np.ndarray, targets: np.ndarray) -> dict[int, int]:
    """Hold out each document that brings a held-out split nearer its target. Updates `sizes`."""
    places = {}
    for key in sorted(weights):
        fits = (one for one in (TEST, VALIDATION) if weights[key] < 2 * (targets - sizes)[one])
        places[key] = next(fits, TRAIN)
        sizes[places[key]] += weights[key]
    return places


def _top_up(
    places: dict[int, int], weights: Counter[int], sizes: np.ndarray, targets: np.ndarray
) -> dict[int, int] | None:
    """Give each starved split the smallest training document. None if that is not enough."""
    spare = sorted((key for key in places if places[key] == TRAIN), key=weights.__getitem__)
    for split, key in zip(np.flatnonzero(starved(sizes, targets)).tolist(), spare, strict=False):
        places[key] = split
        sizes[split] += weights[key]
        sizes[TRAIN] -= weights[key]
    return None if starved(sizes, targets).any() else places


def _largest_documents(domain: Domain, planned: Collection[int]) -> dict[int, int]:
    largest: dict[int, int] = {}
    for rows in domain.index():
        rows = rows[~np.isin(rows["key"], np.fromiter(planned, np.uint64))]
        largest.update(zip(rows["key"].tolist(), rows["tokens"].tolist(), strict=True))
        largest = dict(heapq.nlargest(_MOVABLE_DOCUMENTS, largest.items(), key=lambda row: row[1]))
    return largest


def _documents_among(domain: Domain, keys: Collection[int]) -> Iterator[tuple[int, ...]]:
    for rows in domain.index() if keys else ():
        yield from rows[np.isin(rows["key"], np.fromiter(keys, np.uint64))].tolist()


def _part_lengths(tokens: int, cuts: Cuts) -> tuple[int, int, int]:
    train_end, validation_end = min(cuts[0], tokens), min(cuts[1], tokens)
    return train_end, validation_end - train_end, tokens - validation_end


def is_cut(domain: Domain, plan: Plan) -> bool:
    return any(
        max(_part_lengths(tokens, plan[key])) < tokens
        for key, _, tokens, _ in _documents_among(domain, plan)
    )


def is_affected(domain: Domain, plan: Plan) -> bool:
    return any(plan[key] != _WHOLE[split] for key, split, *_ in _documents_among(domain, plan))


def follow_plan(domain: Domain, plan: Plan, tokenizer: Tokenizer, writer: DomainWriter) -> None:
    """Copy the domain to the writer, with the plan's documents where the plan puts them."""
    dtype = np.dtype(domain.dtype)
    with ExitStack() as stack:
        files = [stack.enter_context(domain.file(split).open("rb")) for split in SPLITS]
        flushed = 0
        for key, origin, tokens, text_bytes in (
            row for rows in domain.index() for row in rows.tolist()
        ):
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

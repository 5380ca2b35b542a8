"""Hash the tokens and pairs of neighbouring tokens by which rows are compared."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from mixmix.data.overlap import Rows
from mixmix.pools.words import MIXER
from mixmix.readers.record_forms import TokenIds

T = TypeVar("T")
BATCH = 2**18
"""Tokens or characters that are processed at once."""


def batches(items: Iterable[T], size: Callable[[T], int], limit: int = BATCH) -> Iterator[list[T]]:
    """Group items into lists whose sizes add up to about `limit`."""
    batch, total = [], 0
    for item in items:
        batch.append(item)
        if (total := total + size(item)) >= limit:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def token_pairs(rows: Sequence[TokenIds]) -> Rows:
    """Hash each token with the one before it in its turn. The lowest bit is 1 in an answer.

    An answer is whatever counts in the loss, which is all of a plain text.
    """
    joined = Rows.of([row.ids for row in rows])
    ids = joined.tokens.view(np.uint64) + 1
    in_answer = np.concatenate([row.counts for row in rows])
    before = np.roll(ids, 1)
    before[joined.starts[joined.starts < len(ids)]] = 0
    before[in_answer != np.roll(in_answer, 1)] = 0
    return Rows((before * MIXER + ids) * MIXER << 1 | in_answer, joined.ends)


def pairs_and_prompt_tokens(rows: Sequence[TokenIds]) -> Rows:
    """Hash the token pairs, and each token of a prompt alone too.

    Short prompts share few pairs. Single tokens of an answer would let shuffled words match it.
    """
    pairs, ids = token_pairs(rows), np.concatenate([row.ids for row in rows])
    places = np.flatnonzero(~np.concatenate([row.counts for row in rows]))
    singles = ~ids[places].astype(np.uint64) * MIXER << 1
    ends = pairs.ends + np.searchsorted(places, pairs.ends)
    return Rows(np.insert(pairs.tokens, places, singles), ends)


class Vocabulary:
    """Counts a fixed set of features in rows.

    Args:
        features: the function that hashes the features of some rows.
        keys: the (F,) distinct hashes to count.
    """

    def __init__(self, features: Callable[[Sequence[TokenIds]], Rows], keys: np.ndarray) -> None:
        self.features, self.keys, self._index = features, keys, pd.Index(keys)

    def counts(self, rows: Sequence[TokenIds]) -> sparse.csr_array:
        """Return the (N, F) count of each feature in each row."""
        blocks = []
        for batch in batches(rows, lambda row: len(row.ids)):
            found = self.features(batch)
            columns = self._index.get_indexer(found.tokens)
            places = np.flatnonzero(columns >= 0)
            starts = np.searchsorted(places, np.r_[0, found.ends])
            entries = np.ones(len(places), np.float32), np.int32(columns[places]), np.int32(starts)
            blocks.append(sparse.csr_array(entries, (len(batch), len(self.keys))))
            blocks[-1].sum_duplicates()
        return sparse.vstack(blocks, "csr")

"""Group rows by k-means on a low-rank projection of their tokens' and token pairs' TF-IDF."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from mixmix.data.overlap import Indices, Rows
from mixmix.errors import InputError
from mixmix.pools.features import Vocabulary, token_pairs
from mixmix.pools.words import MIXER
from mixmix.readers.record_forms import TokenIds

MAX_TOKENS = 1024
"""Tokens at the start of a row that decide its group."""
FEATURES, MAX_RANK = 2**16, 128


def _features(rows: Sequence[TokenIds]) -> Rows:
    rows = [TokenIds(row.ids[:MAX_TOKENS], row.counts[:MAX_TOKENS]) for row in rows]
    pairs, ids = token_pairs(rows), np.concatenate([row.ids for row in rows]).astype(np.uint64)
    return Rows(np.column_stack([(ids + 1) * MIXER, pairs.tokens]).ravel(), 2 * pairs.ends)


class Groups:
    """`count` groups that are fitted on `rows`, and to which any row can be assigned."""

    def __init__(self, rows: Sequence[TokenIds], count: int, seed: int = 0) -> None:
        if count > len(rows):
            raise InputError(
                f"{len(rows):,} examples cannot make {count:,} clusters. Ask for fewer."
            )
        keys, totals = np.unique(_features(rows).tokens, return_counts=True)
        self._vocabulary = Vocabulary(
            _features, keys[np.argsort(-totals, kind="stable")[:FEATURES]]
        )
        self._tfidf = TfidfTransformer(sublinear_tf=True)
        weighted = self._tfidf.fit_transform(self._vocabulary.counts(rows))
        rank = min(2 * count, MAX_RANK)
        _, strengths, axes = randomized_svd(weighted, rank, n_iter=3, random_state=seed)
        # Damp the strongest axes, which tell languages apart and would hide what differs in each.
        self._axes = np.ascontiguousarray(axes.T / np.sqrt(np.maximum(strengths, 1)))
        self._means = KMeans(count, n_init=3, random_state=seed)
        self.labels: Indices = self._means.fit_predict(normalize(weighted @ self._axes))
        """(N,) group of each of `rows`."""

    def assign(self, rows: Sequence[TokenIds]) -> Indices:
        weighted = self._tfidf.transform(self._vocabulary.counts(rows))
        return self._means.predict(normalize(weighted @ self._axes))

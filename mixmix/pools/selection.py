"""Choose the rows that serve a target best: MixMin with an expert for each row.

A row's expert is its own counts c of token pairs. With the target's shares t of those pairs, rows
are chosen by their gain in Σ_f t_f log(prior_f + Σ_rows c_f). That is concave: a pair counts for
less the better it is covered, so each part of a blended target gets rows.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixmix.data.overlap import Indices, Questions, Rows
from mixmix.errors import warn
from mixmix.mixture.mixture import Vector
from mixmix.pools.features import Vocabulary, batches, pairs_and_prompt_tokens, token_pairs
from mixmix.readers.record_forms import TokenIds

PRIOR = 1 / 2
"""Size of the prior, which has the rows' own frequencies, as a fraction of the selection's."""
DISCOUNT = 0.75
"""Amount taken off each of the target's counts, since a pair that it has once may not recur."""
ROUND = 1 / 16
"""Rows that a round adds, as a fraction of those already chosen."""
FAR = 0.65
"""Closeness below which the rows have little that a target wants."""

Targets = Mapping[str, Sequence[TokenIds]]


class Selection(NamedTuple):
    rows: Indices
    """Indices of the chosen rows, in the order in which they were chosen."""
    left_out: int
    """Number of rows that are copies, or hold an example of a target."""
    closeness: dict[str, float]
    """`Target.closeness` of the chosen rows, by target."""


def select_rows(
    rows: Sequence[TokenIds],
    targets: Targets,
    budget: float,
    unit: str = "examples",
    special: Collection[int] = (),
) -> Selection:
    """Choose `budget` "examples" or "tokens" for the worst served target, or all if there are less.

    `special` has the ids of the special tokens. Copies and the targets' examples are never chosen.
    """
    kept = usable_rows(rows, targets, special)
    if not (len(kept) and budget > 0):
        return Selection(kept[:0], len(rows) - len(kept), {})
    usable = [rows[row] for row in kept]
    lengths = lengths_of(usable)
    sizes = lengths if unit == "tokens" else np.ones(len(usable))
    tokens = lengths.sum() * min(budget / sizes.sum(), 1)
    coverages = {name: Coverage(Target(each), usable, tokens) for name, each in targets.items()}
    chosen = fill(list(coverages.values()), sizes, budget)
    closeness = {
        name: one.target.closeness(one.counts[chosen].sum(0), lengths[chosen].sum())
        for name, one in coverages.items()
    }
    return Selection(kept[chosen], len(rows) - len(kept), closeness)


def warn_if_far(target: str, closeness: float) -> None:
    if closeness < FAR:
        warn(
            f"The pool has little that the target {target} wants: the selection's closeness is "
            f"{closeness:.2f}, where 1 is as close as the target is to itself. Add data like the "
            "target, or select less."
        )


def usable_rows(rows: Sequence[TokenIds], targets: Targets, special: Collection[int]) -> Indices:
    """Return the rows that have a loss, copy no earlier row, and hold no target's example."""
    questions = Questions(targets, special)
    first: dict[int, int] = {}
    for batch in batches(range(len(rows)), lambda row: len(rows[row].ids)):
        joined = Rows.of([rows[row].ids for row in batch])
        keys, leaked = joined.keys().tolist(), set(questions.find(joined).row.tolist())
        for place, row in enumerate(batch):
            if place not in leaked and rows[row].counts.any():
                first.setdefault(keys[place], row)
    return np.fromiter(first.values(), np.int64)


def lengths_of(rows: Sequence[TokenIds]) -> Vector:
    return np.array([len(row.ids) for row in rows], float)


class Target:
    """The features that one target wants: its token pairs, and the tokens of its prompts."""

    def __init__(self, examples: Sequence[TokenIds]) -> None:
        keys = np.unique(pairs_and_prompt_tokens(examples).tokens)
        self.features = Vocabulary(pairs_and_prompt_tokens, keys)
        self._in_answer = keys.astype(np.int64) & 1
        self._is_pair = np.isin(keys, token_pairs(examples).tokens)
        self.lengths, counts = lengths_of(examples), self.features.counts(examples)
        self.examples_with = (counts > 0).sum(0)
        self._totals = counts.sum(0)
        # Prompts and answers get equal say. Prompts alone find the topic, but not the task.
        wanted = self._totals - DISCOUNT
        self.shares = wanted / np.bincount(self._in_answer, wanted)[self._in_answer]

    def gains(self, counts: sparse.csr_array, lengths: Vector, covered: Vector) -> Vector:
        """Return each row's gain in the objective per token, given the counts `covered` so far.

        A row is charged for a typical example besides, or a few lucky tokens would win. It gets
        up to twice its gain if its prompt and its answer both match, as those of the same task do.
        """
        terms = np.log1p(counts.data / covered[counts.indices])
        by_feature = sparse.csr_array((terms, counts.indices, counts.indptr), counts.shape)
        prompt, answer = (by_feature @ (self.shares * (self._in_answer == part)) for part in (0, 1))
        gains = prompt + answer + 2 * np.sqrt(prompt * answer)
        return gains / (lengths + np.median(self.lengths))

    def closeness(self, counts: Vector, tokens: float) -> float:
        """Compare how many of an example's pairs are in some rows, and in the other examples.

        The larger of the two is thinned to the other's size. Rows like the target give about 1.
        Prompts and answers are compared apart, and the lower result counts.
        """
        size = min(tokens, self.lengths.sum())
        in_rows = 1 - (1 - size / tokens) ** counts
        in_others = 1 - (1 - size / self.lengths.sum()) ** (self.examples_with - 1)
        found, usual = (
            np.bincount(self._in_answer, self._totals * self._is_pair * chances)
            for chances in (in_rows, in_others)
        )
        return float(min(found[usual > 0] / usual[usual > 0], default=1))


class Coverage:
    """How well a growing selection of about `tokens` tokens from `rows` covers one target."""

    def __init__(self, target: Target, rows: Sequence[TokenIds], tokens: float) -> None:
        self.target, self.lengths = target, lengths_of(rows)
        self.counts = target.features.counts(rows)
        self.prior = PRIOR * tokens / self.lengths.sum() * (self.counts.sum(0).astype(float) + 1)
        self.restart()

    def restart(self) -> None:
        self.covered, self._bounds = self.prior.copy(), np.full(len(self.lengths), np.inf)

    def gain(self) -> float:
        return float(self.target.shares @ np.log(self.covered / self.prior))

    def best(self, count: int) -> Indices:
        """Return the `count` best rows left. Gains only fall, so an old one is an upper bound."""
        is_fresh, checked = self._bounds == -np.inf, 4 * count
        while True:
            top = np.argsort(-self._bounds, kind="stable")[:checked]
            if is_fresh[top[:count]].all():
                return top[:count]
            top, checked = top[~is_fresh[top]], 4 * checked
            self._bounds[top] = self.target.gains(self.counts[top], self.lengths[top], self.covered)
            is_fresh[top] = True

    def add(self, rows: Indices) -> None:
        self.covered += self.counts[rows].sum(0)
        self._bounds[rows] = -np.inf


def fill(coverages: Sequence[Coverage], sizes: Vector, budget: float) -> Indices:
    """Choose rows greedily until their `sizes` reach `budget`, each round for one target.

    That is the worst served: the one with the least fraction of the gain that it would get alone.
    """
    alone = np.ones(len(coverages))
    for number, coverage in enumerate(coverages if len(coverages) > 1 else ()):
        fill([coverage], sizes, budget)
        alone[number] = coverage.gain() or np.nan  # no row can serve this target
        coverage.restart()
    chosen: list[int] = []
    while budget > 0 and len(chosen) < len(sizes):
        served = [one.gain() / most for one, most in zip(coverages, alone, strict=True)]
        count = min(int(ROUND * len(chosen) / len(coverages)) + 1, len(sizes) - len(chosen))
        rows = coverages[np.argsort(served)[0]].best(count)
        rows = rows[: np.searchsorted(np.cumsum(sizes[rows]), budget) + 1]
        for coverage in coverages:
            coverage.add(rows)
        chosen += rows.tolist()
        budget -= sizes[rows].sum()
    return np.array(chosen, np.int64)

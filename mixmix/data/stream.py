"""Which rows of which groups come next: a function of seed, position and weights alone."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from mixmix.data.shuffle import Indices, Shuffle
from mixmix.mixture import Vector


class Draw(NamedTuple):
    """The examples of one batch."""

    groups: Indices
    rows: Indices

    def part(self, index: int, parts: int) -> Draw:
        return Draw(self.groups[index::parts], self.rows[index::parts])


class TokenCounts(Protocol):
    means: Vector

    def __call__(self, group: int, row: int) -> int:
        """How many of a row's tokens count in the loss."""


class MixtureStream:
    """An endless stream of batches, the same on any number of ranks.

    Each group is owed its weight's share of every batch, and the places go to the groups that are
    owed most. Debts carry over, so the smallest weight is honoured in time, and a group's count
    stays within 2 + ln K examples of its target however the weights change.

    Given `tokens`, the weights are shares of tokens. Each example then goes to the group that is
    owed most, which pays for it by its length.

    Args:
        sizes: each group's rows, or None for one that is to be read in order without end.
    """

    draws_singly = False
    """Whether to draw one example at a time, so that their order is the same in any batch size."""
    _tokens: TokenCounts | None = None

    def __init__(
        self,
        sizes: Mapping[str, int | None],
        weights: Vector,
        batch_size: int,
        seed: int,
        tokens: TokenCounts | None = None,
    ) -> None:
        self.weights = weights
        self.batch_size = batch_size
        self.seed = seed
        self.position = 0
        self.counts = np.zeros(len(sizes), np.int64)
        self._tokens = tokens
        self._token_counts = np.zeros(len(sizes), np.int64)
        self._owed = np.zeros(len(sizes))
        # Keyed by name, so that a group's order does not depend on which others there are.
        self._shuffles = [
            n and Shuffle(n, seed, zlib.crc32(name.encode())) for name, n in sizes.items()
        ]
        self._tie_break = np.random.default_rng(seed).permutation(len(sizes))

    @property
    def unit(self) -> str:
        """What the weights are shares of."""
        return "examples" if self._tokens is None else "tokens"

    @property
    def example_sizes(self) -> Vector:
        """(K,) each group's mean example, in that unit."""
        return np.ones(len(self.counts)) if self._tokens is None else self._tokens.means

    @property
    def amounts(self) -> Indices:
        """(K,) what each group has given, in the unit of the weights."""
        return self.counts if self._tokens is None else self._token_counts

    @property
    def tokens(self) -> Any:
        """What counts each row's tokens, if the weights are shares of those."""
        return self._tokens

    @property
    def used(self) -> Indices:
        """(K,) how many of each group's draws will not be read again."""
        return self.counts

    def __iter__(self) -> Iterator[Draw]:
        return self

    def __next__(self) -> Draw:
        starts, taken = self.counts, self.advance()
        present = np.flatnonzero(taken)
        rows = [self.rows(g, int(starts[g]), int(taken[g])) for g in present.tolist()]
        return Draw(np.repeat(present, taken[present]), np.concatenate(rows))

    def advance(self) -> Indices:
        """Move past one batch, and return how many rows each group gave to it."""
        active = self._tie_break[self.weights[self._tie_break] > 0]
        is_singly = self.draws_singly or self._tokens is not None
        taken = self._take_singly(active) if is_singly else self._take_together(active)
        self.counts = self.counts + taken
        self.position += 1
        return taken

    def _take_together(self, active: Indices) -> Indices:
        owed = self._owed + self.batch_size * self.weights
        taken = np.zeros_like(self.counts)
        taken[active] = np.maximum(owed[active], 0)
        while spare := self.batch_size - int(taken.sum()):
            sign = 1 if spare > 0 else -1
            able = active if spare > 0 else active[taken[active] > 0]
            claims = sign * (owed[able] - taken[able])
            order = np.argsort(-claims, kind="stable")[: abs(spare)]
            # A group that is a whole example behind the others is served again before they are.
            taken[able[order[claims[order] > claims.max() - 1]]] += sign
        self._owed = owed - taken
        return taken

    def _take_singly(self, active: Indices) -> Indices:
        owed, tokens, taken = self._owed.copy(), self._token_counts.copy(), 0 * self.counts
        for _ in range(self.batch_size):
            group, size = int(active[owed[active].argmax()]), 1
            if self._tokens is not None:
                row = self.rows(group, int(self.counts[group] + taken[group]), 1)[0]
                size = self._tokens(group, int(row))
            owed += size * self.weights
            owed[group] -= size
            tokens[group] += size
            taken[group] += 1
        self._owed, self._token_counts = owed, tokens
        return taken

    def rows(self, group: int, start: int, count: int) -> Indices:
        """The rows that a group gives from its draw number `start` on, whatever the weights."""
        shuffle = self._shuffles[group]
        return shuffle.rows(start, count) if shuffle else np.arange(start, start + count)

    def lookahead(self) -> MixtureStream:
        """A copy to read ahead with. The state is only ever replaced, so it can be shared."""
        return copy.copy(self)

    def state_dict(self) -> dict[str, Any]:
        counts, owed = self.counts.tolist(), self._owed.tolist()
        tokens = {} if self._tokens is None else {"tokens": self._token_counts.tolist()}
        return {"position": self.position, "counts": counts, "owed": owed, **tokens}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.position = state["position"]
        self.counts = np.array(state["counts"], np.int64)
        self._owed = np.array(state["owed"], np.float64)
        self._token_counts = np.array(state.get("tokens", state["counts"]), np.int64)

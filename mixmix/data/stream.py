"""Choose the groups and rows of each batch, determined only by seed, position and weights."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mixmix.data.shuffle import Indices, Shuffle
from mixmix.mixture import Vector
from mixmix.mixture.schedule import Phases


class Draw(NamedTuple):
    """Group index and row number of each example in one batch."""

    groups: Indices
    rows: Indices

    @classmethod
    def whole(cls, sizes: Sequence[int]) -> Draw:
        """Draw every row of groups of these sizes, in order."""
        groups = np.repeat(np.arange(len(sizes)), sizes)
        return cls(groups, np.concatenate([np.arange(size) for size in sizes]))

    def select(self, places: Indices | slice) -> Draw:
        return Draw(self.groups[places], self.rows[places])

    def part(self, index: int, parts: int) -> Draw:
        """Return every `parts`-th example from `index` on, which is one rank's share."""
        return self.select(slice(index, None, parts))


class TokenCounts(Protocol):
    means: Vector

    def __call__(self, group: int, row: int) -> int:
        """Return the number of tokens in a row that count in the loss."""


class MixtureStream:
    """Endless stream of batches, identical for any number of ranks.

    It is a deficit scheduler. Each batch adds weight × batch size to the examples that a group is
    owed, and the batch's slots go to the groups that are owed most. Deficits carry over, so even a
    tiny weight is honoured eventually, and a group's count stays within 2 + ln K examples of its
    target however the weights change.

    Given `tokens`, the weights are shares of tokens. Each example is then drawn from the group that
    is owed most, and its token count is subtracted from that group's deficit.

    Args:
        sizes: each group's number of rows, or None for an iterable that is read in order,
            endlessly.
    """

    draws_singly = False
    """True to draw one example at a time, so that their order does not depend on the batch size."""
    phases: Phases | None = None
    """Schedule that sets `weights`, by the number of examples drawn."""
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
        # Seeded by name, so that a group's order does not depend on the other groups.
        self._shuffles = [
            n and Shuffle(n, seed, zlib.crc32(name.encode())) for name, n in sizes.items()
        ]
        self._tie_break = np.random.default_rng(seed).permutation(len(sizes))

    @property
    def unit(self) -> str:
        """Unit that the weights are shares of: "examples" or "tokens"."""
        return "examples" if self._tokens is None else "tokens"

    @property
    def example_sizes(self) -> Vector:
        """(K,) mean loss tokens per example of each group, or ones if the unit is examples."""
        return np.ones(len(self.counts)) if self._tokens is None else self._tokens.means

    @property
    def amounts(self) -> Indices:
        """(K,) examples or tokens drawn from each group so far, in the unit of the weights."""
        return self.counts if self._tokens is None else self._token_counts

    @property
    def tokens(self) -> Any:
        """Counter of each row's loss tokens. None if the weights are shares of examples."""
        return self._tokens

    @property
    def used(self) -> Indices:
        """(K,) number of examples of each group that are consumed, and need not be kept."""
        return self.counts

    def __iter__(self) -> Iterator[Draw]:
        return self

    def __next__(self) -> Draw:
        starts, taken = self.counts, self.advance()
        present = np.flatnonzero(taken)
        rows = [self.rows(g, int(starts[g]), int(taken[g])) for g in present.tolist()]
        return Draw(np.repeat(present, taken[present]), np.concatenate(rows))

    def advance(self) -> Indices:
        """Advance by one batch, and return how many rows it takes from each group, (K,)."""
        active = self._tie_break[self.weights[self._tie_break] > 0]
        is_singly = self.draws_singly or self._tokens is not None
        taken = self._take_singly(active) if is_singly else self._take_together(active)
        self.counts = self.counts + taken
        self.position += 1
        self.follow_phases()
        return taken

    def follow_phases(self) -> None:
        """Set the weights for the next batch from the schedule, if there is one."""
        if self.phases:
            self.weights = self.phases.at(self.counts.sum())

    def _take_together(self, active: Indices) -> Indices:
        """Fill a batch from the `active` groups all at once. Return (K,) row counts."""
        owed = self._owed + self.batch_size * self.weights
        taken = np.zeros_like(self.counts)
        taken[active] = np.maximum(owed[active], 0)
        while unfilled := self.batch_size - int(taken.sum()):
            sign = 1 if unfilled > 0 else -1
            candidates = active if unfilled > 0 else active[taken[active] > 0]
            claims = sign * (owed[candidates] - taken[candidates])
            order = np.argsort(-claims, kind="stable")[: abs(unfilled)]
            # A group that is a whole example behind the others is served again before they are.
            taken[candidates[order[claims[order] > claims.max() - 1]]] += sign
        self._owed = owed - taken
        return taken

    def _take_singly(self, active: Indices) -> Indices:
        """Fill a batch from the `active` groups one example at a time. Return (K,) row counts."""
        owed, tokens = self._owed.copy(), self._token_counts.copy()
        taken = np.zeros_like(self.counts)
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
        """Return the next `count` rows in a group's order, beginning with draw number `start`.

        That order does not depend on the weights.
        """
        shuffle = self._shuffles[group]
        return shuffle.rows(start, count) if shuffle else np.arange(start, start + count)

    def lookahead(self) -> MixtureStream:
        """Return a copy for prefetching, which advances without affecting this stream.

        A shallow copy is enough, because the state's arrays are replaced and never modified.
        """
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
        self.follow_phases()

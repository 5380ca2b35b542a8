"""The stream of a Trainer's run, whose examples the parent's sampler may group."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw, MixtureStream
from mixmix.errors import InputError


class Dealt(tuple[Draw, ...]):
    """A batch for each rank."""

    def part(self, index: int, parts: int) -> Draw:
        return self[index]


class TrainerStream(MixtureStream):
    """Draws a round of examples by weight, and hands them over in the parent's batches."""

    draws_singly = True
    keeps_sources_apart = False
    is_in_order = False
    arrange: Callable[[Draw], list[list[int]]] | None = None
    """From some examples to the places in each of their batches. Without it there are no rounds."""
    round_draws = 1
    planned_examples = math.inf
    ranks = 1
    _waiting: tuple[Draw, ...] = ()
    """The batches of this round that are yet to be handed over."""

    @property
    def used(self) -> Indices:
        return self._before_round if self._waiting else self.counts

    def __next__(self) -> Any:
        if self.arrange is None:
            return super().__next__()
        position = self.position
        if not self._waiting:
            self._before_round = self.counts
            self._waiting = self._next_round(self.arrange)
        dealt = Dealt(self._waiting[rank % len(self._waiting)] for rank in range(self.ranks))
        self._waiting, self.position = self._waiting[self.ranks :], position + 1
        return dealt

    def rows(self, group: int, start: int, count: int) -> Indices:
        if self.is_in_order and (shuffle := self._shuffles[group]):
            return np.arange(start, start + count) % len(shuffle)
        return super().rows(group, start, count)

    def state_dict(self) -> dict[str, Any]:
        waiting = [[part.tolist() for part in draw] for draw in self._waiting]
        return super().state_dict() | {"waiting": waiting, "used": self.used.tolist()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._waiting = tuple(Draw(*map(np.array, draw)) for draw in state.get("waiting", ()))
        self._before_round = np.array(state.get("used", state["counts"]), np.int64)

    def _take_singly(self, active: Indices) -> Indices:
        if self.keeps_sources_apart:
            active = active[[self._owed[active].argmax()]]
        return super()._take_singly(active)

    def _next_round(self, arrange: Callable[[Draw], list[list[int]]]) -> tuple[Draw, ...]:
        left = (self.planned_examples - self.counts.sum()) / self.batch_size
        count = math.ceil(min(self.round_draws, max(left, 1)))
        draws = [MixtureStream.__next__(self) for _ in range(count)]
        groups, rows = map(np.concatenate, zip(*draws, strict=True))
        pools = [groups == g for g in np.unique(groups)] if self.keeps_sources_apart else [...]
        turns = []
        for pool in pools:
            drawn = Draw(groups[pool], rows[pool])
            batches = [Draw(drawn.groups[at], drawn.rows[at]) for at in arrange(drawn) if at]
            batches += (batches * self.ranks)[: -len(batches) % self.ranks]  # one for every rank
            turns += [batches[at : at + self.ranks] for at in range(0, len(batches), self.ranks)]
        if not turns:
            raise InputError(f"The trainer's sampler makes no batch of {len(rows):,} examples.")
        if len(pools) > 1:
            order = np.random.default_rng([self.seed, self.position]).permutation(len(turns))
            turns = [turns[turn] for turn in order]
        return tuple(batch for turn in turns for batch in turn)

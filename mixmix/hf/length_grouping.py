"""Draw examples by weight, then let the parent Trainer's sampler group them, as by length."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw, MixtureStream
from mixmix.errors import InputError


class Dealt(tuple[Draw, ...]):
    """One step's draws, with one batch per rank."""

    def part(self, index: int, parts: int) -> Draw:
        return self[index]


class TrainerStream(MixtureStream):
    """Mixture stream that can regroup its examples with the parent Trainer's sampler.

    It draws a round (several batches' worth) of examples by weight, then yields them in the batches
    that the parent's sampler makes.
    """

    draws_singly = True
    keeps_sources_apart = False
    is_in_order = False
    arrange: Callable[[Draw], list[list[int]]] | None = None
    """Function that splits drawn examples into batches of indices. None turns regrouping off."""
    round_draws = 1
    """Number of batches drawn, and regrouped together, in one round."""
    planned_examples = math.inf
    ranks = 1
    _waiting: tuple[Draw, ...] = ()
    """Batches of the current round that have not been yielded yet."""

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
        drawn = self.counts.sum()
        end = min(self.planned_examples, self.phases.next_start(drawn) if self.phases else math.inf)
        batches_left = (end - drawn) / self.batch_size - 1e-6
        count = math.ceil(min(self.round_draws, max(batches_left, 1)))
        draws = [MixtureStream.__next__(self) for _ in range(count)]
        groups, rows = map(np.concatenate, zip(*draws, strict=True))
        # Each pool is batched separately. `...` selects every example.
        pools = [groups == g for g in np.unique(groups)] if self.keeps_sources_apart else [...]
        steps = []
        for pool in pools:
            drawn = Draw(groups[pool], rows[pool])
            batches = [Draw(drawn.groups[at], drawn.rows[at]) for at in arrange(drawn) if at]
            missing = -len(batches) % self.ranks
            batches += (batches * self.ranks)[:missing]  # repeat some, so that every rank gets one
            steps += [batches[at : at + self.ranks] for at in range(0, len(batches), self.ranks)]
        if not steps:
            raise InputError(
                f"The trainer's sampler made no batch from the {len(rows):,} examples drawn. Use a "
                "smaller batch size or more data."
            )
        if len(pools) > 1:
            order = np.random.default_rng([self.seed, self.position]).permutation(len(steps))
            steps = [steps[step] for step in order]
        return tuple(batch for step in steps for batch in step)

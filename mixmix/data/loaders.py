"""What a Trainer iterates over.

These are not DataLoaders, so Lightning neither reshuffles them nor shards them a second time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from mixmix.data.groups import Batch, GroupedData
from mixmix.data.ranks import Ranks
from mixmix.data.stream import MixtureStream
from mixmix.data.workers import read_in_workers
from mixmix.errors import InputError


class TrainingLoader:
    """One epoch of this rank's part of the stream.

    The stream moves only when a batch is handed over. Workers read ahead on a copy of it, and
    their work is thrown away when the weights change, so new weights hold from the next batch.
    """

    def __init__(
        self, groups: GroupedData, stream: MixtureStream, batches: int, workers: int, ranks: Ranks
    ) -> None:
        if stream.batch_size < ranks.size:
            raise InputError(
                f"batch_size is {stream.batch_size}, too few to share among {ranks.size} ranks."
            )
        self._groups = groups
        self._stream = stream
        self._batches = batches
        self._workers = workers
        self._ranks = ranks

    def __len__(self) -> int:
        return self._batches

    @property
    def dataset(self) -> range:
        """Lightning's Tuner asks for its length."""
        return range(sum(self._groups.sizes))

    def __iter__(self) -> Iterator[Batch]:
        stream = self._stream
        ahead, expected = None, None
        for _ in range(len(self)):
            if self._workers:
                if ahead is None or expected != self._next_draw():
                    ahead = self._read_ahead()
                batch = next(ahead)
                next(stream)
                expected = self._next_draw()
            else:
                batch = self._groups[next(stream).part(*self._ranks)]
            self._groups.release(stream.used)
            yield batch

    def _next_draw(self) -> tuple[int, int, bytes]:
        """All that decides it."""
        return self._stream.position, self._stream.batch_size, self._stream.weights.tobytes()

    def _read_ahead(self) -> Iterator[Batch]:
        parts = (draw.part(*self._ranks) for draw in self._stream.lookahead())
        seed = hash((self._stream.seed, self._stream.position, self._ranks.rank))
        keys = map(self._groups.for_worker, parts)
        return read_in_workers(self._groups, keys, self._workers, seed)

    # The data module keeps the state. These two tell Lightning that a resume is safe.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class EvaluationLoader:
    """This rank's part of a held-out set. Over all ranks, every example counts once."""

    def __init__(self, groups: GroupedData, batch_size: int, ranks: Ranks) -> None:
        self._groups = groups
        self._batch_size = batch_size
        self._ranks = ranks

    def __len__(self) -> int:
        return math.ceil(sum(self._groups.sizes) / self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return self._groups.sweep(self._batch_size, self._ranks)

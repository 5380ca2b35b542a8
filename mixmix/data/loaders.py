"""Provide the training and evaluation loaders that a Trainer iterates over.

They are not DataLoaders, so Lightning neither reshuffles them nor shards them a second time.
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
    """Loader of this rank's share of one epoch of the mixture stream.

    The stream advances only when a batch is yielded. Workers prefetch from a copy of it, and their
    batches are discarded when the weights change, so new weights apply from the next batch.
    """

    def __init__(
        self, groups: GroupedData, stream: MixtureStream, batches: int, workers: int, ranks: Ranks
    ) -> None:
        if stream.batch_size < ranks.size:
            raise InputError(
                f"batch_size is {stream.batch_size}, too few to share among {ranks.size} ranks. "
                "It is the total over all ranks, so give at least one example per rank."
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
        """Placeholder with the training set's length, which Lightning's Tuner asks for."""
        return range(sum(self._groups.sizes))

    def __iter__(self) -> Iterator[Batch]:
        stream = self._stream
        prefetched, expected = None, None
        for _ in range(len(self)):
            if self._workers:
                if prefetched is None or expected != self._stream_state():
                    prefetched = self._read_ahead()
                batch = next(prefetched)
                next(stream)
                expected = self._stream_state()
            else:
                batch = self._groups[next(stream).part(*self._ranks)]
            self._groups.release(stream.used)
            yield batch

    def _stream_state(self) -> tuple[int, int, bytes]:
        """Return the stream state that determines the next batch, to detect stale prefetches."""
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
    """Loader of this rank's share of a held-out set. Over all ranks, each example counts once."""

    def __init__(self, groups: GroupedData, batch_size: int, ranks: Ranks) -> None:
        self._groups = groups
        self._batch_size = batch_size
        self._ranks = ranks

    def __len__(self) -> int:
        return math.ceil(sum(self._groups.sizes) / self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return self._groups.sweep(self._batch_size, self._ranks)

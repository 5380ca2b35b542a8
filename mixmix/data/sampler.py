"""Named datasets as endless batches, for a training loop of your own."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from mixmix.data.groups import Batch, Collate
from mixmix.data.loaders import TrainingLoader
from mixmix.data.mixer import Groups, Mixer, Unit, Weights
from mixmix.data.ranks import Ranks


class MixMaxSampler(Mixer):
    """Yields batches `(data, groups)` by the current weights, without end.

    It takes the place of a DataLoader and its sampler. Under `torch.distributed`, each rank gets
    its own part of every batch.

    Args:
        train: a dataset for each group, by name: map-style, iterable, or of Hugging Face.
        validation: the same groups' held-out data. By default it is split off `train`.
        batch_size: examples per batch over all ranks together.
        weights: the first mixture: a mapping, or a name as in `MixMaxDataModule`. "unimax" is for
            the length that a controller gives, or else for one epoch. By default, the one that
            draws equally many examples of each group.
        unit: what the weights are shares of: the "tokens" that count in the loss, or "examples".
            An example that is not text counts as one token.
        holdout: the share of `train` to split off. With 0, training data is reused as evidence.
        collate_fn: turns a list of examples into `data`, as in a DataLoader.
        num_workers: processes that load batches ahead.
        seed: decides the split and the order of examples.

    Raises:
        InputError: as `MixMaxDataModule` does.
    """

    def __init__(
        self,
        train: Groups,
        validation: Groups | None = None,
        *,
        batch_size: int = 32,
        weights: Weights | None = None,
        unit: Unit = "tokens",
        holdout: float = 0.1,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            train,
            validation,
            batch_size=batch_size,
            weights=weights,
            unit=unit,
            holdout=holdout,
            collate_fn=collate_fn,
            num_workers=num_workers,
            seed=seed,
        )
        self.stream.draws_singly = True

    def __iter__(self) -> Iterator[Batch]:
        return iter(
            TrainingLoader(self.train, self.stream, sys.maxsize, self.num_workers, self.ranks)
        )

    @property
    def ranks(self) -> Ranks:
        return Ranks.of()

"""Sample endless batches from named datasets, for a plain PyTorch training loop."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from mixmix.data.groups import Batch, Collate
from mixmix.data.loaders import TrainingLoader
from mixmix.data.mixer import Groups, Mixer, Unit, Weights
from mixmix.data.ranks import Ranks


class MixMaxSampler(Mixer):
    """Yield batches `(data, groups)` endlessly, sampling groups by the current weights.

    It replaces a DataLoader and its sampler. Under `torch.distributed`, each rank gets its own part
    of every batch.

    Args:
        train: a dataset for each group, by name. Map-style, iterable and Hugging Face datasets
            work.
        validation: held-out data for the same groups. By default it is split off `train`.
        batch_size: examples per batch, summed over all ranks.
        weights: the initial mixture, as a mapping or a name as in `MixMaxDataModule`. "unimax"
            assumes the run length that a controller gives, or else one epoch. The default draws
            equally many examples from each group.
        unit: "tokens" to make the weights shares of the tokens that count in the loss, or
            "examples" to make them shares of examples. An example that is not text counts as one
            token.
        holdout: the fraction of `train` to split off for validation. With 0, the training data is
            also used for validation.
        collate_fn: turns a list of examples into `data`, as in a DataLoader.
        num_workers: the number of processes that prefetch batches.
        seed: the seed for the split and the order of examples.

    Raises:
        InputError: if a group is empty, the splits or the weights name different groups, or a
            setting is out of range.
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
        loader = TrainingLoader(self.train, self.stream, sys.maxsize, self.num_workers, self.ranks)
        return iter(loader)

    @property
    def ranks(self) -> Ranks:
        return Ranks.of()

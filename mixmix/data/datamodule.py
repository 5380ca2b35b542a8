"""Named datasets, sampled by the current mixture."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule

from mixmix.data.groups import Collate, GroupedData
from mixmix.data.loaders import EvaluationLoader, TrainingLoader
from mixmix.data.ranks import Ranks
from mixmix.data.stream import MixtureStream
from mixmix.errors import InputError, warn
from mixmix.files import check_version
from mixmix.mixture.mixture import Mixture, mixture_over

FORMAT_VERSION = 1


class MixMaxDataModule(LightningDataModule):
    """Samples groups by the current weights, and each group without replacement.

    A batch is the pair `(data, groups)`. Set `mixture` at any time: it holds from the next batch.

    Args:
        train: a map-style or Hugging Face dataset for each group, by name.
        validation: the same groups' held-out data. By default it is split off `train`.
        test: the same groups' test data, for `Trainer.test`.
        batch_size: examples per batch over all ranks together.
        weights: the first mixture. By default balanced; "natural" follows the groups' sizes.
        holdout: the share of `train` to split off. With 0, training data is reused as evidence.
        batches_per_epoch: by default as many as the training data would fill.
        collate_fn: turns a list of examples into `data`, as in a DataLoader.
        num_workers: processes that load training batches ahead.
        seed: decides the split and the order of examples.
    """

    def __init__(
        self,
        train: Mapping[str, Any] | GroupedData,
        validation: Mapping[str, Any] | GroupedData | None = None,
        test: Mapping[str, Any] | None = None,
        *,
        batch_size: int = 32,
        weights: Mixture | Mapping[str, float] | str = "balanced",
        holdout: float = 0.1,
        batches_per_epoch: int | None = None,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size < 1 or (batches_per_epoch is not None and batches_per_epoch < 1):
            raise InputError("batch_size and batches_per_epoch must be 1 or more.")
        self.train = train if isinstance(train, GroupedData) else GroupedData(train, collate_fn)
        self.names = self.train.names
        if validation is None:
            self.train, self.validation = _split(self.train, holdout, seed)
        else:
            self.validation = self._same_groups(validation, collate_fn, "validation")
        self.test = None if test is None else self._same_groups(test, collate_fn, "test")
        self.batch_size = batch_size
        self.batches_per_epoch = batches_per_epoch or math.ceil(sum(self.train.sizes) / batch_size)
        self.num_workers = num_workers
        self.seed = seed
        # Multiplies each group's loss wherever groups are compared, say by its tokens per byte.
        self.loss_scale = np.ones(len(self.names))

        named = {"balanced": np.ones(len(self.names)), "natural": np.array(self.train.sizes)}
        if isinstance(weights, str) and weights not in named:
            raise InputError(f"weights is {weights!r}; use 'balanced', 'natural' or a mapping.")
        self._mixture = mixture_over(
            self.names, named[weights] if isinstance(weights, str) else weights
        )
        sizes = dict(zip(self.names, self.train.sizes, strict=True))
        self.stream = MixtureStream(sizes, self._mixture.weights, batch_size, seed)

    @property
    def mixture(self) -> Mixture:
        return self._mixture

    @mixture.setter
    def mixture(self, weights: Mixture | Mapping[str, float]) -> None:
        self._mixture = mixture_over(self.names, weights)
        self.stream.weights = self._mixture.weights

    def shares(self) -> dict[str, float]:
        """Each group's share of the examples drawn so far."""
        shares = self.stream.counts / max(self.stream.counts.sum(), 1)
        return dict(zip(self.names, shares.tolist(), strict=True))

    def passes(self) -> dict[str, float]:
        """How many times each group has been gone through."""
        return dict(zip(self.names, (self.stream.counts / self.train.sizes).tolist(), strict=True))

    def train_dataloader(self) -> TrainingLoader:
        ranks = Ranks.of(self.trainer)
        if self.batch_size < ranks.size:
            raise InputError(
                f"batch_size is {self.batch_size}, too few to share among {ranks.size} ranks."
            )
        return TrainingLoader(
            self.train, self.stream, self.batches_per_epoch, self.num_workers, ranks
        )

    def val_dataloader(self) -> EvaluationLoader:
        return EvaluationLoader(self.validation, self.batch_size, Ranks.of(self.trainer))

    def test_dataloader(self) -> EvaluationLoader:
        if self.test is None:
            raise InputError("This data module has no test data. Give it `test`.")
        return EvaluationLoader(self.test, self.batch_size, Ranks.of(self.trainer))

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "identity": self._identity(),
            "mixture": self._mixture.to_state(),
            "stream": self.stream.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(Path("The checkpoint"), state_dict.get("format_version"), FORMAT_VERSION)
        for key, now in self._identity().items():
            if (saved := state_dict["identity"][key]) != now:
                raise InputError(f"The checkpoint was saved with {key} {saved}, not {now}.")
        self.mixture = Mixture.from_state(state_dict["mixture"])
        self.stream.load_state_dict(state_dict["stream"])

    def _identity(self) -> dict[str, Any]:
        return {"groups": list(self.names), "sizes": self.train.sizes, "seed": self.seed}

    def _same_groups(
        self, datasets: Mapping[str, Any] | GroupedData, collate: Collate | None, what: str
    ) -> GroupedData:
        groups = datasets if isinstance(datasets, GroupedData) else GroupedData(datasets, collate)
        for name in sorted(set(groups.names) ^ set(self.names)):
            raise InputError(f"Group {name!r} must be in both the training and the {what} data.")
        return groups.select(dict.fromkeys(self.names))


def _split(groups: GroupedData, holdout: float, seed: int) -> tuple[GroupedData, GroupedData]:
    if not 0 <= holdout < 1:
        raise InputError(f"holdout is {holdout}; it must be at least 0 and below 1.")
    if holdout == 0:
        return groups, groups
    kept, held = {}, {}
    for name, size in zip(groups.names, groups.sizes, strict=True):
        order = np.random.default_rng(seed).permutation(size)
        count = min(math.ceil(holdout * size), size - 1)
        kept[name], held[name] = np.sort(order[count:]), np.sort(order[: count or 1])
        if not count:
            warn(f"Group {name!r} has one example, so it is used for training and validation.")
    return groups.select(kept), groups.select(held)

"""Inspect the parent Trainer's training loader, to collate and group examples as it does."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import datasets
import torch
from torch.utils.data import DataLoader

from mixmix.data.groups import Collate, GroupedData
from mixmix.data.streamed import Streamed
from mixmix.errors import InputError, warn
from mixmix.hf.label_checks import LabelChecks
from mixmix.hf.named_datasets import Named
from mixmix.hf.parent import inherits_from, override_attributes
from mixmix.hf.trl_formats import as_table
from mixmix.training.devices import seeded

Grouping = Literal["none", "repeats", "sorts"]
SAMPLERS: dict[str, Grouping] = {
    "RandomSampler": "none",
    "SequentialSampler": "none",
    "DistributedSampler": "none",
    "RepeatSampler": "repeats",
    "LengthGroupedSampler": "sorts",
    "DefaultBatchSampler": "sorts",
}
"""Grouping that each known sampler class applies, besides choosing rows.

`DefaultBatchSampler` is the base of sentence-transformers' batch samplers.
"""


class Layout(NamedTuple):
    """Batch structure of the parent Trainer's training loader."""

    grouping: Grouping
    examples: int
    """Examples in one draw, summed over all ranks."""
    batches: float
    """Batches that each rank gets from one draw. It differs from 1 if the sampler repeats rows."""
    is_in_order: bool
    """True if rows are read in dataset order, without shuffling."""


class ParentLoader:
    """Builds the parent Trainer's training loader on any dataset, to inspect how it batches.

    Args:
        build: the parent's `get_train_dataloader`.
        groups_rows: False to ignore `train_sampling_strategy`, which is needed to resume a
            checkpoint of release 0.2.
    """

    def __init__(self, trainer: Any, build: Callable[[], Any], groups_rows: bool) -> None:
        self.trainer, self._build, self.groups_rows = trainer, build, groups_rows
        self.labels = LabelChecks(trainer)
        self._strategy = trainer.args.train_sampling_strategy if groups_rows else "random"
        if self._strategy == "batch_rebalance":
            warn(
                "train_sampling_strategy='batch_rebalance' is ignored, because the mixture "
                "weights decide what each batch holds."
            )
            self._strategy = "random"

    def grouped(self, named: Named, role: str) -> GroupedData:
        """Return the datasets as the parent's loader would read them, along with its collator.

        Their labels are checked first. `role` says what the datasets are, for messages.
        """
        kept, collate = {}, None
        for name, dataset in GroupedData(named, list).datasets.items():
            is_stream = isinstance(dataset, Streamed)
            if is_stream:
                self.labels.checked(f"the {role} {name!r}", named.get(name), dataset.sample)
            else:
                dataset = self.labels.checked(f"the {role} {name!r}", dataset)
            loader = self._loader_for(dataset.sample if is_stream else dataset)
            kept[name] = dataset if is_stream else loader.dataset
            # The parent drops unused columns from a `datasets.Dataset` itself. For other datasets
            # it wraps the collator to drop them, so prefer that collator.
            if collate is None or not isinstance(dataset, datasets.Dataset):
                collate = loader.collate_fn
        return GroupedData(kept, collate)

    def layout(self, groups: GroupedData, ranks: int) -> Layout:
        """Work out the parent's batch structure, and reject a custom sampler."""
        loader = self._loader_for(groups.sampled().datasets[groups.names[0]])
        batcher: Any = loader.batch_sampler
        is_plain = type(batcher).__name__ in ("BatchSampler", "DefaultBatchSampler")
        sampler = batcher.sampler if is_plain else batcher
        kinds = [SAMPLERS.get(kind.__name__) for kind in type(sampler).__mro__]
        grouping = kinds[0] if is_plain else next(filter(None, kinds), None)
        if grouping is None:
            raise self._unsupported_error(f"it has a custom sampler, {type(sampler).__name__}")
        is_sequential = type(sampler).__name__ == "SequentialSampler"
        is_in_order = self.groups_rows and (is_sequential or not getattr(sampler, "shuffle", True))
        if grouping == "repeats":
            rows = sampler.batch_size * sampler.mini_repeat_count * sampler.repeat_count
            batches = rows / (batcher.batch_size * ranks)
            return Layout(grouping, sampler.batch_size, batches, is_in_order)
        return Layout(grouping, batcher.batch_size * ranks, 1, is_in_order)

    def batches(self, examples: list[Any]) -> list[list[int]]:
        """Split `examples` into batches with the parent's sampler, and return their indices."""
        return [list(map(int, batch)) for batch in self._loader_for(examples).batch_sampler or ()]

    def can_collate(self, collate: Collate, first: Any, second: Any) -> bool:
        """Return False if two examples cannot share a batch, as when their choice counts differ."""
        if first is second or self.trainer._train_batch_size == 1:
            return True
        try:
            with seeded(0):  # both orders, since a collator may cut all rows to the first's shape
                for pair in (first, second), (second, first):
                    collate([dict(one) if isinstance(one, Mapping) else one for one in pair])
        except Exception:  # each was collated alone before, so the pairing is the cause
            return False
        return True

    def without_own_seed(self, collate: Collate) -> Collate:
        """Return a collator whose random masks follow torch's global seed.

        A collator with its own seeded generator is copied without it. Any other is returned as is.
        """
        inner: Any = getattr(collate, "data_collator", collate)
        if getattr(inner, "seed", None) is None or not hasattr(inner, "generator"):
            return collate
        unseeded = copy.copy(inner)
        unseeded.seed = unseeded.generator = None
        if inner is collate:
            return unseeded
        outer: Any = copy.copy(collate)
        outer.data_collator = unseeded
        return outer

    def _loader_for(self, dataset: Any) -> DataLoader:
        """Call the parent's `get_train_dataloader` on `dataset`, without accelerate's wrapping."""
        trainer = self.trainer
        if inherits_from(trainer, "sentence_transformers"):
            dataset = as_table(dataset)
        with (
            override_attributes(trainer, train_dataset=dataset),
            override_attributes(trainer.args, train_sampling_strategy=self._strategy),
            override_attributes(
                trainer.accelerator, prepare=_unchanged, prepare_data_loader=_unchanged
            ),
            torch.random.fork_rng([]),
        ):
            loader = self._build()
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            raise self._unsupported_error(
                f"its training loader is a custom {type(loader).__name__}"
            )
        if not hasattr(loader.dataset, "__len__") or len(loader.dataset) != len(dataset):
            raise self._unsupported_error(
                "its training loader does not read the rows of train_dataset"
            )
        return loader

    def _unsupported_error(self, cause: str) -> InputError:
        return InputError(
            f"{type(self.trainer).__name__} does not support dataset mixing: {cause}. The mixture "
            "weights choose the examples, so do not override `get_train_dataloader` or its "
            "sampler."
        )


def batch_format(batch: Any) -> Any:
    """Return a summary of a batch's format. Sources can share a batch only if theirs are equal."""
    if isinstance(batch, Mapping):
        strings = {key: value for key, value in batch.items() if isinstance(value, str)}
        return {key for key, value in batch.items() if value is not None}, strings
    if isinstance(batch, list) and isinstance(batch[0], Mapping):  # rows that are not collated
        return set(batch[0]), isinstance(batch[0].get("prompt"), str)
    return None


def _unchanged(loader: Any, **_: Any) -> Any:
    return loader

"""What the parent's own training loader does with examples: how it collates and groups them."""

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
from mixmix.hf.named_datasets import Named
from mixmix.hf.parent import borrowed, is_from
from mixmix.hf.trl_formats import as_table

Grouping = Literal["none", "repeats", "sorts"]
SAMPLERS: dict[str, Grouping] = {
    "RandomSampler": "none",
    "SequentialSampler": "none",
    "DistributedSampler": "none",
    "RepeatSampler": "repeats",
    "LengthGroupedSampler": "sorts",
    "DefaultBatchSampler": "sorts",
}
"""What each known kind does besides choosing rows. The last is sentence-transformers' base."""


class Layout(NamedTuple):
    grouping: Grouping
    examples: int
    """Those that are drawn at a time, for all ranks."""
    batches: float
    """Those that each rank is given for them."""
    is_in_order: bool


class ParentLoader:
    """Asks the parent for its training loader on a dataset of our choice, and reads that.

    Args:
        build: the parent's `get_train_dataloader`.
        groups_rows: False to leave out its sampler, as release 0.2 did.
    """

    def __init__(self, trainer: Any, build: Callable[[], Any], groups_rows: bool = True) -> None:
        self._trainer, self._build, self.groups_rows = trainer, build, groups_rows
        self._strategy = trainer.args.train_sampling_strategy if groups_rows else "random"
        if self._strategy == "batch_rebalance":
            warn("train_sampling_strategy='batch_rebalance' is ignored: the weights set a batch.")
            self._strategy = "random"

    def grouped(self, named: Named) -> GroupedData:
        """The datasets as the parent reads them, with its collator."""
        kept, collate = {}, None
        for name, dataset in GroupedData(named, list).datasets.items():
            is_stream = isinstance(dataset, Streamed)
            loader = self._of(dataset.sample if is_stream else dataset)
            kept[name] = dataset if is_stream else loader.dataset
            # The parent takes unused columns out of a table, and otherwise has the collator do so.
            if collate is None or not isinstance(dataset, datasets.Dataset):
                collate = loader.collate_fn
        return GroupedData(kept, collate)

    def layout(self, groups: GroupedData, ranks: int) -> Layout:
        loader = self._of(groups.sampled().datasets[groups.names[0]])
        batcher: Any = loader.batch_sampler
        is_plain = type(batcher).__name__ in ("BatchSampler", "DefaultBatchSampler")
        sampler = batcher.sampler if is_plain else batcher
        kinds = [SAMPLERS.get(kind.__name__) for kind in type(sampler).__mro__]
        grouping = kinds[0] if is_plain else next(filter(None, kinds), None)
        if grouping is None:
            raise self._refusal(f"it has a sampler of its own, {type(sampler).__name__}")
        is_sequential = type(sampler).__name__ == "SequentialSampler"
        is_in_order = self.groups_rows and (is_sequential or not getattr(sampler, "shuffle", True))
        if grouping == "repeats":
            rows = sampler.batch_size * sampler.mini_repeat_count * sampler.repeat_count
            batches = rows / (batcher.batch_size * ranks)
            return Layout(grouping, sampler.batch_size, batches, is_in_order)
        return Layout(grouping, batcher.batch_size * ranks, 1, is_in_order)

    def batches(self, examples: list[Any]) -> list[list[int]]:
        """The places of the examples in each of the batches that the parent would make of them."""
        return [list(map(int, batch)) for batch in self._of(examples).batch_sampler or ()]

    def steady(self, collate: Collate) -> Collate:
        """The collator without any generator of its own, so that torch's seed decides its masks."""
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

    def _of(self, dataset: Any) -> DataLoader:
        trainer = self._trainer
        if is_from(trainer, "sentence_transformers"):
            dataset = as_table(dataset)
        with (
            borrowed(trainer, train_dataset=dataset),
            borrowed(trainer.args, train_sampling_strategy=self._strategy),
            borrowed(trainer.accelerator, prepare=_as_it_is, prepare_data_loader=_as_it_is),
            torch.random.fork_rng([]),
        ):
            loader = self._build()
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            raise self._refusal(f"its training loader is a {type(loader).__name__} of its own")
        if not hasattr(loader.dataset, "__len__") or len(loader.dataset) != len(dataset):
            raise self._refusal("its training loader reads other rows than those of train_dataset")
        return loader

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{type(self._trainer).__name__} cannot be trained by weight: {cause}. The weights "
            "choose the examples, so leave `get_train_dataloader` and its sampler as they were."
        )


def form_of(batch: Any) -> Any:
    """What two sources' batches must have in common for their examples to share a batch."""
    if isinstance(batch, Mapping):
        names = {key: value for key, value in batch.items() if isinstance(value, str)}
        return {key for key, value in batch.items() if value is not None}, names
    is_raw = isinstance(batch, list) and isinstance(batch[0], Mapping)
    return (set(batch[0]), isinstance(batch[0].get("prompt"), str)) if is_raw else None


def _as_it_is(loader: Any, **_: Any) -> Any:
    return loader

"""Hold named datasets as groups, and read batches of their rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import xxhash
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset, default_collate

from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw
from mixmix.data.streamed import UNKNOWN_SIZE, Streamed
from mixmix.data.windows import TokenWindows
from mixmix.errors import InputError, warn

Collate = Callable[[list[Any]], Any]

PADDING = -1
"""Group index of a filler row, which gives a rank as many batches as the others. Losses and metrics
ignore it."""
MAX_HELD_OUT = 10_000
"""Maximum number of examples kept from an iterable held-out dataset."""


class Batch(NamedTuple):
    data: Any
    """Examples, collated as a DataLoader would."""
    groups: torch.Tensor
    """(B,) group of each example, as an index into the data module's `names`."""


class LoadedDraw(NamedTuple):
    """A `Draw` that carries the examples of iterable groups, since a worker cannot read those."""

    groups: Indices
    rows: Indices
    examples: dict[int, list[Any]]


class GroupedData:
    """Named datasets, one per group, each optionally restricted to a subset of its rows."""

    def __init__(
        self,
        datasets: Mapping[str, Any],
        collate: Collate | None = None,
        rows: Mapping[str, Indices] | None = None,
    ) -> None:
        if not isinstance(datasets, Mapping) or not datasets:
            raise InputError(
                "Give one or more groups, as a mapping from name to dataset. MixMaxDataModule also "
                "takes one dataset, with each row's group in `groups=`."
            )
        self.datasets = {
            str(k): _as_group_dataset(k, dataset, collate) for k, dataset in datasets.items()
        }
        self.names = tuple(self.datasets)
        self._collate = collate
        self._rows = dict(rows or {})

    @cached_property
    def streams(self) -> dict[str, Streamed]:
        return {name: each for name, each in self.datasets.items() if isinstance(each, Streamed)}

    @property
    def unsized(self) -> list[str]:
        """Names of the iterable groups whose length is not known yet."""
        return [name for name, stream in self.streams.items() if len(stream) == UNKNOWN_SIZE]

    @property
    def sizes(self) -> list[int]:
        return [self.size_of(name) for name in self.names]

    def size_of(self, name: str) -> int:
        return len(self._rows.get(name, self.datasets[name]))

    @property
    def are_arrays(self) -> bool:
        """True if each batch is one tensor: all datasets are arrays, with no collate function."""
        kinds = {type(dataset) for dataset in self.datasets.values()}
        return self._collate is None and kinds <= {TokenWindows, torch.Tensor, np.ndarray}

    def select(self, rows: Mapping[str, Indices | None]) -> GroupedData:
        """Return the groups named in `rows`, each restricted to its rows (None keeps all)."""
        kept = {name: self._source_rows(name, r) for name, r in rows.items() if r is not None}
        datasets = {name: self.datasets[name] for name in rows}
        return GroupedData(datasets, self._collate, self._rows | kept)

    def replaced(self, datasets: Mapping[str, Any]) -> GroupedData:
        """Return these groups with those named in `datasets` replaced by the whole new dataset."""
        rows = {name: rows for name, rows in self._rows.items() if name not in datasets}
        return GroupedData({**self.datasets, **datasets}, self._collate, rows) if datasets else self

    def joined(self, other: GroupedData) -> GroupedData:
        """Return these groups followed by those of `other`, all collated as these are."""
        return GroupedData(self.datasets | other.datasets, self._collate, self._rows | other._rows)

    def sampled(self) -> GroupedData:
        """Return these groups with each iterable replaced by a list of its first examples."""
        return self.replaced({name: stream.sample for name, stream in self.streams.items()})

    def in_memory(self) -> GroupedData:
        """Return these groups with each iterable read into a list, for repeated scoring.

        A list is cut to MAX_HELD_OUT examples, with a warning.
        """
        lists = {}
        for name, stream in self.streams.items():
            lists[name] = list(islice(stream.examples(), MAX_HELD_OUT + 1))
            if len(lists[name]) > MAX_HELD_OUT:
                lists[name].pop()
                warn(f"Only the first {MAX_HELD_OUT:,} held-out examples of {name!r} are used.")
        return self.replaced(lists)

    def as_datasets(self) -> dict[str, Any]:
        """Return each group's selected rows as a standalone dataset, by name."""
        datasets = dict(self.datasets)
        for name, rows in self._rows.items():
            whole = datasets[name]
            is_hugging_face = hasattr(whole, "select_columns")
            datasets[name] = whole.select(rows) if is_hugging_face else Subset(whole, rows.tolist())
        return datasets

    def thinned(self, most: int) -> GroupedData:
        """Subsample each group to at most `most` rows, evenly spaced over the whole group."""
        return self.select({name: evenly_spaced(self.size_of(name), most) for name in self.names})

    def __getitem__(self, draw: Draw | LoadedDraw) -> Batch:
        ends = [*(np.flatnonzero(np.diff(draw.groups)) + 1).tolist(), len(draw.groups)]
        parts = []
        for start, end in pairwise([0, *ends]):
            group, rows = int(draw.groups[start]), draw.rows[start:end]
            if isinstance(draw, LoadedDraw) and group in draw.examples:
                earlier = (draw.groups[:start] == group).sum()
                parts.append((draw.examples[group], earlier + np.arange(len(rows))))
            else:
                parts.append((self.datasets[self.names[group]], self.source_rows(group, rows)))
        return Batch(self._fetch(parts), torch.as_tensor(draw.groups))

    @property
    def collate(self) -> Collate:
        return self._collate or _collate

    def collated_by(self, collate: Collate) -> GroupedData:
        """Return these groups with another collate function."""
        return GroupedData(self.datasets, collate, self._rows)

    def for_worker(self, draw: Draw) -> LoadedDraw:
        """Attach the examples of the iterable groups to `draw`, so a worker can build the batch."""
        examples = {
            group: _examples(self.streams[name], draw.rows[draw.groups == group])
            for group, name in enumerate(self.names)
            if name in self.streams
        }
        return LoadedDraw(*draw, examples)

    def release(self, counts: Indices) -> None:
        """Let each iterable group drop its used examples. `counts` is (K,) examples used so far."""
        for name, stream in self.streams.items():
            stream.release(int(counts[self.names.index(name)]))

    def sweep(self, batch_size: int, ranks: Ranks) -> Iterator[Batch]:
        """Yield this rank's share of one pass over all rows, in order.

        All ranks get the same number of batches. One with no row left gets a row of group PADDING.
        """
        sizes = self.sizes
        ends = np.cumsum(sizes)
        for start in range(0, ends[-1], batch_size):
            places = np.arange(start, min(start + batch_size, ends[-1]))
            groups = np.searchsorted(ends, places, side="right")
            draw = Draw(groups, places - (ends - sizes)[groups])
            if ranks.rank < len(places):
                yield self[draw.part(ranks.rank, ranks.size)]
            else:
                yield Batch(self[draw.part(0, ranks.size)].data, torch.tensor([PADDING]))

    def fingerprint(self) -> str:
        """Return a hash of all the examples, which must be tensors or mappings of tensors."""
        digest = xxhash.xxh3_128()
        for batch in self.sweep(4096, Ranks()):
            for column in batch.data.values() if isinstance(batch.data, Mapping) else [batch.data]:
                digest.update(column.contiguous().numpy().data)
        return digest.hexdigest()

    def source_rows(self, group: int, rows: Any) -> Any:
        """Convert a group's row numbers to indices into its underlying dataset."""
        return self._source_rows(self.names[group], rows)

    def _source_rows(self, name: str, rows: Indices) -> Indices:
        return self._rows[name][rows] if name in self._rows else rows

    def _fetch(self, parts: list[tuple[Any, Indices]]) -> Any:
        """Read the rows of each (dataset, rows) pair, and collate them all into one batch."""
        kinds = {type(dataset) for dataset, _ in parts}
        # Arrays are indexed once per group, not once per row.
        if self._collate is None and kinds <= {TokenWindows, torch.Tensor, np.ndarray}:
            return torch.cat([torch.as_tensor(dataset[rows]) for dataset, rows in parts])
        if self._collate is None and kinds == {TensorDataset}:
            columns = zip(*(dataset[rows] for dataset, rows in parts), strict=True)
            return [torch.cat(column) for column in columns]
        return self.collate([one for dataset, rows in parts for one in _examples(dataset, rows)])


def _examples(dataset: Any, rows: Indices) -> list[Any]:
    if hasattr(dataset, "__getitems__"):
        return dataset.__getitems__(rows.tolist())
    return [dataset[row] for row in rows.tolist()]


def _collate(examples: list[Any]) -> Any:
    """Collate as `default_collate` does, but keep only shared keys and stack lists as rows."""
    first = examples[0]
    if isinstance(first, Mapping):  # groups from different sources have different extra columns
        shared = [key for key in first if all(key in example for example in examples)]
        return {key: _collate([example[key] for example in examples]) for key in shared}
    try:
        if isinstance(first, list) and first and isinstance(first[0], int | float):
            return torch.tensor(examples)  # default_collate would transpose them
        return default_collate(examples)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"The examples cannot be stacked into a batch ({error}). Drop the columns that the "
            "model does not read, or give a collate_fn, such as DataCollatorWithPadding."
        ) from error


def evenly_spaced(size: int, most: int) -> Indices:
    """Return at most `most` evenly spaced row numbers below `size`."""
    return np.linspace(0, size - 1, min(most, size)).round().astype(np.int64)


def is_map_style(dataset: Any) -> bool:
    """Return True if `dataset` supports len() and indexing, and is not an IterableDataset."""
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    return is_indexed and not isinstance(dataset, IterableDataset)


def _as_group_dataset(name: str, dataset: Any, collate: Collate | None) -> Any:
    """Validate a group's dataset, and return it in an indexable form."""
    is_unusable = isinstance(dataset, Mapping | str | bytes | DataLoader)
    if is_unusable or not (is_map_style(dataset) or isinstance(dataset, Iterable)):
        raise InputError(
            f"Group {name!r} is a {type(dataset).__name__}. It must be a dataset of examples: "
            "a map-style one, with __len__ and __getitem__, or an iterable."
        )
    if not is_map_style(dataset):
        return Streamed(name, dataset)
    if not len(dataset):
        raise InputError(f"Group {name!r} is empty. Give it examples, or leave it out.")
    if collate is None and hasattr(dataset, "with_format") and dataset.format["type"] is None:
        return dataset.with_format("torch")  # otherwise collating would transpose its lists
    return dataset

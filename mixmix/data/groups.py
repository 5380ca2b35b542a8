"""Named datasets, read a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import xxhash
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw
from mixmix.data.windows import TokenWindows
from mixmix.errors import InputError

Collate = Callable[[list[Any]], Any]

PADDING = -1
"""The group of a row that only keeps a rank in step with the others, and counts for nothing."""


class Batch(NamedTuple):
    data: Any
    """The examples, collated as a DataLoader would."""
    groups: torch.Tensor
    """(B,) each example's group, as a position in the data module's `names`."""


class GroupedData:
    """Some rows of each of several map-style datasets."""

    def __init__(
        self,
        datasets: Mapping[str, Any],
        collate: Collate | None = None,
        rows: Mapping[str, Indices] | None = None,
    ) -> None:
        if not isinstance(datasets, Mapping) or not datasets:
            raise InputError("Give the groups as a mapping from name to dataset, with one or more.")
        self.datasets = {str(k): _checked(k, dataset, collate) for k, dataset in datasets.items()}
        self.names = tuple(self.datasets)
        self._collate = collate
        self._rows = dict(rows or {})
        self.sizes = [len(self._rows.get(name, self.datasets[name])) for name in self.names]

    @property
    def are_arrays(self) -> bool:
        """Whether a batch is one plain tensor."""
        kinds = {type(dataset) for dataset in self.datasets.values()}
        return self._collate is None and kinds <= {TokenWindows, torch.Tensor, np.ndarray}

    def select(self, rows: Mapping[str, Indices | None]) -> GroupedData:
        """Only the named groups, and of each the given rows, or all of them for None."""
        kept = {name: self._source_rows(name, r) for name, r in rows.items() if r is not None}
        datasets = {name: self.datasets[name] for name in rows}
        return GroupedData(datasets, self._collate, self._rows | kept)

    def thinned(self, most: int) -> GroupedData:
        """At most `most` rows of each group, evenly spaced so that they span all of it."""
        rows = [np.linspace(0, size - 1, min(most, size)).round() for size in self.sizes]
        return self.select({n: r.astype(np.int64) for n, r in zip(self.names, rows, strict=True)})

    def __getitem__(self, draw: Draw) -> Batch:
        present, starts = np.unique(draw.groups, return_index=True)
        parts = [
            (self.datasets[self.names[group]], self._source_rows(self.names[group], rows))
            for group, rows in zip(present, np.split(draw.rows, starts[1:]), strict=True)
        ]
        return Batch(self._fetch(parts), torch.as_tensor(draw.groups))

    def sweep(self, batch_size: int, ranks: Ranks) -> Iterator[Batch]:
        """This rank's part of every row, once. All ranks get the same number of batches."""
        ends = np.cumsum(self.sizes)
        for start in range(0, ends[-1], batch_size):
            places = np.arange(start, min(start + batch_size, ends[-1]))
            groups = np.searchsorted(ends, places, side="right")
            draw = Draw(groups, places - (ends - self.sizes)[groups])
            if ranks.rank < len(places):
                yield self[draw.part(ranks.rank, ranks.size)]
            else:
                yield Batch(self[draw.part(0, ranks.size)].data, torch.tensor([PADDING]))

    def fingerprint(self) -> str:
        """A hash of the examples, which must be tensors."""
        digest = xxhash.xxh3_128()
        for batch in self.sweep(4096, Ranks()):
            digest.update(batch.data.numpy().data)
        return digest.hexdigest()

    def _source_rows(self, name: str, rows: Indices) -> Indices:
        return self._rows[name][rows] if name in self._rows else rows

    def _fetch(self, parts: list[tuple[Any, Indices]]) -> Any:
        kinds = {type(dataset) for dataset, _ in parts}
        # Arrays are indexed once per group, not once per row.
        if self._collate is None and kinds <= {TokenWindows, torch.Tensor, np.ndarray}:
            return torch.cat([torch.as_tensor(dataset[rows]) for dataset, rows in parts])
        if self._collate is None and kinds == {TensorDataset}:
            columns = zip(*(dataset[rows] for dataset, rows in parts), strict=True)
            return [torch.cat(column) for column in columns]
        examples = [example for dataset, rows in parts for example in _examples(dataset, rows)]
        return (self._collate or _collate)(examples)


def _examples(dataset: Any, rows: Indices) -> list[Any]:
    if hasattr(dataset, "__getitems__"):
        return dataset.__getitems__(rows.tolist())
    return [dataset[row] for row in rows.tolist()]


def _collate(examples: list[Any]) -> Any:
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


def _checked(name: str, dataset: Any, collate: Collate | None) -> Any:
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, IterableDataset | Mapping | str) or not is_indexed:
        raise InputError(
            f"Group {name!r} is a {type(dataset).__name__}. It must be a map-style dataset: "
            "one with a length and rows by number."
        )
    if not len(dataset):
        raise InputError(f"Group {name!r} is empty. Give it examples, or leave it out.")
    if collate is None and hasattr(dataset, "with_format") and dataset.format["type"] is None:
        return dataset.with_format("torch")  # or a Hugging Face row's lists would be transposed
    return dataset

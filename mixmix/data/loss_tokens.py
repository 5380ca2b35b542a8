"""Count the tokens of an example or a batch that contribute to the loss."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import fmean, pstdev
from typing import Any

import numpy as np
import pyarrow.compute as arrow
import torch

from mixmix.data.groups import GroupedData, evenly_spaced
from mixmix.data.shuffle import Indices
from mixmix.data.streamed import Streamed
from mixmix.data.windows import PAD
from mixmix.errors import InputError, warn

SAMPLE = 64
"""Number of examples per group that are collated, to test if collating changes their labels."""
MEAN_SAMPLE = 1024
MEAN_ERROR = 0.03
"""Target relative standard error of the mean count, for datasets that may be slow to read."""
MANY_EMPTY = 0.25
MAX_REMEMBERED = 2**17
LABEL_COLUMNS = ("shift_labels", "labels", "label", "start_positions", "input_ids")
"""Columns that may hold the labels, in order of priority."""


class LossTokens:
    """Counter of the loss tokens in any row of any group, by the fastest exact method for each.

    A dataset may supply its counts as the array `loss_tokens`, with their mean `mean_loss_tokens`.
    """

    _are_not_text = frozenset[int]()

    def __init__(self, groups: GroupedData, is_shifted: bool = True) -> None:
        self._groups, self._is_shifted = groups, is_shifted
        self._tables: dict[int, Indices] = {}
        self._need_collating: set[int] = set()
        self._remembered: dict[tuple[int, int], int] = {}
        self.means = np.array([self._set_up_group(group) for group in range(len(groups.names))])
        if not self.means.all():
            raise InputError(
                f"No token of group {groups.names[self.means.argmin()]!r} counts in the loss: "
                "every label is masked. Check its labels, and that truncation has not cut off "
                "its answers."
            )

    def __call__(self, group: int, row: int) -> int:
        if group in self._are_not_text:
            return 1
        if group in self._tables:
            return int(self._tables[group][self._groups.source_rows(group, row)])
        if (group, row) not in self._remembered:
            if len(self._remembered) > MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[group, row] = self._count(self._groups, group, row)
        return self._remembered[group, row]

    def rows_that_count(self, group: int) -> Indices | None:
        """Return the group's rows that have loss tokens, or None if none is known to lack them."""
        if group not in self._tables:
            return None
        rows = np.arange(self._groups.sizes[group])
        counts = self._tables[group][self._groups.source_rows(group, rows)]
        return None if counts.all() else rows[counts > 0]

    def _set_up_group(self, group: int) -> float:
        """Choose how to count a group's loss tokens, and return their mean per row."""
        name = self._groups.names[group]
        dataset = self._groups.datasets[name]
        if hasattr(dataset, "loss_tokens"):
            self._tables[group] = dataset.loss_tokens
            return dataset.mean_loss_tokens
        groups = self._groups.sampled()
        size = groups.sizes[group]
        rows = evenly_spaced(size, SAMPLE).tolist()
        examples = {row: _example(groups, group, row) for row in rows}
        uncollated = [count_loss_tokens(one, self._is_shifted, ndim=1) for one in examples.values()]
        counts = [self._count_collated(one, row) for row, one in examples.items()]
        if all(count is None for count in counts):  # it is not text, so nothing need be read
            self._are_not_text |= {group}
            return 1
        if counts != uncollated:
            self._need_collating.add(group)
        elif (table := _count_column(dataset, self._is_shifted)) is not None:
            self._tables[group] = table
            return table[groups.source_rows(group, np.arange(size))].mean()
        sample = [1 if count is None else count for count in counts]
        empty = sample.count(0) / len(sample)
        if MANY_EMPTY < empty < 1:
            warn(
                f"About {empty:.0%} of the rows of {name!r} have no label that counts in the loss, "
                "so they waste space in batches. Remove them, or check if truncation cut off their "
                "answers."
            )
        wanted = _sample_size(dataset, sample)
        if len(sample) < min(wanted, size):
            rows = evenly_spaced(size, wanted).tolist()
            sample = [self._count(groups, group, row) for row in rows]
        return fmean(sample)

    def _count(self, groups: GroupedData, group: int, row: int) -> int:
        example = _example(groups, group, row)
        if group in self._need_collating:
            count = self._count_collated(example, row)
        else:
            count = count_loss_tokens(example, self._is_shifted, ndim=1)
        return 1 if count is None else count

    def _count_collated(self, example: Any, row: int) -> int | None:
        # A collator that masks at random must give every rank the same count.
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(row)
            return count_loss_tokens(self._groups.collate([example]), self._is_shifted, examples=1)


def count_loss_tokens(
    data: Any, is_shifted: bool, ndim: int = 2, examples: int | None = None
) -> int | None:
    """Count a batch's loss tokens. Return None if it is not text or has a per-example loss.

    Args:
        is_shifted: True if the model predicts the next token, so a sequence's first does not count.
        ndim: 2 for a batch, 1 for a single example.
        examples: the number of examples in `data`. If it has more rows than that and no labels, it
            holds preference pairs, whose loss is per example.
    """
    columns = data if isinstance(data, Mapping) else {"input_ids": data}
    key = next((key for key in LABEL_COLUMNS if columns.get(key) is not None), None)
    labels = columns.get(key)
    if torch.is_tensor(labels) and not labels.is_floating_point():
        labels = labels.cpu().numpy()
    elif isinstance(labels, list) and labels and isinstance(labels[0], int):
        labels = np.array(labels)
    if not isinstance(labels, np.ndarray) or labels.ndim != ndim or labels.dtype.kind not in "iu":
        return None
    if columns is not data and labels.shape[-1] < 2:
        return None
    if key == "input_ids" and examples and len(labels) > examples:
        return None
    is_counted = labels != PAD
    if key == "input_ids" and "attention_mask" in columns:
        is_counted &= np.asarray(columns["attention_mask"]) != 0
    if is_shifted and key != "shift_labels":
        is_counted = is_counted[..., 1:]
    return int(is_counted.sum())


def _count_column(dataset: Any, is_shifted: bool) -> Indices | None:
    """Count the loss tokens of every row of a Hugging Face dataset from its `labels` column.

    Return None for any dataset that cannot be counted this way.
    """
    if not hasattr(dataset, "select_columns") or dataset.format["type"] == "custom":
        return None
    columns = set(dataset.column_names)
    if "labels" not in columns or "shift_labels" in columns:
        return None
    counts = []
    for table in dataset.select_columns("labels").with_format("arrow").iter(batch_size=1000):
        labels = table["labels"].combine_chunks()
        if not hasattr(labels.type, "value_type"):
            return None
        labels = arrow.list_slice(labels, 1) if is_shifted else labels
        owners = arrow.list_parent_indices(labels).to_numpy()
        is_counted = labels.flatten().to_numpy(zero_copy_only=False) != PAD
        counts.append(np.bincount(owners[is_counted], minlength=len(labels)).astype(np.int32))
    return np.concatenate(counts)


def _example(groups: GroupedData, group: int, row: int) -> Any:
    example = groups.datasets[groups.names[group]][int(groups.source_rows(group, row))]
    return dict(example) if isinstance(example, Mapping) else example  # a collator may change it


def _sample_size(dataset: Any, counts: list[int]) -> int:
    """Return how many examples to sample for the mean count, given a first sample `counts`."""
    if isinstance(dataset, Streamed):
        return SAMPLE
    is_table = hasattr(dataset, "select_columns") and dataset.format["type"] != "custom"
    is_decoded = is_table and any(hasattr(kind, "decode") for kind in dataset.features.values())
    is_in_memory = isinstance(dataset, list | tuple | np.ndarray | torch.Tensor)
    if is_in_memory or (is_table and not is_decoded):  # fast to read
        return MEAN_SAMPLE
    relative_spread = pstdev(counts) / (fmean(counts) or 1)
    return min(round((relative_spread / MEAN_ERROR) ** 2), MEAN_SAMPLE)

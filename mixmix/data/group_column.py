"""Split one dataset into groups, by a column or by a label for each row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixmix.data.groups import Collate, GroupedData, is_map_style
from mixmix.data.row_labels import number_groups
from mixmix.errors import InputError
from mixmix.mixture.mixture import group_names

SPLITS = ("train", "validation", "test")


def split_by_group(datasets: list[Any], groups: Any, collate: Collate | None) -> list[Any]:
    """Split the training, validation and test datasets into groups, without copying their rows.

    Args:
        datasets: one dataset for each of `SPLITS`, or None where that split is not given.
        groups: as in `MixMaxDataModule`.
    """
    given = {split: rows for split, rows in zip(SPLITS, datasets, strict=True) if rows is not None}
    if isinstance(groups, str):
        groups = dict.fromkeys(given, groups)
    elif not isinstance(groups, Mapping):
        groups = {"train": groups}
    if groups.keys() != given.keys():
        wanted = ", ".join(f"{split!r}: ..." for split in given)
        raise InputError(f"Give the groups of each dataset, as in groups={{{wanted}}}.")
    grouped = {
        split: _grouped(split, rows, groups[split], collate) for split, rows in given.items()
    }
    return [grouped.get(split) for split in SPLITS]


def _grouped(split: str, dataset: Any, groups: Any, collate: Collate | None) -> GroupedData:
    if isinstance(dataset, Mapping | pd.DataFrame) or not is_map_style(dataset):
        raise InputError(
            f"With `groups`, `{split}` must be one dataset whose __getitem__ returns a row, but it "
            f"is a {type(dataset).__name__}. For a mapping of datasets, leave `groups` out."
        )
    if not len(dataset):
        raise InputError(f"The {split} dataset is empty.")
    labels = _column(split, dataset, groups) if isinstance(groups, str) else groups
    numbers, distinct = number_groups(labels, len(dataset))
    names = group_names(distinct, len(distinct))
    rows = {name: np.flatnonzero(numbers == group) for group, name in enumerate(names)}
    return GroupedData(dict.fromkeys(names, dataset), collate, rows)


def _column(split: str, dataset: Any, name: str) -> Any:
    """Read one column. A Hugging Face dataset gives it without decoding or transforming rows."""
    if name in getattr(dataset, "column_names", ()):
        column = dataset.with_format("pandas")[name]
        class_names = getattr(dataset.features[name], "names", None)
        return column.map(dict(enumerate(class_names))) if class_names else column
    first = dataset[0]
    if not (isinstance(first, Mapping) and name in first):
        raise InputError(
            f"The {split} dataset has no column {name!r}. Give `groups` the name of a column, or a "
            "label for each row."
        )
    return np.array([dataset[row][name] for row in range(len(dataset))])

"""From what a user gives a Trainer to a dataset for each name."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch

from mixmix.data.groups import MAX_HELD_OUT, is_map_style
from mixmix.data.streamed import Streamed
from mixmix.errors import InputError, listed, suggest, warn

Named = dict[str, Any]

MOST_SOURCES = 1000
CONTENT = ("input_ids", "messages", "conversations", "text", "prompt", "completion")
MOST_COMPARED = 100_000
"""So many examples of a source are searched for those that must not be trained on."""
_TRAINING_SPLIT = re.compile(r"train(ing)?([_.-].*)?", re.IGNORECASE)
_OTHER_SPLIT = re.compile(r"(test|val|valid|validation|dev|eval)([_.-].*)?", re.IGNORECASE)


def named_sources(train: Any, column: str | None, weights: Any) -> Named:
    """The sources in a `train_dataset`. `weights` may say which names are wanted."""
    wanted = weights.as_dict() if hasattr(weights, "as_dict") else weights
    wanted = [str(name) for name in wanted] if isinstance(wanted, Mapping) else []
    if isinstance(train, Mapping) and train:
        sources = _training_splits(train, "train_dataset", wanted)
        if column is None:
            return {n: Streamed(n, s) if isinstance(s, Iterator) else s for n, s in sources.items()}
        if len(sources) > 1:
            raise InputError(f"source_column splits one dataset, and there are {listed(sources)}.")
        (train,) = sources.values()
    if column is None or train is None or isinstance(train, Mapping | str | Path):
        raise InputError(
            'Give train_dataset as a mapping, such as {"code": a, "chat": b}, or as one dataset '
            "with source_column= the column that names each row's source."
        )
    return by_column(train, column, wanted)


def named_targets(target: Any) -> Named:
    if target is None:
        return {}
    targets = target if isinstance(target, Mapping) else {"target": target}
    if not targets or any(isinstance(one, str | Path) for one in targets.values()):
        raise InputError("Give target as a dataset of examples, or as several by name.")
    return {
        name: list(islice(one, MAX_HELD_OUT + 1)) if isinstance(one, Iterator) else one
        for name, one in _training_splits(targets, "target").items()
    }


def by_column(dataset: Any, column: str, known: Collection[str] = ()) -> Named:
    """The rows of each value of a column. Those of a stream must be `known`, or its classes."""
    if column not in (columns := first_row(dataset)):
        raise InputError(f"source_column is {column!r}. {suggest(column, columns)}")
    classes = getattr((getattr(dataset, "features", None) or {}).get(column), "names", None)

    def name_of(value: Any) -> str:
        value = _plain(value)
        if value is None or value == "" or (classes and value < 0):
            raise InputError(f"A row has no {column!r}. Name its source, or take the row out.")
        if not isinstance(value, str | int):
            raise InputError(f"The column {column!r} holds a {type(value).__name__}, not a name.")
        return classes[int(value)] if classes else str(value)

    def rows_of(name: str) -> Any:
        return dataset.filter(lambda value: name_of(value) == name, input_columns=column)

    if isinstance(dataset, datasets.IterableDataset) and (known or classes):
        return {name: rows_of(name) for name in known or classes or ()}
    if not _has_rows(dataset):
        raise InputError(
            "source_column can split a stream only if it is a datasets.IterableDataset and "
            "`weights` names every source. Or give a stream for each source."
        )
    if is_table := isinstance(dataset, datasets.Dataset):
        values = dataset.with_format("arrow")[column][:].to_pylist()
    else:
        values = [dataset[row][column] for row in range(len(dataset))]
    places: dict[str, list[int]] = {}
    for row, value in enumerate(values):
        places.setdefault(name_of(value), []).append(row)
        if len(places) > MOST_SOURCES:
            raise InputError(f"The column {column!r} names more than {MOST_SOURCES:,} sources.")
    return {
        name: dataset.select(np.array(rows)) if is_table else torch.utils.data.Subset(dataset, rows)
        for name, rows in sorted(places.items())
    }


def together(named: Named) -> Named:
    """As a DatasetDict if they can be one, so that `map` and the like reach them all."""
    are_tables = all(isinstance(each, datasets.Dataset) for each in named.values())
    return datasets.DatasetDict(named) if are_tables else dict(named)


def first_row(dataset: Any) -> Mapping[str, Any]:
    """Empty if it has no columns, or if looking would use the row up."""
    if not isinstance(dataset, datasets.IterableDataset) and not _has_rows(dataset):
        return {}
    return next(iter(dataset), {})


def warn_of_overlap(what: str, examples: Any, sources: Named) -> None:
    """Streams are left alone, since some can be read only once."""
    found = []
    for name, source in sources.items():
        if _has_rows(examples) and _has_rows(source):
            columns = [c for c in CONTENT if c in examples[0] and c in source[0]]
            wanted = set(_contents(examples, columns)) if columns else set()
            if wanted and (count := len(wanted.intersection(_contents(source, columns)))):
                found.append(f"{count} in {name!r}")
    if found:
        warn(
            f"Examples of {what} are also in the sources ({listed(found)}). They will be trained "
            "on, so those sources look better than they are. Take them out of the sources."
        )


def _training_splits(named: Mapping[Any, Any], what: str, wanted: Iterable[str] = ()) -> Named:
    """`load_dataset` returns splits, which look like sources."""
    found = {
        str(name): each["train"] if isinstance(each, Mapping) and "train" in each else each
        for name, each in named.items()
    }
    others = [name for name in found if _OTHER_SPLIT.fullmatch(name) and name not in wanted]
    if others and any(map(_TRAINING_SPLIT.fullmatch, found)):
        warn(f"{what} is a set of splits, so {listed(map(repr, others))} is left out of it.")
        return {name: each for name, each in found.items() if name not in others}
    if others and what == "train_dataset":
        warn(
            f"{listed(map(repr, others))} in {what} will be trained on. If that is a split that "
            "you hold out, give it as eval_dataset."
        )
    return found


def _has_rows(dataset: Any) -> bool:
    is_dataset = is_map_style(dataset) and not isinstance(dataset, Mapping | Streamed)
    return is_dataset and len(dataset) > 0 and isinstance(dataset[0], Mapping)


def _contents(dataset: Any, columns: list[str]) -> Iterator[str]:
    if hasattr(dataset, "select_columns") and dataset.format["type"] != "custom":
        batches = dataset.select_columns(columns).with_format(None).iter(1000)
        rows: Any = (row for batch in batches for row in zip(*map(batch.get, columns), strict=True))
    else:
        rows = (tuple(_plain(dataset[n].get(c)) for c in columns) for n in range(len(dataset)))
    return map(repr, islice(rows, MOST_COMPARED))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value

"""Turn a Trainer's `train_dataset` and `target` arguments into datasets by name."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import datasets
import numpy as np
from datasets.iterable_dataset import (
    ExamplesIterable,
    VerticallyConcatenatedMultiSourcesExamplesIterable,
)
from torch.utils.data import Subset

from mixmix.data.groups import MAX_HELD_OUT, is_map_style
from mixmix.data.streamed import HEAD, Streamed
from mixmix.errors import InputError, listed, suggest, warn
from mixmix.mixture.schedule import weighted_names

Named = dict[str, Any]

MANY_SOURCES = 1000
_TRAINING_SPLIT = re.compile(r"train(ing)?([_.-].*)?", re.IGNORECASE)
_OTHER_SPLIT = re.compile(r"(test|val|valid|validation|dev|eval)([_.-].*)?", re.IGNORECASE)


def named_sources(train: Any, column: str | None, weights: Any) -> Named:
    """Return the sources of a `train_dataset` by name, splitting it by `column` if one is given.

    Names in `weights` say which sources to expect in a stream, and keep a source whose name looks
    like an evaluation split.
    """
    wanted = weighted_names(weights)
    if isinstance(train, Mapping) and train:
        sources = _training_splits(train, "train_dataset", wanted)
        if column is None:
            return {n: Streamed(n, s) if isinstance(s, Iterator) else s for n, s in sources.items()}
        if len(sources) > 1:
            raise InputError(
                "source_column needs a single train_dataset, but several were given: "
                f"{listed(sources)}."
            )
        (train,) = sources.values()
    if column is None or train is None or isinstance(train, Mapping | str | Path):
        raise InputError(
            'Give train_dataset as a mapping, such as {"code": a, "chat": b}, or give one dataset '
            "and set source_column to the column that names each row's source."
        )
    return split_by_column(train, column, wanted)


def is_unsorted(train: Any) -> bool:
    """Return whether a `train_dataset` is one set of rows: no mapping, path or stream."""
    return not isinstance(train, Mapping | str | Path | None) and has_rows(train)


def named_targets(target: Any) -> Named:
    if target is None:
        return {}
    targets = target if isinstance(target, Mapping) else {"target": target}
    if not targets or any(isinstance(one, str | Path) for one in targets.values()):
        raise InputError(
            "Give target as a dataset of examples, or as a mapping from names to such datasets."
        )
    return {
        name: list(islice(one, MAX_HELD_OUT + 1)) if isinstance(one, Iterator) else one
        for name, one in _training_splits(targets, "target").items()
    }


def split_by_column(dataset: Any, column: str, known: Collection[str] = ()) -> Named:
    """Split a dataset into one dataset per value of `column`.

    A stream is not scanned for its values, so they must be in `known` or be the column's class
    names.
    """
    if column not in (columns := first_row(dataset)):
        raise InputError(f"source_column is {column!r}. {suggest(column, columns)}")
    classes = getattr((getattr(dataset, "features", None) or {}).get(column), "names", None)

    def name_of(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        if value is None or value == "" or (classes and value < 0):
            raise InputError(
                f"A row has no {column!r} value. Fill in its source name, or remove the row."
            )
        if not isinstance(value, str | int):
            raise InputError(
                f"The column {column!r} holds a {type(value).__name__}, but a source name must be "
                "a string or an integer."
            )
        return classes[int(value)] if classes else str(value)

    if isinstance(dataset, datasets.IterableDataset) and (known or classes):
        return _split_stream(dataset, column, name_of, known or classes or ())
    if not has_rows(dataset):
        raise InputError(
            "source_column can split a stream only if it is a datasets.IterableDataset and "
            "`weights` lists every source. Otherwise, give a separate stream for each source."
        )
    if isinstance(dataset, datasets.Dataset):
        values = dataset.with_format("arrow")[column][:].to_pylist()
    else:
        values = [dataset[row][column] for row in range(len(dataset))]
    rows_by_source: dict[str, list[int]] = {}
    for row, value in enumerate(values):
        rows_by_source.setdefault(name_of(value), []).append(row)
    if len(rows_by_source) > max(MANY_SOURCES, len(values) / 2):
        raise InputError(
            f"The column {column!r} has more than {MANY_SOURCES:,} values, mostly of one row each, "
            "so it looks like an id. Choose a column that names the source."
        )
    return {name: subset(dataset, np.array(rows)) for name, rows in sorted(rows_by_source.items())}


def _split_stream(
    stream: Any, column: str, name_of: Callable[[Any], str], names: Iterable[str]
) -> Named:
    """Filter a stream for each source, but find the first rows of all of them in one reading."""
    heads: dict[str, list[dict[str, Any]]] = {name: [] for name in names}
    short = set(heads)
    for row in stream.with_format(None):
        if (name := name_of(row[column])) in short:
            heads[name].append(row)
            if len(heads[name]) == HEAD:
                short.remove(name)
        if not short:
            break

    def rows_of(name: str) -> Any:
        rest = stream.filter(lambda value: name_of(value) == name, input_columns=column).skip(HEAD)
        head = ExamplesIterable(lambda: enumerate(map(dict, heads[name])), {})
        # `concatenate_datasets` would read the rest, to infer its features.
        parts = [head] if name in short else [head, rest._ex_iterable]
        rest._ex_iterable = VerticallyConcatenatedMultiSourcesExamplesIterable(parts)
        rest._prepare_ex_iterable_for_iteration()  # which renews the state
        return rest

    return {name: rows_of(name) for name in heads}


def as_dataset_dict(named: Named) -> Named:
    """Return a DatasetDict if possible, so that `map` applies to all the datasets, else a dict."""
    are_tables = all(isinstance(each, datasets.Dataset) for each in named.values())
    return datasets.DatasetDict(named) if are_tables else dict(named)


def first_row(dataset: Any) -> Mapping[str, Any]:
    """Return a dataset's first row, or {} if it has no columns or reading would consume the row."""
    if isinstance(dataset, datasets.IterableDataset):
        return next(iter(dataset.take(1)), {})  # iterating the stream itself would move its state
    return next(iter(dataset)) if has_rows(dataset) else {}


def _training_splits(named: Mapping[Any, Any], what: str, wanted: Iterable[str] = ()) -> Named:
    """Drop test and validation splits from a mapping of datasets, unless `wanted` names them.

    `load_dataset` returns a mapping of splits, which would otherwise be mistaken for sources.
    """
    found = {
        str(name): each["train"] if isinstance(each, Mapping) and "train" in each else each
        for name, each in named.items()
    }
    others = [name for name in found if _OTHER_SPLIT.fullmatch(name) and name not in wanted]
    if others and any(map(_TRAINING_SPLIT.fullmatch, found)):
        warn(
            f"{what} holds train and evaluation splits, so {listed(map(repr, others))} is left out."
        )
        return {name: each for name, each in found.items() if name not in others}
    if others and what == "train_dataset":
        warn(
            f"{listed(map(repr, others))} in {what} will be trained on. If it is meant for "
            "evaluation, give it as eval_dataset instead."
        )
    return found


def has_rows(dataset: Any) -> bool:
    """Return True if `dataset` can be indexed, is not empty, and has mappings as its rows."""
    is_dataset = is_map_style(dataset) and not isinstance(dataset, Mapping | Streamed)
    return is_dataset and len(dataset) > 0 and isinstance(dataset[0], Mapping)


def subset(dataset: Any, rows: np.ndarray) -> Any:
    is_table = isinstance(dataset, datasets.Dataset)
    return dataset.select(rows) if is_table else Subset(dataset, rows.tolist())

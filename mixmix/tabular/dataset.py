"""Load the table files named in a config as features, targets and groups."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixmix.data.row_labels import combine_labels, number_groups
from mixmix.errors import InputError, listed, warn
from mixmix.readers.tables.cells import Cells, Notation, Parsed
from mixmix.readers.tables.columns import (
    MAX_CLASSES,
    is_classification,
    is_identifier,
    warn_of_similar_spellings,
)
from mixmix.readers.tables.kinds import infer, read_as
from mixmix.readers.tables.numbers import read_numbers
from mixmix.readers.tables.options import TableData
from mixmix.readers.tables.table import Table
from mixmix.readers.tables.table_paths import open_tables, short_names
from mixmix.tabular.clusters import find_clusters
from mixmix.tabular.group_labels import MAX_GROUPS, describe_min_size
from mixmix.tabular.leaks import is_named_like_a_key, warn_of_keys, warn_of_leaks
from mixmix.tabular.rows import hold_out, measurable_groups

_as_categories = partial(read_as, "category")


@dataclass(frozen=True)
class Dataset:
    X: pd.DataFrame
    y: NDArray
    """Indices into `classes`, or regression targets."""
    groups: NDArray[np.intp]
    """Each row's group, as an index into `names`."""
    names: list[str]
    classes: list[str] | None
    target: str
    columns: list[str]
    """All column names of the file, in order."""
    identifiers: list[str]
    notations: dict[str, Notation] = field(default_factory=dict)
    """Number or date format of each feature in the file."""
    units: dict[str, str] = field(default_factory=dict)
    """Units by column, from the row under the file's header that was skipped."""
    clusters: NDArray[np.intp] | None = None
    """Cluster ID of each row. Splits keep a cluster together. None if all rows are independent."""

    def __getitem__(self, rows: NDArray) -> Dataset:
        X, y, groups = self.X.iloc[rows], self.y[rows], self.groups[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, X=X, y=y, groups=groups, clusters=clusters)

    @property
    def labels(self) -> pd.Series:
        """Group name of each row."""
        return pd.Series(pd.Categorical.from_codes(self.groups, self.names))

    def fingerprint(self) -> str:
        """Hash the parsed values, so that saving the file in another format is not a change."""
        rows = pd.util.hash_pandas_object(self.X, index=False).to_numpy()
        header = repr((list(self.X), self.names, self.classes)).encode()
        arrays = rows, self.y, self.groups, self.clusters
        contents = [array.tobytes() for array in arrays if array is not None]
        return hashlib.sha256(b"".join([header, *contents])).hexdigest()

    def split(self, test_share: float, seed: int) -> tuple[Dataset, Dataset]:
        """Split into training and test rows. The training rows contain every group and class."""
        count, clusters = len(self.names), self.clusters
        is_test = hold_out(self.groups, self.y, test_share, np.random.default_rng(seed), clusters)
        if self.classes is not None:
            is_test &= np.isin(self.y, self.y[~is_test])
        train = self[~is_test]
        is_test &= measurable_groups(train.groups, count, train.clusters)[self.groups]
        if clusters is not None:  # if any row of a cluster is in training, all its rows must be
            is_test &= ~np.isin(clusters, clusters[~is_test])
        if not is_test.any():
            raise InputError(
                f"No group has enough rows for {describe_min_size(clusters)} plus a test set. "
                "Add rows, or choose a data.group with fewer values."
            )
        for group in np.setdiff1d(self.groups, self.groups[is_test])[:10]:
            warn(f"Group {self.names[group]!r} is too small to test. All its rows are trained on.")
        return self[~is_test], self[is_test]


def load(data: TableData, tables: list[Table] | None = None) -> Dataset:
    """Load a dataset from the files in `data.path`. Pass `tables` if they are already open."""
    tables = tables or open_tables(data)
    first = tables[0]
    if data.target is None:
        raise InputError(
            f"Set data.target to a column of {first.path}: {listed(first.columns, most=20)}."
        )
    target, group_columns = first.find(data.target), _find_all(first, data.group)
    keys = _find_all(first, data.keep_together)
    for setting, columns in ("group", group_columns), ("keep_together", keys):
        if target in columns:
            raise InputError(
                f"Column {target!r} is both data.target and data.{setting}. Change one."
            )
    if not (first.has_header or data.columns):
        warn(
            f"{first.path} has no header, so its columns are numbered from 1. The target is "
            f"{target}, whose first value is {first.text(target).iloc[0]!r}."
        )
    groups = _read_groups(tables, group_columns)
    y, classify = _read_target(tables, target, data)
    usable = (y.notna() & groups.notna()).to_numpy()
    for what, column in (f"target ({target})", y), (f"group ({', '.join(group_columns)})", groups):
        if column.isna().all():
            raise InputError(f"{first.path}: no row has a {what}. Choose another column.")
        if column.hasnans:
            warn(
                f"Left out {column.isna().sum():,} of {len(column):,} rows, which have no {what}. "
                "If text such as NA is a real value in that column, set data.missing to only the "
                "texts that mean a missing value."
            )
    group_ids, names = number_groups(groups[usable], int(usable.sum()))
    if not 2 <= len(names) <= MAX_GROUPS:
        raise InputError(
            f"{first.path}: mixing needs 2 to {MAX_GROUPS} groups, and data.group gives "
            f"{len(names):,}. Choose another column, or merge or bin its values."
        )
    warn_of_similar_spellings("the groups", map(str, names))
    values, classes = _encode_classes(y[usable]) if classify else (y[usable].to_numpy(), None)

    X, identifiers, notations = _read_features(tables, target, group_columns, keys, data)
    warn_of_leaks(X[usable], values, classify, target)
    clusters = None
    if keys:
        labels = _combined_labels(tables, keys)[usable]
        clusters = find_clusters(X[usable], values, pd.factorize(labels)[0])
    elif data.reader_version > 2:
        clusters = find_clusters(X[usable], values)
        not_keys = [target, *group_columns, *_find_all(first, data.categorical)]
        candidates = _with_possible_keys(X, tables, identifiers)[usable]
        fix = "name it in data.keep_together"
        warn_of_keys(candidates.drop(columns=not_keys, errors="ignore"), values, clusters, fix)
    return Dataset(
        X[usable], values, group_ids, list(map(str, names)), classes, target, first.columns,
        identifiers, notations, first.units, clusters,
    )  # fmt: skip


def _find_all(table: Table, names: list[str]) -> list[str]:
    """Resolve names to table columns, splitting comma-separated lists and dropping repeats."""
    parts: list[str] = []
    for name in names:
        parts += [name] if table.match(name) else name.split(",")
    return list(dict.fromkeys(table.find(part.strip()) for part in parts))


def _concat_column(tables: list[Table], column: str, read: Callable[[Cells], Parsed]) -> Parsed:
    """Read one column from every file and concatenate it. Each file is parsed separately."""
    parts = [read(table.column(table.find(column))) for table in tables]
    filled = [part for part in parts if part.values.count()] or parts
    if len({part.values.dtype.kind for part in filled}) > 1:
        warn(
            f"Column {column!r} holds different kinds of value in different files, so it is read "
            "as categories."
        )
        return _concat_column(tables, column, _as_categories)
    values = [part.values.astype(filled[0].values.dtype) for part in parts]
    notation = Notation.shared_by([part.notation for part in filled])
    return Parsed(pd.concat(values, ignore_index=True), notation)


def _combined_labels(tables: list[Table], columns: list[str]) -> pd.Series:
    values = {column: _concat_column(tables, column, _as_categories).values for column in columns}
    return combine_labels(pd.DataFrame(values))


def _with_possible_keys(
    X: pd.DataFrame, tables: list[Table], identifiers: list[str]
) -> pd.DataFrame:
    """Return X plus the non-feature columns that look like keys, such as IDs.

    Rows that share a key are correlated even if the key is not a feature.
    """
    found = {}
    for column in tables[0].columns:
        if column not in X and (column in identifiers or is_named_like_a_key(column)):
            with suppress(InputError):  # an unused column must not cause an error
                found[column] = _combined_labels(tables, [column])
    return pd.concat([pd.DataFrame(found, X.index), X], axis="columns")


def _read_groups(tables: list[Table], columns: list[str]) -> pd.Series:
    if columns:
        return _combined_labels(tables, columns)
    if len(tables) == 1:
        choices = listed(tables[0].columns, most=20)
        raise InputError(
            f"Set data.group to a column of {tables[0].path} ({choices}), "
            "or give data.path one file per group."
        )
    names = short_names([table.path for table in tables])
    return pd.Series(np.repeat(names, [len(table.cells) for table in tables]))


def _read_target(tables: list[Table], column: str, data: TableData) -> tuple[pd.Series, bool]:
    """Return the target column, and True if the task is classification."""
    if data.task != "classification":
        read: Callable[[Cells], Parsed] = read_numbers if data.task == "regression" else infer
        y = _concat_column(tables, column, read).values
        if data.task == "regression" or not is_classification(y):
            return y.where(y.abs() <= np.finfo(np.float32).max), False
    return _concat_column(tables, column, _as_categories).values.rename(column), True


def _encode_classes(y: pd.Series) -> tuple[NDArray, list[str]]:
    numbers, classes = pd.factorize(y, sort=True)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"The target {y.name!r} must have 2 to {MAX_CLASSES} classes, and has "
            f"{len(classes):,}: {listed(classes, most=20)}. Check data.target and data.task."
        )
    warn_of_similar_spellings(f"column {y.name!r}", classes)
    return numbers, list(classes)


def _read_features(
    tables: list[Table], target: str, group_columns: list[str], keys: list[str], data: TableData
) -> tuple[pd.DataFrame, list[str], dict[str, Notation]]:
    """Return the feature table, the names of key and ID columns, and each feature's notation."""
    first = tables[0]
    requested = _find_all(first, data.features)
    categorical = _find_all(first, data.categorical)
    if target in requested:
        raise InputError(f"The target {target!r} is in data.features. Take it out.")
    left_out = {target, *_find_all(first, data.ignore)}
    if not requested:
        left_out.update(group_columns, keys)
    readings = {
        column: _concat_column(tables, column, _as_categories if column in categorical else infer)
        for column in requested or first.columns
        if column not in left_out
    }
    features = {column: reading.values for column, reading in readings.items()}
    unlisted = [column for column in features if column not in (*requested, *categorical)]
    identifiers = [column for column in unlisted if is_identifier(features[column])]
    empty = [column for column in unlisted if not features[column].count()]
    if identifiers:
        warn(
            f"Left out as identifiers: {listed(identifiers, most=20)}. To use them as features, "
            "list them in data.features."
        )
    if empty:
        warn(f"Left out as empty: {listed(empty, most=20)}.")
    X = pd.DataFrame(features).drop(columns=[*identifiers, *empty])
    if X.empty:
        raise InputError(f"{first.path} has no column left to learn from. Set data.features.")
    for name, values in X.select_dtypes("str").items():
        warn_of_similar_spellings(f"column {name!r}", values.dropna().unique())
        X[name] = values.astype("category")  # or the estimator would infer its type again
    return X, [*keys, *identifiers], {column: readings[column].notation for column in X}

"""Pivot long-format tables and chart exports to one column per metric."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from mixmix.logs.log_options import Layout, match_pattern
from mixmix.logs.parsing.column_names import METRIC_ROLES, Role, role_of, words
from mixmix.logs.parsing.joining import LogFile
from mixmix.logs.parsing.limits import check_shape
from mixmix.logs.parsing.scales import names_a_scale
from mixmix.logs.parsing.weight_columns import (
    group_ids,
    marked_weights,
    numeric_columns,
    text_columns,
    varies_within,
)
from mixmix.report.fit_page import shorten_names
from mixmix.runs.fit_file import Account

_NAMES_METRICS = re.compile(
    r"(eval |val )?(metric|task|benchmark|variable|key|domain|dataset|source)( name)?"
)
_HOLDS_ANY_METRIC = re.compile(r"(metric )?(value|result|score)|weight|ratio|share|column \d+")
_CHECKPOINT_ROLES = (Role.SIZE, Role.TOKENS, Role.STEPS, Role.SEED)


def pivot_long_table(log: LogFile, key: str | None, layout: Layout, account: Account) -> LogFile:
    """Pivot a long table, with one row per metric, to one row per checkpoint.

    A table that is not in long format is returned as the same object.
    """
    frame, weights = log.frame, marked_weights(log.frame)
    labels = [name for name in text_columns(frame) if name != key and not layout.ignores(name)]
    anchor = [name for name in frame if role_of(name) in _CHECKPOINT_ROLES and name not in weights]
    anchor += [*weights, *(name for name in labels if names_a_scale(frame[name]))]
    anchor += [
        name for name in (layout.size_column, layout.length_column) if name and name in frame
    ]
    anchor += [key] if key and not frame[key].is_unique else []
    groups = group_ids(frame[anchor])
    if not anchor or groups.duplicated(keep=False).mean() < 0.5:
        return log
    values = [
        name for name in numeric_columns(frame) if name not in anchor and not layout.ignores(name)
    ]
    values = [name for name in values if role_of(name) in METRIC_ROLES]
    values = [name for name in values if varies_within(frame[name], groups)]
    labels = [name for name in labels if _tells_rows_apart(frame[name], groups)]
    headings = [name for name in labels if _names_metrics(frame[name], values, layout)]
    if not (headings and values):
        return log

    account.use("names in a long table", *headings)
    heading = _joined_labels(frame[headings])
    repeat = heading.groupby([groups.to_numpy(), heading.to_numpy()]).cumcount()
    row = group_ids(pd.DataFrame({"group": groups, "repeat": repeat})).to_numpy()
    check_shape(log.path, row.max() + 1, heading.nunique() * len(values))
    wide = frame[values].set_index([row, heading.to_numpy()]).unstack()
    is_bare = len(values) == 1 and _HOLDS_ANY_METRIC.fullmatch(words(values[0]))
    wide.columns = [label if is_bare else f"{label}/{value}" for value, label in wide.columns]
    rest = frame.drop(columns=[*values, *headings, *wide.columns], errors="ignore")
    wide = pd.concat([rest.groupby(row).first(), wide.dropna(axis=1, how="all")], axis=1)
    return log._replace(frame=wide.set_axis(frame.index[~pd.Index(row).duplicated()]))


def _tells_rows_apart(column: pd.Series, groups: pd.Series) -> bool:
    """Return True if the column varies within a checkpoint and repeats across checkpoints."""
    is_open = role_of(str(column.name)) in METRIC_ROLES
    return is_open and 2 * column.nunique() <= len(column) and varies_within(column, groups)


def _names_metrics(column: pd.Series, values: Sequence[str], layout: Layout) -> bool:
    """Return True if this text column holds the metric names of a long table."""
    name = str(column.name)
    if layout.metric_column:
        return bool(match_pattern(layout.metric_column, [name]))
    has_metric_words = any(
        role_of(one) in (Role.LOWER, Role.HIGHER) for one in column.dropna().unique()
    )
    return len(values) == 1 or has_metric_words or bool(_NAMES_METRICS.fullmatch(words(name)))


def _joined_labels(labels: pd.DataFrame) -> pd.Series:
    """Join each row's labels with "/" to form a metric name, shortening file paths."""
    first, *others = (labels[name].fillna("") for name in labels)
    joined = first.str.cat(others, sep="/") if others else first
    distinct = list(joined.unique())
    if all(label.startswith("/") for label in distinct):  # the paths of validation sets
        return joined.map(dict(zip(distinct, shorten_names(distinct), strict=True)))
    return joined


def from_chart(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert a W&B chart export to one row per run and x value. Other tables pass through.

    Such an export has a column for the x axis, and one named `RUN - METRIC` for each line.
    """
    lines = [name for name in frame if " - " in name]
    axes = [name for name in frame if name not in lines]
    if len(lines) <= len(axes) or not axes or Role.ID in map(role_of, axes):
        return frame
    lines = [name for name in lines if not name.endswith(("__MIN", "__MAX"))]
    parts = pd.MultiIndex.from_tuples(
        [name.rsplit(" - ", 1) for name in lines], names=["run", None]
    )
    chart = frame.set_index(axes)[lines].set_axis(parts, axis="columns")
    return chart.stack("run").dropna(how="all").reset_index()

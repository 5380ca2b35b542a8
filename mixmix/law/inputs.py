"""Arrays and data frames of runs, checked and put in a known order."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixmix.errors import InputError, suggest
from mixmix.law.arrays import Array
from mixmix.mixture import Mixture
from mixmix.mixture.mixture import in_order

UNEQUAL_SUMS = 0.06
"""Rounding explains no more than this of the difference between two runs' sums of weights."""


class Columns(NamedTuple):
    values: Array
    names: list[str] | None
    runs: list[str]


def columns_of(table: Any, what: str, names: Sequence[str] | None = None) -> Columns:
    """A table of numbers. Given `names`, those columns in that order, and one row may be flat."""
    if isinstance(table, Mixture):
        table = table.as_dict()
    if names is not None and hasattr(table, "to_dict") and np.ndim(table) == 1:
        table = table.to_dict() if set(map(str, table.index)) & set(names) else table
    found, runs = getattr(table, "columns", None), getattr(table, "index", None)
    try:
        if isinstance(table, Mapping):
            found, table = list(table), np.column_stack(list(table.values()))
        elif hasattr(table, "iloc"):
            found = [table.name] if getattr(table, "name", None) and table.ndim == 1 else found
            table = table.to_numpy(dtype=float, na_value=np.nan)
        values = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be a table of numbers only: {error}.") from error
    if values.ndim == 1:
        values = values[None] if names is not None and len(names) > 1 else values[:, None]
    if values.ndim != 2 or not values.size:
        raise InputError(f"The {what} must have a row for each run, but have shape {values.shape}.")
    labels = [str(run) for run in (range(len(values)) if runs is None or callable(runs) else runs)]
    given = None if found is None else [str(name) for name in found]
    if given and len(set(given)) < len(given):
        raise InputError(f"The {what} have two columns {Counter(given).most_common(1)[0][0]!r}.")
    if names is not None:
        values, given = _in_order(values, given, names, what), list(names)
    return Columns(values, given, labels)


def _in_order(values: Array, given: list[str] | None, names: Sequence[str], what: str) -> Array:
    numbered = [str(position) for position in range(len(names))]
    if given is None or (set(given) != set(names) and numbered in (given, list(names))):
        if values.shape[1] != len(names):
            raise InputError(f"The {what} have {values.shape[1]} columns, not {len(names)}.")
        return values
    for name in given:
        if name not in names:
            raise InputError(f"The {what} have an unknown column {name!r}. {suggest(name, names)}")
    for name in names:
        if name not in given:
            raise InputError(f"The {what} lack the column {name!r}.")
    return values[:, [given.index(name) for name in names]]


def shares_of(weights: Columns) -> Array:
    """Each row scaled to sum to 1."""
    is_valid = np.isfinite(weights.values) & (weights.values >= 0)
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        domain = weights.names[column] if weights.names else str(column)
        raise InputError(
            f"Run {weights.runs[row]} gives {domain!r} the weight {weights.values[row, column]}; "
            "it must be 0 or more."
        )
    sums = weights.values.sum(axis=1, keepdims=True)
    if not sums.all():
        raise InputError(f"Every weight of run {weights.runs[sums.argmin()]} is 0.")
    return weights.values / sums


def shares_of_runs(weights: Columns) -> Array:
    """As `shares_of`, for runs that were trained: their weights must have one sum."""
    shares, sums = shares_of(weights), weights.values.sum(axis=1)
    sums = (
        np.where(abs(sums / 100 - 1) < UNEQUAL_SUMS, sums / 100, sums) if sums.min() < 2 else sums
    )
    usual = np.median(sums)
    if (is_unusual := abs(sums / usual - 1) > UNEQUAL_SUMS).any():
        row = is_unusual.argmax()
        raise InputError(
            f"The weights of run {weights.runs[row]} sum to {sums[row]:g}, and most runs' to "
            f"{usual:g}. Is a domain missing? If not, divide each run's weights by their sum."
        )
    return shares


def paired(weights: Columns, losses: Columns) -> tuple[Array, Array]:
    """The shares and the losses of the same runs. A loss that is not finite becomes NaN."""
    if len(weights.runs) != len(losses.runs):
        raise InputError(
            f"There are weights for {len(weights.runs)} runs, and losses for {len(losses.runs)}."
        )
    _check_order(weights.runs, losses.runs, "losses")
    return shares_of_runs(weights), np.where(np.isfinite(losses.values), losses.values, np.nan)


def by_row(given: Any, what: str, rows: Columns, kind: type) -> Array:
    """(rows,) from a value for each row of a table, or from one for all."""
    try:
        if hasattr(given, "iloc") and kind is float:
            given = given.astype(float)
        values: Array = np.asarray(given, dtype=kind)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers, such as 4.1e8: {error}.") from error
    if values.shape not in ((), (len(rows.runs),)):
        raise InputError(
            f"The {what} need one value for each of {len(rows.runs)} rows, but have shape "
            f"{values.shape}."
        )
    if hasattr(given, "iloc"):
        _check_order(rows.runs, [str(label) for label in given.index], what)
    return np.broadcast_to(values, len(rows.runs))


def _check_order(of_weights: list[str], of_other: list[str], what: str) -> None:
    if set(of_weights) == set(of_other) and of_weights != of_other:
        raise InputError(
            f"The weights and the {what} list the same runs in different orders. "
            f"Put them in one order, as with {what}.loc[weights.index]."
        )


def token_counts(tokens: Any, domains: Sequence[str]) -> Array | None:
    """A domain that is left out has endless data."""
    if tokens is None:
        return None
    counts = in_order(as_mapping(tokens), domains, "tokens", default=np.inf)
    if not (has_tokens := counts > 0).all():
        domain = int(has_tokens.argmin())
        raise InputError(f"{domains[domain]!r} has {counts[domain]:g} tokens; it needs some.")
    return counts


def by_metric(given: Mapping[str, float], metrics: Sequence[str], default: float) -> Array:
    """(metrics,) from values for some of them by name."""
    for name in map(str, given):
        if name not in metrics:
            raise InputError(f"There is no metric {name!r}. {suggest(name, metrics)}")
    return in_order(given, metrics, "metrics", default)


def as_mapping(values: Any) -> Any:
    """A pandas Series by its labels, and anything else as it is."""
    return values.to_dict() if hasattr(values, "to_dict") else values


def own_domains(domains: Sequence[str], metrics: Sequence[str]) -> Array:
    """(metrics, domains): 1 where the names say that the metric is measured on the domain.

    So "val/arxiv_loss" goes with "train_arxiv", once the words that all domains share are dropped.
    """
    words = [_words(domain) for domain in domains]
    common = set.intersection(*words)
    own = np.zeros((len(metrics), len(domains)))
    for row, metric in zip(own, metrics, strict=True):
        sizes = np.array([len(w - common) * (w - common <= _words(metric)) for w in words])
        if metric in domains:
            row[domains.index(metric)] = 1
        elif sizes.any() and (sizes == sizes.max()).sum() == 1:
            row[sizes.argmax()] = 1
    return own


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold()))

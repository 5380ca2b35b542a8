"""Validate arrays and data frames of runs, and put their columns in a known order."""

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
"""Largest relative difference between runs' sums of weights that rounding can explain."""


class Columns(NamedTuple):
    """Numeric table with its column names, if it has any, and a label for each row."""

    values: Array
    names: list[str] | None
    runs: list[str]


def columns_of(table: Any, what: str, names: Sequence[str] | None = None) -> Columns:
    """Convert an array, data frame, mapping or `Mixture` to a numeric table.

    With `names`, the columns are checked against them and put in that order, and a 1-D input is one
    row. `what` names the table in error messages.
    """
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
    if runs is None or callable(runs):  # a list's `index` is a method
        runs = range(len(values))
    labels = [str(run) for run in runs]
    given = None if found is None else [str(name) for name in found]
    if given and len(set(given)) < len(given):
        raise InputError(
            f"The {what} have two columns named {Counter(given).most_common(1)[0][0]!r}. Rename or "
            "remove one."
        )
    if names is not None:
        values, given = _in_order(values, given, names, what), list(names)
    return Columns(values, given, labels)


def _in_order(values: Array, given: list[str] | None, names: Sequence[str], what: str) -> Array:
    """Reorder columns to match `names`. Unnamed or numbered columns are matched by position."""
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
    """Check that the weights are finite and non-negative, and scale each row to sum to 1."""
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
    """Scale each run's weights to sum to 1, refusing a run whose total differs from the others'.

    A different total suggests a missing domain. Fractions and percentages may be mixed.
    """
    shares, sums = shares_of(weights), weights.values.sum(axis=1)
    if sums.min() < 2:  # some rows are fractions, so rescale any that are percentages
        sums = np.where(abs(sums / 100 - 1) < UNEQUAL_SUMS, sums / 100, sums)
    usual = np.median(sums)
    if (is_unusual := abs(sums / usual - 1) > UNEQUAL_SUMS).any():
        row = is_unusual.argmax()
        raise InputError(
            f"The weights of run {weights.runs[row]} sum to {sums[row]:g}, but most runs' weights "
            f"sum to {usual:g}. Is a domain missing? If not, divide each run's weights by their "
            "sum."
        )
    return shares


def align_runs(weights: Columns, losses: Columns) -> tuple[Array, Array]:
    """Check that both tables list the same runs, and return normalised weights and losses.

    Non-finite losses become NaN.
    """
    if len(weights.runs) != len(losses.runs):
        raise InputError(
            f"There are weights for {len(weights.runs)} runs, and losses for {len(losses.runs)}."
        )
    _check_order(weights.runs, losses.runs, "losses")
    return shares_of_runs(weights), np.where(np.isfinite(losses.values), losses.values, np.nan)


def by_row(given: Any, what: str, rows: Columns, kind: type) -> Array:
    """Convert a scalar, or one value per row of the table `rows`, to a (rows,) array."""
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


def check_reach(name: str, value: float, of_runs: Any, example: str) -> None:
    """Refuse a size or length so far from those of the runs that one of them must lack its unit."""
    least, most = of_runs.min(), of_runs.max()
    if value < least / 1000 or value > 1e6 * most:
        raise InputError(
            f"{name} is {value:g}, too far from the runs' {least:.3g} to {most:.3g}. Is a unit "
            f"missing? Give both as full counts, such as {example}."
        )


def token_counts(tokens: Any, domains: Sequence[str]) -> Array | None:
    """Return the (domains,) token counts. A domain that is not listed gets infinity."""
    if tokens is None:
        return None
    counts = in_order(as_mapping(tokens), domains, "tokens", default=np.inf)
    if not (has_tokens := counts > 0).all():
        domain = int(has_tokens.argmin())
        raise InputError(
            f"{domains[domain]!r} has {counts[domain]:g} tokens; it needs more than 0."
        )
    return counts


def by_metric(given: Mapping[str, float], metrics: Sequence[str], default: float) -> Array:
    """Convert values keyed by metric name to a (metrics,) array, using `default` for the rest."""
    for name in map(str, given):
        if name not in metrics:
            raise InputError(f"There is no metric {name!r}. {suggest(name, metrics)}")
    return in_order(given, metrics, "metrics", default)


def as_mapping(values: Any) -> Any:
    """Convert a pandas Series to a dict, and return anything else unchanged."""
    return values.to_dict() if hasattr(values, "to_dict") else values


def match_domains(domains: Sequence[str], metrics: Sequence[str]) -> Array:
    """Match metrics to domains by name. Return (metrics, domains), with 1 for each match.

    Words that all domains share are ignored, so "val/arxiv_loss" matches "train_arxiv".
    """
    words = [_words(domain) for domain in domains]
    common = set.intersection(*words)
    distinctive = [one - common for one in words]
    matches = np.zeros((len(metrics), len(domains)))
    for row, metric in zip(matches, metrics, strict=True):
        metric_words = _words(metric)
        sizes = np.array([len(one) if one <= metric_words else 0 for one in distinctive])
        if metric in domains:
            row[domains.index(metric)] = 1
        elif sizes.any() and (sizes == sizes.max()).sum() == 1:
            row[sizes.argmax()] = 1
    return matches


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold()))

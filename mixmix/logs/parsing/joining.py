"""Which column names the runs, and how a table of mixtures meets a table of metrics."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.logs.parsing.column_names import Role, role_of
from mixmix.logs.parsing.weight_columns import (
    groups_of,
    marked_weights,
    results_in,
    texts,
    varies_within,
)
from mixmix.readers.tables.cells import per_value
from mixmix.readers.tables.expected import folded
from mixmix.runs.fit_file import Account


class LogFile(NamedTuple):
    path: Path
    frame: pd.DataFrame
    higher_is_better: Mapping[str, bool] = {}
    """For the columns of which the file says it."""


def named_column(log: LogFile, name: str) -> str:
    """The column of that name, in whichever letter case, or at that position from 1."""
    columns = list(log.frame)
    if found := [column for column in columns if folded(column) == folded(name)]:
        return name if name in found else found[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"{log.path} has no column {name!r}. {suggest(name, columns)}")


def run_column(log: LogFile, given: str | None) -> str | None:
    """The likeliest of the columns whose every value goes with one mixture."""
    if given:
        return named_column(log, given)
    weights = log.frame[marked_weights(log.frame)].dropna(how="all")
    mixtures = groups_of(weights).reindex(log.frame.index)
    fitting = [name for name in _keys(log.frame) if not varies_within(mixtures, log.frame[name])]
    return next((name for name in fitting if weights.size or role_of(name) is Role.ID), None)


def _keys(frame: pd.DataFrame) -> list[str]:
    """The columns that may name the runs, the likeliest first."""
    found = [name for name in texts(frame) if role_of(name) in (Role.ID, Role.UNKNOWN, Role.CONFIG)]
    found = [name for name in found if frame[name].nunique() > 1 or len(frame) == 1]
    found = [name for name in found if frame[name].notna().all()]
    return sorted(found, key=lambda name: (*_rank(frame, name), -frame[name].nunique()))


def _rank(frame: pd.DataFrame, name: str) -> tuple[bool, bool]:
    return counts_rows(frame[name]), role_of(name) is not Role.ID


def counts_rows(column: pd.Series) -> bool:
    """Numbers that all differ may name the runs, or may only count the rows."""
    return bool(column.is_unique and column.astype("str").str.isdecimal().all())


def paired(mixtures: LogFile, metrics: LogFile, given: str | None) -> tuple[str, str, pd.Series]:
    """A column of each table, and for each row of metrics, its run's name in the first."""
    if given:
        key = named_column(mixtures, given)
        others = [name for name in metrics.frame if folded(name) == folded(key)]
        pairs = list(
            _pairs(mixtures.frame, [key], metrics.frame[others] if others else metrics.frame)
        )
    else:
        pairs = list(_pairs(mixtures.frame, _keys(mixtures.frame), metrics.frame))
    if not pairs:
        raise InputError(
            f"{mixtures.path} and {metrics.path} share no column that names the runs. Give both "
            "one, such as `run`, with the same names in it, or name it with --id."
        )

    weights = groups_of(mixtures.frame[marked_weights(mixtures.frame)])

    def rank(pair: tuple[str, str, pd.Series]) -> tuple[bool, ...]:
        key, other, _ = pair
        column, is_unnamed = mixtures.frame[key], key.casefold().startswith(("column_", "unnamed"))
        return varies_within(weights, column), counts_rows(column), is_unnamed, key != other

    def rows(pair: tuple[str, str, pd.Series]) -> pd.Series:
        return pair[2].map(weights.groupby(mixtures.frame[pair[0]].to_numpy()).first())

    best, *rivals = sorted(pairs, key=lambda pair: (rank(pair), -pair[2].count()))
    for rival in rivals:
        if rank(rival) == rank(best) and (rows(rival) - rows(best)).abs().max() > 0:
            raise InputError(
                f"{best[0]!r} and {rival[0]!r} pair the runs differently. Choose one with --id."
            )
    return best


def _pairs(
    mixtures: pd.DataFrame, keys: list[str], metrics: pd.DataFrame
) -> Iterator[tuple[str, str, pd.Series]]:
    """Under different headings, a run's name may also be part of a path or of a model's name."""
    for key in keys:
        names = mixtures[key].dropna().astype("str")
        are_numbers = names.str.isdecimal().all()
        for other in texts(metrics):
            found = metrics[other].where(metrics[other].isin(names))
            if folded(key) != folded(other):
                if are_numbers and not _are_both_runs(key, other):
                    continue
                if found.isna().all() and not are_numbers:
                    found = _names_within(metrics[other], names)
                if 2 * found.nunique() < min(names.nunique(), metrics[other].nunique()):
                    continue
            if found.notna().any():
                yield key, other, found


def _names_within(column: pd.Series, names: pd.Series) -> pd.Series:
    any_name = "|".join(map(re.escape, sorted(set(names), key=len, reverse=True)))
    return per_value(
        column, lambda text: text.str.extract(rf"(?<![^\W_])({any_name})(?![^\W_])")[0]
    )


def _are_both_runs(key: str, other: str) -> bool:
    return all("run" in name.casefold() for name in (key, other))


def joined(mixtures: LogFile, metrics: LogFile, key: str, account: Account) -> pd.DataFrame:
    """Each row of metrics, with its run's weights and settings. `key` is a column of both."""
    first, second = mixtures.frame, metrics.frame
    weights = marked_weights(first)
    results = [name for name in results_in(first) if name not in weights]
    account.leave_out(f"not a weight, though in {mixtures.path.name}", *results)
    first = first.drop(columns=results)

    on = [key]
    if not first[key].is_unique:  # as when each size has its own row, or its own mixtures
        shared = [name for name in first if name in second]
        on += [name for name in shared if role_of(name) in (Role.SIZE, Role.TOKENS, Role.SEED)]
    runs = groups_of(first[on])
    if (is_double := groups_of(first[weights]).groupby(runs).transform("nunique") > 1).any():
        run = first[key][is_double].iloc[0]
        raise InputError(f"{mixtures.path} has two mixtures for {key} {run!r}. Keep one.")
    unsure = [name for name in first if name not in weights and varies_within(first[name], runs)]
    account.leave_out(f"has several values for one run in {mixtures.path.name}", *unsure)
    first = first.drop(columns=unsure).drop_duplicates(on)

    if (is_idle := ~first[key].isin(second[key])).any():
        warn(f"Left out, having no metrics: run {listed(first[key], is_idle)}.")
    second = second.drop(columns=marked_weights(second))
    repeated = [name for name in first if name in second and name not in on]
    # A run's own length in the first table is kept beside its checkpoints' in the second.
    planned = [name for name in repeated if role_of(name) in (Role.TOKENS, Role.STEPS)]
    first = first.rename(columns={name: f"{mixtures.path.stem}/{name}" for name in planned})
    first = first.drop(columns=[name for name in first if name in second and name not in on])
    return first.merge(second, on=on, how="right").dropna(subset=weights, how="all")

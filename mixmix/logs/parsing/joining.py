"""Find the column of run names, and join a table of mixtures to a table of metrics on it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.logs.parsing.column_names import Role, role_of
from mixmix.logs.parsing.weight_columns import (
    group_ids,
    marked_weights,
    result_columns,
    text_columns,
    varies_within,
)
from mixmix.readers.tables.cells import per_value
from mixmix.readers.tables.expected import normalise_column_name
from mixmix.runs.fit_file import Account


class LogFile(NamedTuple):
    path: Path
    frame: pd.DataFrame
    higher_is_better: Mapping[str, bool] = {}
    """Direction of each metric column, if the file states it."""


def named_column(log: LogFile, name: str) -> str:
    """Find a column by its name, ignoring letter case, or else by its 1-based position."""
    columns = list(log.frame)
    if found := _columns_named(name, log.frame):
        return name if name in found else found[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"{log.path} has no column {name!r}. {suggest(name, columns)}")


def _columns_named(name: str, frame: pd.DataFrame) -> list[str]:
    return [one for one in frame if normalise_column_name(one) == normalise_column_name(name)]


def run_column(log: LogFile, given: str | None) -> str | None:
    """Return the column of run names: `given`, or else the best candidate, or None.

    A column is a candidate only if each of its values occurs with a single mixture.
    """
    if given:
        return named_column(log, given)
    weights = log.frame[marked_weights(log.frame)].dropna(how="all")
    mixtures = group_ids(weights).reindex(log.frame.index)
    candidates = [name for name in _keys(log.frame) if not varies_within(mixtures, log.frame[name])]
    return next((name for name in candidates if weights.size or role_of(name) is Role.ID), None)


def _keys(frame: pd.DataFrame) -> list[str]:
    """List the columns that may hold run names, the most likely first."""
    roles = (Role.ID, Role.UNKNOWN, Role.CONFIG)
    found = [name for name in text_columns(frame) if role_of(name) in roles]
    found = [name for name in found if frame[name].nunique() > 1 or len(frame) == 1]
    found = [name for name in found if frame[name].notna().all()]
    return sorted(found, key=lambda name: (*_rank(frame, name), -frame[name].nunique()))


def _rank(frame: pd.DataFrame, name: str) -> tuple[bool, bool]:
    return is_row_counter(frame[name]), role_of(name) is not Role.ID


def is_row_counter(column: pd.Series) -> bool:
    """Return True if the column holds unique integers, and so may be just a row counter."""
    return bool(column.is_unique and column.astype("str").str.isdecimal().all())


def find_join_columns(
    mixtures: LogFile, metrics: LogFile, given: str | None
) -> tuple[str, str, pd.Series]:
    """Find the column of each table on which to join mixtures and metrics.

    Returns:
        The column in `mixtures`, the column in `metrics`, and for each row of metrics, the name of
        its run in `mixtures`.

    Raises:
        InputError: if no columns match, or two equally good pairs match the runs differently.
    """
    if given:
        key = named_column(mixtures, given)
        others = _columns_named(key, metrics.frame) or list(metrics.frame)
        pairs = list(_candidate_joins(mixtures.frame, [key], metrics.frame[others]))
    else:
        pairs = list(_candidate_joins(mixtures.frame, _keys(mixtures.frame), metrics.frame))
    if not pairs:
        raise InputError(
            f"{mixtures.path} and {metrics.path} share no column that names the runs. Add a column "
            "such as `run` to both tables, with the same run names in each, or choose the column "
            "with --id."
        )

    weights = group_ids(mixtures.frame[marked_weights(mixtures.frame)])

    def rank(pair: tuple[str, str, pd.Series]) -> tuple[bool, ...]:
        key, other, _ = pair
        column, is_unnamed = mixtures.frame[key], key.casefold().startswith(("column_", "unnamed"))
        return varies_within(weights, column), is_row_counter(column), is_unnamed, key != other

    def rows(pair: tuple[str, str, pd.Series]) -> pd.Series:
        return pair[2].map(weights.groupby(mixtures.frame[pair[0]].to_numpy()).first())

    best, *rivals = sorted(pairs, key=lambda pair: (rank(pair), -pair[2].count()))
    for rival in rivals:
        if rank(rival) == rank(best) and (rows(rival) - rows(best)).abs().max() > 0:
            raise InputError(
                f"The columns {best[0]!r} and {rival[0]!r} pair the runs differently with the rows "
                "of metrics. Choose one with --id."
            )
    ours, theirs = _run_numbers(mixtures.frame[best[0]]), _run_numbers(metrics.frame[best[1]])
    is_shifted = any(theirs == {number + step for number in ours} for step in (-1, 1))
    if is_shifted and best[2].isna().any():
        raise InputError(
            f"{mixtures.path} numbers its runs from {min(ours)} and {metrics.path} from "
            f"{min(theirs)}, so each run would get its neighbour's metrics. Number them alike, or "
            "choose another column with --id. If they are right, delete the unmatched rows."
        )
    return best


def _run_numbers(names: pd.Series) -> set[int]:
    """Return the numbers with which run names end, such as 7 for `run-007`."""
    endings = names.drop_duplicates().astype("str").str.extract(r"(\d{1,9})$")[0]
    return set(map(int, endings.dropna()))


def _candidate_joins(
    mixtures: pd.DataFrame, keys: list[str], metrics: pd.DataFrame
) -> Iterator[tuple[str, str, pd.Series]]:
    """Yield each candidate join: (mixtures column, metrics column, run name of each metrics row).

    If the headings differ, a run's name may also be found inside a path or a model's name.
    """
    for key in keys:
        names = mixtures[key].dropna().astype("str")
        are_numbers = names.str.isdecimal().all()
        for other in text_columns(metrics):
            found = metrics[other].where(metrics[other].isin(names))
            if normalise_column_name(key) != normalise_column_name(other):
                if are_numbers and not ("run" in key.casefold() and "run" in other.casefold()):
                    continue
                if found.isna().all() and not are_numbers:
                    found = _names_within(metrics[other], names)
                if 2 * found.nunique() < min(names.nunique(), metrics[other].nunique()):
                    continue
            if found.notna().any():
                yield key, other, found


def _names_within(column: pd.Series, names: pd.Series) -> pd.Series:
    """Find which of `names` each cell contains as a whole word, preferring longer names."""
    any_name = "|".join(map(re.escape, sorted(set(names), key=len, reverse=True)))
    return per_value(
        column, lambda text: text.str.extract(rf"(?<![^\W_])({any_name})(?![^\W_])")[0]
    )


def join_tables(mixtures: LogFile, metrics: LogFile, key: str, account: Account) -> LogFile:
    """Add each run's weights and settings to its rows of metrics, joining on the column `key`."""
    first, second = mixtures.frame, metrics.frame
    weights = marked_weights(first)
    results = [name for name in result_columns(first) if name not in weights]
    account.leave_out(f"not a weight, though in {mixtures.path.name}", *results)
    first = first.drop(columns=results)

    on = [key]
    if not first[key].is_unique:  # as when each size has its own row, or its own mixtures
        shared = [name for name in first if name in second]
        on += [name for name in shared if role_of(name) in (Role.SIZE, Role.TOKENS, Role.SEED)]
    runs = group_ids(first[on])
    if (is_double := group_ids(first[weights]).groupby(runs).transform("nunique") > 1).any():
        run = first[key][is_double].iloc[0]
        raise InputError(f"{mixtures.path} has two mixtures for {key} {run!r}. Keep one.")
    ambiguous = [name for name in first if name not in weights and varies_within(first[name], runs)]
    account.leave_out(f"has several values for one run in {mixtures.path.name}", *ambiguous)
    first = first.drop(columns=ambiguous).drop_duplicates(on)

    if (is_idle := ~first[key].isin(second[key])).any():
        warn(
            f"These runs were left out because they have no metrics: {listed(first[key], is_idle)}."
        )
    second = second.drop(columns=marked_weights(second))
    repeated = [name for name in first if name in second and name not in on]
    # A run's own length in the first table is kept beside its checkpoints' in the second.
    planned = [name for name in repeated if role_of(name) in (Role.TOKENS, Role.STEPS)]
    first = first.rename(columns={name: f"{mixtures.path.stem}/{name}" for name in planned})
    first = first.drop(columns=[name for name in first if name in second and name not in on])
    joined = first.merge(second, on=on, how="right").dropna(subset=weights, how="all")
    return metrics._replace(frame=joined)

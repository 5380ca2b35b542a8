"""One log, or a table of mixtures and one of metrics, as a row for each checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.law.inputs import Columns, shares_of_runs
from mixmix.run_tables import scales
from mixmix.run_tables.cells import counts
from mixmix.run_tables.columns import (
    domain_of,
    groups_of,
    marked_weights,
    marking,
    numbers,
    with_weights,
)
from mixmix.run_tables.harness import read_results
from mixmix.run_tables.joining import Log, counts_rows, joined, named_column, paired, run_column
from mixmix.run_tables.layout import Layout, as_flags, matching
from mixmix.run_tables.limits import check_runs
from mixmix.run_tables.names import METRIC_ROLES, Role, is_on_training_data, role_of
from mixmix.run_tables.opening import open_log
from mixmix.run_tables.reshaping import from_chart, widened
from mixmix.run_tables.runs import Runs, gathered
from mixmix.runs.fit import Account


def read_runs(
    paths: Sequence[Path],
    layout: Layout,
    account: Account | None = None,
    more: Sequence[Sequence[Path]] = (),
) -> Runs:
    """The runs of `paths` and of each of `more`. What was made of each column goes to `account`.

    Raises:
        InputError: if a table is unreadable or too large, or leaves its weights in doubt.
    """
    account, batches = account or Account(), [paths, *more]
    for batch in batches:
        if len(batch) > 2:
            raise InputError(
                f"Runs come in one table or two, not {len(batch)}. For more, use --add."
            )
    with as_flags():
        parts = [_read_batch(batch, layout, account) for batch in batches]
    runs = gathered(parts, [batch[0] for batch in batches], account)
    check_runs(paths[-1], runs.scale["run"].nunique())
    return runs


def _read_batch(paths: Sequence[Path], layout: Layout, account: Account) -> Runs:
    logs = []
    higher_is_better: dict[str, bool] = {}
    for path in paths:
        if path.is_dir():
            frame, higher_is_better = read_results(path, account)
        else:
            frame = open_log(path, layout)
        logs.append(Log(path, frame))
    headings = [name for log in logs for name in log.frame]
    first = _with_mixtures(logs[0], layout, account, is_alone=len(logs) == 1)
    if len(logs) == 1:
        key = run_column(first, layout.id)
        frame = widened(_filled(first, key), key, layout, account, first.path)
    else:
        frame, key = _join(first, logs[1], layout, account)
    headings += list(frame)
    matching(layout.ignore, headings, "--ignore")
    if layout.metric_column:
        matching([layout.metric_column], headings, "--metric-column")
    log = _where(Log(paths[-1], frame), layout.where, account)
    runs = _as_runs(log, key, layout, account)
    try:
        given = Columns(runs.weights.to_numpy(), list(runs.weights), list(runs.weights.index))
        runs.weights[:] = shares_of_runs(given)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from error
    runs.higher_is_better.update(higher_is_better)
    return runs


def _with_mixtures(log: Log, layout: Layout, account: Account, is_alone: bool) -> Log:
    path, frame = log
    try:
        return Log(path, with_weights(frame, layout.domains, str(path)))
    except InputError:
        wide = widened(frame, run_column(log, layout.id), layout, account, path)
        if wide is not frame:  # it had a row for each run and domain
            return _with_mixtures(Log(path, wide), layout, account, is_alone)
        amounts = [name for name in numbers(frame) if role_of(name) is Role.UNKNOWN]
        sums = frame[amounts].sum(axis=1)
        is_uneven = sums.max() > 1.06 * sums.min() and sums.median() > 1.06
        if is_alone or layout.domains or not amounts or is_uneven:
            raise
        return Log(path, marking(frame, amounts))  # such as the tokens of each domain


def _filled(log: Log, key: str | None) -> pd.DataFrame:
    """A history may give a run's weights on one of its rows, and an export may hold other runs."""
    frame, weights = log.frame, marked_weights(log.frame)
    if key and (is_blank := frame[weights].isna().all(axis=1)).any():
        frame = frame.copy()
        frame.loc[is_blank, weights] = frame.groupby(key)[weights].transform("first")
    if (is_blank := frame[weights].isna().all(axis=1)).any():
        warn(f"Left out, having no mixture: run {listed(_names(frame, key)[is_blank].unique())}.")
    return frame[~is_blank]


def _join(
    mixtures: Log, metrics: Log, layout: Layout, account: Account
) -> tuple[pd.DataFrame, str]:
    metrics = Log(metrics.path, from_chart(metrics.frame))
    key, other, names = paired(mixtures, metrics, layout.id)
    mixtures = Log(mixtures.path, _filled(mixtures, key))
    if (is_stray := ~names.isin(mixtures.frame[key])).any():
        strays = metrics.frame[other][is_stray].fillna("without a name").unique()
        warn(f"Left out, having no mixture: run {listed(strays)}.")
    frame = metrics.frame.assign(**{key: names})[~is_stray]
    frame = widened(frame, key, layout, account, metrics.path)
    return joined(mixtures, Log(metrics.path, frame), key, account), key


def _where(log: Log, conditions: Sequence[str], account: Account) -> Log:
    """Only the rows that have, in each column that is named, one of the values given for it."""
    wanted: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}.")
        wanted.setdefault(named_column(log, name), []).append(value)
    frame = log.frame
    for name, values in wanted.items():
        column, typed = frame[name], pd.Series(values, dtype="str")
        is_kept = column.isin(counts(typed).dropna() if column.dtype == float else typed)
        if not is_kept.any():
            known = map(str, column.dropna().unique())
            raise InputError(f"--where: no {name} is {values[0]!r}. {suggest(values[0], known)}")
        frame = frame[is_kept]
        account.use("--where", name)
    return Log(log.path, frame)


def _names(frame: pd.DataFrame, key: str | None) -> pd.Series:
    lines = pd.Series("on line " + frame.index.astype(str), frame.index)
    return frame[key].astype("str").fillna(lines) if key else lines


def _as_runs(log: Log, key: str | None, layout: Layout, account: Account) -> Runs:
    frame, names = log.frame, _names(log.frame, key)
    has_names = key is not None and not counts_rows(frame[key])
    size_column, length_column = (
        name and named_column(log, name) for name in (layout.size_column, layout.length_column)
    )
    if key:
        account.use("run", key)
    ignored = [name for name in frame if layout.ignores(name)]
    account.leave_out("by --ignore", *ignored)
    frame = frame.drop(columns=ignored)
    weights = frame[marked_weights(frame)].fillna(0).rename(columns=domain_of)
    frame = frame.drop(columns=marked_weights(frame))
    account.use("weights", *weights)

    seeds = [name for name in frame if role_of(name) is Role.SEED]
    scale = pd.DataFrame(
        {
            "name": scales.without_steps(names) if has_names else "",
            "seed": groups_of(frame[seeds]),
            "size": scales.sizes_of(frame, size_column, account),
        }
    )
    runs = groups_of(pd.concat([scale, weights], axis=1))
    is_kept = scales.are_finished(frame, runs, names, account)

    results = [name for name in numbers(frame) if role_of(name) in METRIC_ROLES]
    held_out = [name for name in results if not is_on_training_data(name)] or results
    is_kept &= frame[held_out].notna().any(axis=1) | ~runs.duplicated(keep=False)
    if not (results and is_kept.any()):
        raise InputError(
            f"{log.path} has no metrics. Add a column for each, or name a second table with them."
        )
    frame, scale, runs = frame[is_kept], scale[is_kept], runs[is_kept]
    scale["length"], scale["final"], in_tokens = scales.lengths_of(
        frame, runs, length_column, account
    )
    scale["in_tokens"] = np.where(scale["length"].notna(), in_tokens, np.nan)
    rest = frame.drop(columns=[name for name in frame if account.uses(name, besides="weights")])
    index = pd.Index(names[is_kept].to_numpy())
    return Runs(
        weights=weights[is_kept].set_axis(index),
        losses=rest[numbers(rest)].replace([np.inf, -np.inf], np.nan).set_axis(index),
        labels=rest.drop(columns=numbers(rest)).set_axis(index),
        scale=scale.set_axis(index),
    )

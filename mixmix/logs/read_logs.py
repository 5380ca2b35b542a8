"""Logs, and tables of mixtures with tables of metrics, as a row for each checkpoint."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.law.inputs import Columns, shares_of_runs
from mixmix.logs.log_options import Layout, as_flags, matching
from mixmix.logs.parsing import scales
from mixmix.logs.parsing.column_names import Role, is_on_training_data, role_of
from mixmix.logs.parsing.compound_cells import counts, without_steps
from mixmix.logs.parsing.harness import read_results
from mixmix.logs.parsing.joining import (
    LogFile,
    counts_rows,
    joined,
    named_column,
    paired,
    run_column,
)
from mixmix.logs.parsing.limits import check_runs
from mixmix.logs.parsing.opening import open_log
from mixmix.logs.parsing.reshaping import from_chart, widened
from mixmix.logs.parsing.run_rows import Runs, gathered
from mixmix.logs.parsing.weight_columns import (
    domain_of,
    groups_of,
    marked_weights,
    marking,
    numbers,
    results_in,
    with_weights,
)
from mixmix.runs.fit_file import Account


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
    account, parts, sources, headings = account or Account(), [], [], []
    with as_flags():
        for batch in (paths, *more):
            logs = [_open(path, layout, account) for path in batch]
            for mixtures, metrics in _pairs(logs, layout):
                headings += [*mixtures.frame, *(metrics or mixtures).frame]
                log, key = _combined(mixtures, metrics, layout, account)
                headings += list(log.frame)
                log = _where(log, layout.where, account)
                parts.append(_as_runs(log, key, mixtures.path, layout, account))
                sources.append([log.path, mixtures.path])
    matching(layout.ignore, headings, "--ignore")
    matching([layout.metric_column or "*"], headings, "--metric-column")
    runs = gathered(parts, sources, account)
    check_runs(paths[-1], runs.scale["run"].nunique())
    return runs


def _open(path: Path, layout: Layout, account: Account) -> LogFile:
    if path.is_dir():
        return LogFile(path, *read_results(path, account))
    return LogFile(path, open_log(path, layout, account))


def _pairs(logs: Sequence[LogFile], layout: Layout) -> Iterator[tuple[LogFile, LogFile | None]]:
    """Each table that is a whole log, and each table of metrics with the mixtures before it."""
    mixtures, *rest = logs
    is_paired = False
    for log in rest:
        if _starts_anew(log, None if is_paired else mixtures, layout):
            if not is_paired:
                yield mixtures, None
            mixtures, is_paired = log, False
        else:
            yield mixtures, log
            is_paired = True
    if not is_paired:
        yield mixtures, None


def _starts_anew(log: LogFile, unpaired: LogFile | None, layout: Layout) -> bool:
    """It has mixtures of its own, and is not what a table of mixtures before it is waiting for."""
    results = set(results_in(log.frame)) & set(results_in((unpaired or log).frame))
    try:
        weights = marked_weights(_with_mixtures(log, layout, Account()).frame) if results else []
    except InputError:
        return False
    return bool(weights) and (not unpaired or bool(results - {*weights, *map(domain_of, weights)}))


def _combined(
    mixtures: LogFile, metrics: LogFile | None, layout: Layout, account: Account
) -> tuple[LogFile, str | None]:
    """One table with a column for each weight and metric, and its column of the runs' names."""
    mixtures = _with_mixtures(mixtures, layout, account, is_alone=metrics is None)
    if metrics is None:
        key = run_column(mixtures, layout.id)
        frame = widened(_filled(mixtures, key), key, layout, account, mixtures.path)
        return mixtures._replace(frame=frame), key
    frame, key = _join(mixtures, metrics, layout, account)
    return metrics._replace(frame=frame), key


def _with_mixtures(
    log: LogFile, layout: Layout, account: Account, is_alone: bool = True
) -> LogFile:
    path, frame = log.path, log.frame
    try:
        return LogFile(path, with_weights(frame, layout.domains, str(path), account))
    except InputError:
        wide = widened(frame, run_column(log, layout.id), layout, account, path)
        if wide is not frame:  # it had a row for each run and domain
            return _with_mixtures(LogFile(path, wide), layout, account, is_alone)
        amounts = [name for name in numbers(frame) if role_of(name) is Role.UNKNOWN]
        sums = frame[amounts].sum(axis=1)
        is_uneven = sums.max() > 1.06 * sums.min() and sums.median() > 1.06
        if is_alone or layout.domains or not amounts or is_uneven:
            raise
        return LogFile(path, marking(frame, amounts))  # such as the tokens of each domain


def _filled(log: LogFile, key: str | None) -> pd.DataFrame:
    """A history may give a run's weights on one of its rows, and an export may hold other runs."""
    frame, weights = log.frame, marked_weights(log.frame)
    if key and (is_blank := frame[weights].isna().all(axis=1)).any():
        frame = frame.copy()
        frame.loc[is_blank, weights] = frame.groupby(key)[weights].transform("first")
    if (is_blank := frame[weights].isna().all(axis=1)).any():
        warn(f"Left out, having no mixture: run {listed(_names(frame, key)[is_blank].unique())}.")
    return frame[~is_blank]


def _join(
    mixtures: LogFile, metrics: LogFile, layout: Layout, account: Account
) -> tuple[pd.DataFrame, str]:
    metrics = LogFile(metrics.path, from_chart(metrics.frame))
    key, other, names = paired(mixtures, metrics, layout.id)
    mixtures = LogFile(mixtures.path, _filled(mixtures, key))
    if (is_stray := ~names.isin(mixtures.frame[key])).any():
        strays = metrics.frame[other][is_stray].fillna("without a name").unique()
        warn(f"Left out, having no mixture: run {listed(strays)}.")
    frame = metrics.frame.assign(**{key: names})[~is_stray]
    frame = widened(frame, key, layout, account, metrics.path)
    return joined(mixtures, LogFile(metrics.path, frame), key, account), key


def _where(log: LogFile, conditions: Sequence[str], account: Account) -> LogFile:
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
    return log._replace(frame=frame)


def _names(frame: pd.DataFrame, key: str | None) -> pd.Series:
    lines = pd.Series("on line " + frame.index.astype(str), frame.index)
    return frame[key].astype("str").fillna(lines) if key else lines


def _as_runs(log: LogFile, key: str | None, source: Path, layout: Layout, account: Account) -> Runs:
    """`source` is the file that the weights came from."""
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
            "name": without_steps(names) if has_names else "",
            "seed": groups_of(frame[seeds]),
            "size": scales.sizes_of(frame, size_column, account),
        }
    )
    runs = groups_of(pd.concat([scale, weights], axis=1))
    is_kept = scales.are_finished(frame, runs, names, account)

    results = results_in(frame)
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
    weights = weights[is_kept].set_axis(index)
    try:
        weights[:] = shares_of_runs(Columns(weights.to_numpy(), list(weights), list(index)))
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return Runs(
        weights=weights,
        losses=rest[numbers(rest)].replace([np.inf, -np.inf], np.nan).set_axis(index),
        labels=rest.drop(columns=numbers(rest)).set_axis(index),
        scale=scale.set_axis(index),
        higher_is_better=dict(log.higher_is_better),
    )

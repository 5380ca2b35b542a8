"""Read run logs into `Runs`, with one row per checkpoint.

A log is either one table, or a table of mixtures followed by tables of metrics.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.law.inputs import Columns, match_domains, shares_of_runs
from mixmix.logs.log_options import Layout, flag_hints, require_matches
from mixmix.logs.parsing import scales
from mixmix.logs.parsing.column_names import Role, is_on_training_data, role_of
from mixmix.logs.parsing.compound_cells import parse_counts, without_steps
from mixmix.logs.parsing.harness import Setups, read_results
from mixmix.logs.parsing.joining import (
    LogFile,
    find_join_columns,
    is_row_counter,
    join_tables,
    named_column,
    run_column,
)
from mixmix.logs.parsing.limits import check_runs
from mixmix.logs.parsing.opening import open_log
from mixmix.logs.parsing.reshaping import from_chart, pivot_long_table
from mixmix.logs.parsing.run_rows import Runs, combine_runs
from mixmix.logs.parsing.weight_columns import (
    check_one_mixture,
    domain_of,
    group_ids,
    mark_weights,
    marked_weights,
    numeric_columns,
    result_columns,
    text_columns,
    with_weights,
)
from mixmix.runs.fit_file import Account


def read_runs(
    paths: Sequence[Path],
    layout: Layout,
    account: Account | None = None,
    more: Sequence[Sequence[Path]] = (),
    check_flags: bool = True,
) -> Runs:
    """Read and combine the runs in `paths` and in each further group of paths in `more`.

    Records in `account` how each column was used. With `check_flags`, each pattern of --ignore and
    --metric-column must match a column.

    Raises:
        InputError: if a table is unreadable or too large, or its weight columns are ambiguous.
    """
    account, parts, sources, headings = account or Account(), [], [], []
    setups: Setups = {}
    with flag_hints():
        for batch in (paths, *more):
            logs = [_open(path, layout, account, setups) for path in batch]
            for mixtures, metrics in _pair_tables(logs, layout):
                headings += [*mixtures.frame, *(metrics or mixtures).frame]
                log, key = _combine(mixtures, metrics, layout, account)
                headings += list(log.frame)
                log = _filter_rows(log, layout.where, account)
                parts.append(_as_runs(log, key, mixtures.path, layout, account))
                sources.append([log.path, mixtures.path])
    if check_flags:
        require_matches(layout.ignore, headings, "--ignore")
        require_matches([layout.metric_column or "*"], headings, "--metric-column")
    runs = combine_runs(parts, sources, account)
    check_runs(paths[-1], runs.scale["run"].nunique())
    return runs


def _open(path: Path, layout: Layout, account: Account, setups: Setups) -> LogFile:
    if path.is_dir():
        return LogFile(path, *read_results(path, layout, account, setups))
    return LogFile(path, open_log(path, layout, account))


def _pair_tables(
    logs: Sequence[LogFile], layout: Layout
) -> Iterator[tuple[LogFile, LogFile | None]]:
    """Group tables into (mixtures, metrics) pairs. A self-contained log gives (log, None).

    Each table of metrics is paired with the latest table of mixtures before it.
    """
    mixtures, *rest = logs
    is_paired = False
    for log in rest:
        if _is_separate_log(log, None if is_paired else mixtures, layout):
            if not is_paired:
                yield mixtures, None
            mixtures, is_paired = log, False
        else:
            yield mixtures, log
            is_paired = True
    if not is_paired:
        yield mixtures, None


def _is_separate_log(log: LogFile, unpaired: LogFile | None, layout: Layout) -> bool:
    """Return True if `log` has its own mixtures, rather than being metrics for an earlier table.

    `unpaired` is the preceding table if no metrics have been paired with it yet. `log` then counts
    as separate only if both tables have a metric in common.
    """
    results = set(result_columns(log.frame)) & set(result_columns((unpaired or log).frame))
    try:
        frame = _find_mixtures(log, layout, Account()).frame if results else pd.DataFrame()
    except InputError:
        return False
    weights = marked_weights(frame)
    shared_metrics = (results & set(frame)) - {*weights, *map(domain_of, weights)}
    return bool(weights) and (not unpaired or bool(shared_metrics))


def _combine(
    mixtures: LogFile, metrics: LogFile | None, layout: Layout, account: Account
) -> tuple[LogFile, str | None]:
    """Build one table with a column per weight and metric. Also return its run-name column."""
    mixtures = _find_mixtures(mixtures, layout, account, is_alone=metrics is None)
    if metrics is not None:
        return _join(mixtures, metrics, layout, account)
    key = run_column(mixtures, layout.id)
    return pivot_long_table(_fill_weights(mixtures, key), key, layout, account), key


def _find_mixtures(
    log: LogFile, layout: Layout, account: Account, is_alone: bool = True
) -> LogFile:
    """Find the log's weight columns, and rename them to weight:DOMAIN.

    If none are found, try pivoting a long table. In a table of mixtures only (not `is_alone`), fall
    back to the numeric columns of unknown role, if their row sums are consistent.
    """
    frame = log.frame
    fractions = _fractional_ids(frame, layout)
    try:
        found = with_weights(frame.assign(**fractions), layout.domains, str(log.path), account)
        found = found.assign(**{name: frame[name] for name in fractions if name in found})
        return log._replace(frame=_with_domain_metrics(found, marked_weights(found), layout))
    except InputError:
        wide = pivot_long_table(log, run_column(log, layout.id), layout, account)
        if wide is not log:  # it had a row for each run and domain
            return _find_mixtures(wide, layout, account, is_alone)
        amounts = [name for name in numeric_columns(frame) if role_of(name) is Role.UNKNOWN]
        sums = frame[amounts].sum(axis=1)
        is_uneven = sums.max() > 1.06 * sums.min() and sums.median() > 1.06
        if is_alone or layout.domains or not amounts or is_uneven:
            raise
        return log._replace(frame=mark_weights(frame, amounts))  # such as each domain's tokens


def _fractional_ids(frame: pd.DataFrame, layout: Layout) -> dict[str, pd.Series]:
    """Parse the columns that hold fractions but were read as identifiers, as `id` or `no` is."""
    found = {
        name: pd.to_numeric(frame[name].str.replace(",", "."), errors="coerce")
        for name in text_columns(frame)
        if role_of(name) is Role.ID and not (layout.ignores(name) or layout.names_runs(name))
    }
    return {n: one for n, one in found.items() if (one % 1 > 0).sum() > frame[n].count() / 2}


def _with_domain_metrics(frame: pd.DataFrame, weights: list[str], layout: Layout) -> pd.DataFrame:
    """Convert to numbers the seeming identifiers that hold fractions and have a domain's name."""
    fractions = _fractional_ids(frame, layout)
    matches = match_domains(list(map(domain_of, weights)), list(fractions))
    return frame.assign(**dict(compress(fractions.items(), map(any, matches))))


def _fill_weights(log: LogFile, key: str | None) -> LogFile:
    """Copy each run's weights to its rows that lack them, and drop runs with no weights.

    A training history may give the weights on one row only, and an export may hold unrelated runs.
    """
    frame, weights = log.frame, marked_weights(log.frame)
    is_blank = frame[weights].isna().all(axis=1)
    if key and is_blank.any():
        frame = frame.copy()
        frame.loc[is_blank, weights] = frame.groupby(key)[weights].transform("first")
    is_blank = frame[weights].isna().all(axis=1)
    if is_blank.any():
        names = _row_names(frame, key)[is_blank].unique()
        warn(f"These runs were left out because they have no mixture: {listed(names)}.")
    return log._replace(frame=frame[~is_blank])


def _join(
    mixtures: LogFile, metrics: LogFile, layout: Layout, account: Account
) -> tuple[LogFile, str]:
    """Join a table of metrics to its mixtures. Return the table and its run-name column."""
    frame = _with_domain_metrics(from_chart(metrics.frame), marked_weights(mixtures.frame), layout)
    metrics = metrics._replace(frame=frame)
    key, other, names = find_join_columns(mixtures, metrics, layout.id)
    mixtures = _fill_weights(mixtures, key)
    if (is_stray := ~names.isin(mixtures.frame[key])).any():
        strays = metrics.frame[other][is_stray].fillna("without a name").unique()
        warn(f"These runs were left out because they have no mixture: {listed(strays)}.")
    metrics = metrics._replace(frame=metrics.frame.assign(**{key: names})[~is_stray])
    metrics = pivot_long_table(metrics, key, layout, account)
    return join_tables(mixtures, metrics, key, account), key


def _filter_rows(log: LogFile, conditions: Sequence[str], account: Account) -> LogFile:
    """Apply --where COLUMN=VALUE filters. Several values for one column are alternatives."""
    wanted: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}.")
        wanted.setdefault(named_column(log, name), []).append(value)
    frame = log.frame
    for name, values in wanted.items():
        column, typed = frame[name], pd.Series(values, dtype="str")
        is_kept = column.isin(parse_counts(typed).dropna() if column.dtype == float else typed)
        if not is_kept.any():
            known = map(str, column.dropna().unique())
            raise InputError(
                f"--where: no row has {name}={values[0]!r}. {suggest(values[0], known)}"
            )
        frame = frame[is_kept]
        account.use("--where", name)
    return log._replace(frame=frame)


def _row_names(frame: pd.DataFrame, key: str | None) -> pd.Series:
    """Return each row's run name, or "on line N" if it has none."""
    lines = pd.Series("on line " + frame.index.astype(str), frame.index)
    return frame[key].astype("str").fillna(lines) if key else lines


def _as_runs(log: LogFile, key: str | None, source: Path, layout: Layout, account: Account) -> Runs:
    """Split one table's columns into weights, losses, labels and scale, dropping unfinished runs.

    `key` is the run-name column. `source` is the file with the weights, named in error messages.
    """
    frame, names = log.frame, _row_names(log.frame, key)
    has_names = key is not None and not is_row_counter(frame[key])
    size_column, length_column = (
        name and named_column(log, name) for name in (layout.size_column, layout.length_column)
    )
    if key:
        account.use("run", key)
    for name in _fractional_ids(frame, layout):
        warn(
            f"The column {name!r} holds fractions, but is taken for an identifier. If it is a "
            f"metric, rename it, as in {name}_loss. If not, give it to --id or --ignore."
        )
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
            "seed": group_ids(frame[seeds]),
            "size": scales.sizes_of(frame, size_column, account),
        }
    )
    runs = group_ids(pd.concat([scale, weights], axis=1))
    is_kept = scales.are_finished(frame, runs, names, account)

    results = result_columns(frame)
    held_out = [name for name in results if not is_on_training_data(name)] or results
    is_kept &= frame[held_out].notna().any(axis=1) | ~runs.duplicated(keep=False)
    if not (results and is_kept.any()):
        raise InputError(
            f"{log.path} has no metrics. Add a column for each metric, or give a second table that "
            "holds the metrics."
        )
    frame, scale, runs, weights = frame[is_kept], scale[is_kept], runs[is_kept], weights[is_kept]
    index = pd.Index(names[is_kept].to_numpy())
    try:
        shares = shares_of_runs(Columns(weights.to_numpy(), list(weights), list(index)))
        check_one_mixture(weights)
        weights[:] = shares
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    scale["length"], scale["final"], in_tokens = scales.lengths_of(
        frame, weights, runs, length_column, account
    )
    scale["in_tokens"] = np.where(scale["length"].notna(), in_tokens, np.nan)
    rest = frame.drop(columns=[name for name in frame if account.uses(name, besides="weights")])
    return Runs(
        weights=weights.set_axis(index),
        losses=rest[numeric_columns(rest)].replace([np.inf, -np.inf], np.nan).set_axis(index),
        labels=rest.drop(columns=numeric_columns(rest)).set_axis(index),
        scale=scale.set_axis(index),
        higher_is_better=dict(log.higher_is_better),
    )

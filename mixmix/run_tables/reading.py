"""One table of runs, or two joined by an id, as weights and losses."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mixmix.errors import CellError, InputError, TableError, listed, warn
from mixmix.law.inputs import Columns, shares_of_runs
from mixmix.reading.tables.options import ReadOptions
from mixmix.reading.tables.table import Table
from mixmix.run_tables import columns
from mixmix.run_tables.columns import BOOKKEEPING, IDENTIFIER, RUN_SIZE, WEIGHT_PREFIX

FAILED = ["diverged", "failed", "crashed", "killed", "running", "pending", "oom", "error"]
"""What people write where a run has no loss."""
NUMBER_LIKE = r"(?i)[-+−(]? ?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|inf(inity)?) ?[%)]?"
PLUS_OR_MINUS = r"([\d%])\s*(±|\+/-)\s*[\d.,]+([eE][-+]?\d+)?\s*%?\s*$"


@dataclass(frozen=True)
class Layout:
    """What the user said about the tables."""

    options: ReadOptions
    id: str | None = None
    domains: Sequence[str] = ()
    ignore: Sequence[str] = ()


class Runs(NamedTuple):
    """Both are indexed by the runs' names. Each row of weights sums to 1."""

    weights: pd.DataFrame
    losses: pd.DataFrame


def read_runs(paths: Sequence[Path], layout: Layout) -> Runs:
    if len(paths) > 2:
        raise InputError(f"Runs come in one table or two, not {len(paths)}. For more, use --add.")
    with as_flags():
        first, *second = (open_table(path, layout.options) for path in paths)
        names = [name for table in (first, *second) for name in table.columns]
        layout = replace(
            layout,
            domains=columns.matching(layout.domains, first.columns, "--domains"),
            ignore=columns.matching(layout.ignore, names, "--ignore"),
        )
        weights, losses = _joined(first, second[0], layout) if second else _split(first, layout)
    if losses.columns.empty:
        raise InputError(
            f"{paths[-1]} has no metrics. Add a column for each, or name a second table with them."
        )
    weights = weights.rename(columns=lambda name: re.sub(f"(?i)^{WEIGHT_PREFIX} *", "", name))
    try:
        given = Columns(weights.fillna(0).to_numpy(), list(weights), list(weights.index))
        return Runs(pd.DataFrame(shares_of_runs(given), weights.index, weights.columns), losses)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from error


def open_table(path: Path, options: ReadOptions) -> Table:
    failed = [form for word in FAILED for form in (word, word.title(), word.upper())]
    table = Table(path, options.model_copy(update={"missing": [*options.missing, *failed]}))
    if not table.has_header:
        raise InputError(f"{path} has no header. Add a first row that names the columns.")
    for name, cells in table.cells.select_dtypes("str").items():
        table.cells[name] = cells.str.replace(PLUS_OR_MINUS, r"\1", regex=True)
    return table


@contextmanager
def as_flags() -> Iterator[None]:
    """The table reader's errors speak of config keys, which these commands have as flags."""
    try:
        yield
    except CellError as error:
        raise InputError(f"{error.problem} Fix the cell, or --ignore its column.") from error
    except TableError as error:
        raise InputError(error.message(prefix="--")) from error


def _split(table: Table, layout: Layout) -> tuple[pd.DataFrame, pd.DataFrame]:
    keys = [table.find(layout.id)] if layout.id else _keys(table)
    if keys and not (layout.id or IDENTIFIER.fullmatch(keys[0]) or keys[0] in layout.ignore):
        _check_text(table, keys[0])  # any text that differs from row to row may pass for names
    numbers = _numbers(table, layout, keys[:1])
    numbers.index = _names(table, keys[0]) if keys else "on line " + numbers.index.astype(str)
    domains = [name for name in layout.domains if name in numbers]
    domains = domains or columns.weight_columns(numbers, str(table.path))
    return numbers[domains], numbers.drop(columns=domains)


def _joined(mixtures: Table, metrics: Table, layout: Layout) -> tuple[pd.DataFrame, pd.DataFrame]:
    keys = _shared_key(mixtures, metrics, layout.id)
    weights, losses = (
        _numbers(table, layout, [key]).set_axis(_names(table, key))
        for table, key in zip((mixtures, metrics), keys, strict=True)
    )
    domains = [name for name in layout.domains if name in weights]
    if not domains:
        try:
            domains = columns.weight_columns(weights, str(mixtures.path))
        except InputError:
            sums = weights.sum(axis=1)
            if sums.max() > 1.06 * sums.min() and sums.median() > 1.06:
                raise
            domains = list(weights)  # such as the tokens of each domain
    if others := [name for name in weights if name not in domains]:
        warn(f"{mixtures.path}: not weights, and left out: {listed(others)}.")
    if weights.index.has_duplicates:
        run = weights.index[weights.index.duplicated()][0]
        raise InputError(f"{mixtures.path} has two mixtures for {keys[0]} {run!r}. Keep one.")
    is_known = losses.index.isin(weights.index)
    if not is_known.any():
        raise InputError(f"{mixtures.path} and {metrics.path} have no {keys[0]!r} in common.")
    if not is_known.all():
        warn(f"Left out, having no mixture: run {listed(list(losses.index), ~is_known)}.")
    if not (is_done := weights.index.isin(losses.index)).all():
        warn(f"Left out, having no metrics: run {listed(list(weights.index), ~is_done)}.")
    losses = losses[is_known]
    if losses.index.has_duplicates:
        run = losses.index[losses.index.duplicated()][0]
        warn(f"{metrics.path} has several rows for {keys[1]} {run!r}. They count as repeated runs.")
    repeats = [n for n in domains if n in losses and losses[n].equals(weights.loc[losses.index, n])]
    return weights.loc[losses.index, domains], losses.drop(columns=repeats)


def _keys(table: Table) -> list[str]:
    """The columns that may name the runs, the likeliest first."""
    found = [c for c in table.columns if IDENTIFIER.fullmatch(c) or not _holds_numbers(table, c)]
    found = [c for c in found if table.text(c).nunique() > len(table.cells) / 5]
    found = [c for c in found if table.text(c).notna().all() and not BOOKKEEPING.fullmatch(c)]
    return sorted(found, key=lambda column: _rank(table, column))


def _rank(table: Table, column: str) -> tuple[bool, bool, bool]:
    """Names come before numbers, and a column without a name last: it may only count the rows."""
    is_unnamed = column.casefold().startswith(("column_", "unnamed"))
    return not table.text(column).is_unique, _holds_numbers(table, column), is_unnamed


def _shared_key(mixtures: Table, metrics: Table, given: str | None) -> tuple[str, str]:
    if given:
        return mixtures.find(given), metrics.find(given)
    shared = [(key, other) for key in _keys(mixtures) if (other := metrics.match(key))]
    if not shared:
        raise InputError(
            f"{mixtures.path} and {metrics.path} share no column that names the runs. Give both "
            "one, such as `run`, or name it with --id."
        )

    def pairing(key: str, other: str) -> list[int]:
        rows = {name: row for row, name in enumerate(_names(mixtures, key))}
        return [rows.get(name, -1) for name in _names(metrics, other)]

    best, *rivals = [pair for pair in shared if max(pairing(*pair)) >= 0] or shared
    for rival in rivals:
        is_as_likely = _rank(mixtures, rival[0]) == _rank(mixtures, best[0])
        if is_as_likely and pairing(*rival) != pairing(*best):
            raise InputError(
                f"{best[0]!r} and {rival[0]!r} pair the runs differently. Choose one with --id."
            )
    return best


def _names(table: Table, key: str) -> pd.Index:
    names = table.text(key, missing=())
    if names.hasnans:
        raise InputError(f"{table.path}, line {names.isna().idxmax()}: the run has no {key!r}.")
    return pd.Index(names.str.replace(r"^0*(\d+?)([.,]0+)?$", r"\1", regex=True))


def _holds_numbers(table: Table, column: str) -> bool:
    text = table.text(column).dropna()
    return text.empty or text.str.fullmatch(NUMBER_LIKE).mean() >= 0.3


def _numbers(table: Table, layout: Layout, keys: Sequence[str]) -> pd.DataFrame:
    """Every column that can be a weight or a metric."""
    ignored, wanted, found = [*keys, *layout.ignore], layout.domains, {}
    for column in table.columns:
        is_data = not (IDENTIFIER.fullmatch(column) or BOOKKEEPING.fullmatch(column))
        is_data |= column.casefold().startswith(WEIGHT_PREFIX)
        if column in ignored or not (column in wanted or is_data):
            continue
        if RUN_SIZE.fullmatch(column):
            if table.text(column).nunique() > 1 and not _is_nearly_constant(table, column):
                raise InputError(
                    f"{table.path}: the runs differ in {column!r}, and a law is for one size. Pass "
                    f"the larger runs with --large, or --ignore {column} if it does not matter."
                )
        elif column in wanted or _holds_numbers(table, column):
            found[column] = table.numbers(column)
        else:
            _check_text(table, column)
    return pd.DataFrame(found, index=table.cells.index)


def _check_text(table: Table, column: str) -> None:
    """Text is passed over, but not without a word if the metrics depend on it."""
    text = table.text(column).dropna()
    if columns.METRIC_NAMES.fullmatch(column) and 1 < text.nunique() < len(text):
        raise InputError(
            f"{table.path} has a row for each run and {column!r}. Give each run one row, with a "
            f"column for each metric, or --ignore {column} if it does not matter."
        )
    if text.str.match(r"[-+−]?\d*[.,]\d").mean() > 0.5:
        warn(f"{table.path}: left out {column!r}, since {text.iloc[0][:40]!r} is not a number.")


def _is_nearly_constant(table: Table, column: str) -> bool:
    if not _holds_numbers(table, column):
        return False
    numbers = table.numbers(column)
    return bool(numbers.max() <= 1.05 * numbers.min())

"""Read a log file into a data frame in which every column is either numeric or text."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmix.errors import InputError, warn
from mixmix.files import read_text
from mixmix.logs.log_options import Layout
from mixmix.logs.parsing.column_names import METRIC_ROLES, Role, leaf, role_of
from mixmix.logs.parsing.compound_cells import ROUNDING, parse_counts, records_in, shares_in_names
from mixmix.logs.parsing.limits import JSON_SUFFIXES, MAX_JSON_BYTES, check_columns, check_shape
from mixmix.logs.parsing.weight_columns import WEIGHT_PREFIX, domain_of, text_columns
from mixmix.readers.tables.cells import Cells
from mixmix.readers.tables.numbers import AMBIGUOUS_NUMBER, try_numbers
from mixmix.readers.tables.table import Table
from mixmix.runs.fit_file import Account

MAX_DEPTH = 6
"""Maximum nesting depth of records that are expanded to columns. Deeper ones stay text."""
FAILED = r"(?i)diverged|failed|crashed|killed|running|pending|oom|error"
"""Pattern of the words that people write in place of a missing loss."""
NUMBER_LIKE = r"(?i)[-+−(]? ?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|inf(inity)?) ?[%)]?"
PLUS_OR_MINUS = r"([\d%])\s*(±|\+/-)\s*[\d.,]+([eE][-+]?\d+)?\s*%?\s*$"


def open_log(path: Path, layout: Layout, account: Account) -> pd.DataFrame:
    """Read a table or JSON log as a data frame, indexed by line number in the file.

    Cells that hold records, such as JSON objects, are expanded to columns named COLUMN.KEY.
    """
    if path.suffix.lower() in JSON_SUFFIXES:
        records = _json_records(path)
        stored = (Cells(records[name], layout.options, path, is_typed=True) for name in records)
        return _frame(path, stored, layout, account)
    table = Table(path, layout.options)
    frame = _frame(path, map(table.column, table.columns), layout, account)
    if not table.has_header and all(shares_in_names(frame[c]) is None for c in text_columns(frame)):
        raise InputError(f"{path} has no header. Add a first row that names the columns.")
    return frame


def _json_records(path: Path) -> pd.DataFrame:
    """Read JSON lines, a JSON list of records, or a JSON mapping from run names to records."""
    text = read_text(path, MAX_JSON_BYTES)
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = json.loads("[" + re.sub(r"(?<=\})(?=[ \t]*[\r\n]\s*\{)", ",", text) + "]")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is neither JSON nor JSON lines ({error}).") from error
    if isinstance(content, dict) and all(isinstance(one, dict) for one in content.values()):
        content = [{"run": name, **one} for name, one in content.items()]
    if not (content and isinstance(content, list) and all(isinstance(c, dict) for c in content)):
        raise InputError(f"{path} must hold a record for each run or checkpoint.")
    check_shape(path, len(content), len(set().union(*content)))
    return pd.DataFrame(content, range(1, len(content) + 1))


def _frame(path: Path, stored: Iterable[Cells], layout: Layout, account: Account) -> pd.DataFrame:
    """Parse each stored column and assemble the results, refusing duplicate column names."""
    columns: dict[str, pd.Series] = {}
    for cells in stored:
        found, name = dict(_parse_column(cells, layout)), str(cells.raw.name)
        if name not in found and any(key.startswith(WEIGHT_PREFIX) for key in found):
            account.use("mixture", name)
        if twice := [domain_of(key) for key in found if key in columns]:
            raise InputError(
                f"{path}: {name!r} and another column both give values for {twice[0]!r}. Leave one "
                "out with --ignore."
            )
        columns |= found
        check_columns(path, len(columns))
    return pd.DataFrame(columns, index=cells.raw.index)


def _parse_column(cells: Cells, layout: Layout, depth: int = 0) -> Iterator[tuple[str, pd.Series]]:
    """Parse one stored column, and yield (name, values) for each column that results.

    A plain column yields one column. A column of mixtures gives a weight:DOMAIN column per domain,
    and a column of other records gives one per key.
    """
    name, role = str(cells.raw.name), role_of(str(cells.raw.name))
    is_label = role is Role.ID or layout.names_runs(name) or layout.ignores(name)
    if not is_label and (plain := _plain_numbers(cells)) is not None:
        yield name, plain
        return
    is_nested = cells.raw.dtype == object
    stored = (cells.raw if is_nested else cells.text()).dropna()
    records = records_in(stored) if depth < MAX_DEPTH and not layout.ignores(name) else None
    if records is not None and records.shape[1]:
        check_columns(cells.path, records.shape[1])
        weights, strays = _as_weights(name, records), stored.drop(records.index).map(str)
        if weights is not None:
            cells.refuse(strays, "a mixture like the column's others")
            yield from weights.add_prefix(WEIGHT_PREFIX).items()
            return
        is_json = is_nested or stored[records.index[0]].startswith("{")
        if is_json or (records.shape[1] > 1 and strays.empty):  # rules out a column of notes
            cells.refuse(strays, "a record like the column's others")
            for key, values in records.items():
                inner = replace(cells, raw=values.rename(f"{name}.{key}"), is_typed=True)
                yield from _parse_column(inner, layout, depth + 1)
            return
    if is_nested:
        cells = replace(cells, raw=cells.raw.map(str, na_action="ignore").astype("str"))
    if is_label:
        text = cells.text(missing=())
        yield name, text.str.replace(r"^0*(\d+?)([.,]0+)?$", r"\1", regex=True)
    else:
        yield name, _numbers_or_text(cells, role)


def _as_weights(name: str, records: pd.DataFrame) -> pd.DataFrame | None:
    """Return a column's parsed cells (`records`) as mixture weights, or None if they are not.

    The records count as a mixture if most of them sum to 1 or 100, or if the column has a name such
    as `mix` or `weights`.
    """
    if any(role_of(key) in (Role.LOWER, Role.HIGHER) for key in (name, *records)):
        return None
    try:
        weights = records.astype(float).fillna(0)
    except (TypeError, ValueError, OverflowError):
        return None
    sums = weights.sum(axis=1)
    if (weights < 0).any(axis=None) or weights.nunique().max() < 2 or weights.shape[1] < 2:
        return None
    if min(abs(sums / whole - 1).quantile(0.8) for whole in (1, 100)) < ROUNDING:
        return weights
    is_named = re.search(r"\b(mix|mixture|weights|blend|ratios|proportions|data path)$", leaf(name))
    return weights.div(sums, axis=0) if is_named else None


def _plain_numbers(cells: Cells) -> pd.Series | None:
    """Parse a text column as floats on a fast path, or return None if it needs the full parser.

    The fast path applies only when the decimal mark is unambiguous.
    """
    if cells.raw.dtype != "str":
        return None
    text = pa.array(cells.raw.array)
    head = [cell for cell in text[:100].to_pylist() if cell]
    shows_point = any("." in cell and not re.fullmatch(AMBIGUOUS_NUMBER, cell) for cell in head)
    with suppress(pa.ArrowInvalid):
        pa.array(head, pa.string()).cast(pa.float64())  # Arrow is slow to give up on a long column
        if shows_point or not pc.any(pc.match_substring(text, ".")).as_py():
            values = pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
            return pd.Series(values.to_numpy(zero_copy_only=False), cells.raw.index, copy=True)
    return None


def _numbers_or_text(cells: Cells, role: Role) -> pd.Series:
    """Parse a column as numbers if it mostly holds them, and otherwise return it as text.

    Accepts counts such as 410M, drops "± error" suffixes, and reads words like "failed" as NaN.
    """
    text = cells.text()
    is_count = role in (Role.SIZE, Role.TOKENS, Role.STEPS)
    if is_count and text.str.contains(r"(?i)\d ?[kmbgt]$").any():
        values = parse_counts(text)
        return values if values.count() == text.count() else text
    bare = text.mask(text.str.fullmatch(FAILED)).str.replace(PLUS_OR_MINUS, r"\1", regex=True)
    filled = bare.dropna()
    if filled.empty:
        is_metric = role in (Role.LOWER, Role.HIGHER)
        return text if text.count() and not is_metric else bare.astype(float)
    if filled.str.fullmatch(NUMBER_LIKE).mean() < 0.3:
        if role in METRIC_ROLES and filled.str.fullmatch(r"[-+−]?\d*[.,]\d+ [^\d]*").mean() > 0.5:
            example = filled.iloc[0][:40]
            warn(
                f"{cells.path}: the column {text.name!r} was left out because its value "
                f"{example!r} is not a number."
            )
        return text
    if pd.api.types.is_numeric_dtype(cells.raw):
        return cells.raw.astype(float)
    try:
        reading, strays = try_numbers(replace(cells, raw=bare))
        if reading.values.count():
            cells.refuse(strays, "a number")
            return reading.values
    except InputError:
        if (is_count or role in METRIC_ROLES) and filled.nunique() > 1:
            raise
    return text

"""Parse cells that hold several values: records, mixtures, and names with a size or a step."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixmix.config.amounts import MULTIPLES
from mixmix.readers.tables.cells import per_value

ROUNDING = 0.03
"""Relative tolerance within which most runs' rounded weights must sum to 1 or 100."""

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"\s*([^,;|=]+?)\s*[:=]\s*({_NUMBER})%?(?:\s*[,;|]|\s+|$)")
_WEIGHT_FIRST = re.compile(rf"\s*({_NUMBER})%?[\s,]+([^\s,\d][^\s,]*)(?:,| \+)?")
_SHARE = r"(?:[01]?\.\d+|100|\d\d?(?:\.\d+)?)"
_ROW_OF_SHARES = re.compile(rf"(?<![\d.]){_SHARE}(?:[-_,;:/ ] ?{_SHARE}(?!\.?\d))+")
_NAMED_SHARE = re.compile(rf"([^\W\d_]+)[-_=]?({_SHARE})(?![^\W_]|\.\d)")
_COUNT_IN_NAME = re.compile(
    r"(?:(?<![^\W_])|(?<=[a-z]{3}))(\d+(?:[.p]\d+)?)([mbt])(?:[-_ ]?(tok)[a-z]*)?(?![^\W_])"
)
_NAMED_STEP = re.compile(r"(?i)[\W_]*(?:step|checkpoint|ckpt|iter)s?[-_= ]?(\d+)(?![\d.]*[a-z])")
_LAST_FOLDER = re.compile(r"/(\d+)/?$")


def records_in(column: pd.Series) -> pd.DataFrame | None:
    """Expand a column of records to a frame with one column per key.

    A record is JSON, a Python dict, a list, or NAME:NUMBER pairs. Other cells get no row. Returns
    None if fewer than 75% of the non-empty cells are records.
    """
    filled = column.dropna()
    if all(_record(cell) is None for cell in filled.iloc[:: len(filled) // 4 + 1]):
        return None
    codes, distinct = pd.factorize(filled) if filled.dtype == "str" else (np.s_[:], filled)
    records = [_record(cell) for cell in distinct]
    is_record = np.array([record is not None for record in records])[codes]
    if is_record.mean() < 0.75:
        return None
    frame = pd.DataFrame([record or {} for record in records], dtype=object)
    return frame.iloc[codes].set_axis(filled.index)[is_record]


def _record(cell: Any) -> dict[str, Any] | None:
    """Parse one cell as a dict, or return None. A plain list gets the keys "1", "2", and so on."""
    if isinstance(cell, str):
        cell = _literal(cell) if cell[:1] in "{[(" else _pairs(cell)
    if isinstance(cell, list | tuple | np.ndarray):
        is_map = all(isinstance(item, tuple | list) and len(item) == 2 for item in cell)
        return {str(key): one for key, one in (cell if is_map else enumerate(cell, start=1))}
    return {str(key): one for key, one in cell.items()} if isinstance(cell, dict) else None


def _literal(text: str) -> Any:
    """Parse bracketed text as JSON, a NumPy array, a Python literal or NAME:NUMBER pairs."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError):
        return [float(word) for word in text.strip("[]").split()]  # as NumPy prints an array
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        text = re.sub(r"np\.\w+(?=\()", "", text)  # as in np.float64(0.3)
        return ast.literal_eval(re.sub(r"(?<=: )-?(nan|inf)\b", "None", text))
    return _pairs(text.strip("{}[]()"))


def _pairs(text: str) -> dict[str, float] | None:
    """Parse text that lists names with numbers, or return None.

    Accepts `web:0.3,code:0.7`, `web=0.3 code=0.7`, `30% web, 70% code` and Megatron's blend.
    """
    for pattern, name, number in ((_PAIR, 1, 2), (_WEIGHT_FIRST, 2, 1)):
        found, position = {}, 0
        while pair := pattern.match(text, position):
            found[pair[name]], position = float(pair[number]), pair.end()
        if found and position == len(text) and re.search(r"[^\W\d]", "".join(found)):
            return found
    return None


def shares_in_names(column: pd.Series) -> pd.DataFrame | None:
    """Extract mixture weights from names such as `70m-0.25-0.75`, `25/75` or `web0.25_code0.75`.

    Returns None unless the numbers in every name sum to about 1 or 100.
    """
    codes, names = pd.factorize(column)
    if len(names) < 2 or codes.min() < 0:
        return None
    for shares in _possible_shares(list(without_steps(pd.Series(names)))):
        misses = (abs(shares.sum(axis=1) / whole - 1).max() for whole in (1, 100))
        if shares.shape[1] > 1 and min(misses) < 2 * ROUNDING:
            return shares.iloc[codes].set_axis(column.index)
    return None


def _possible_shares(names: list[str]) -> Iterator[pd.DataFrame]:
    """Yield tables of weights that the names may hold: first as in `25-75`, then as in `web25`."""
    rows = [max(_ROW_OF_SHARES.findall(name), key=len, default="") for name in names]
    lists = [re.findall(_SHARE, row) for row in rows]
    shortest = min(map(len, lists))
    for count in range(shortest, 1, -1):  # other numbers, such as the run's, may stand first
        keys = [str(position + 1) for position in range(count)]
        yield pd.DataFrame([one[-count:] for one in lists], columns=keys, dtype=float)
    pairs = [dict(_NAMED_SHARE.findall(name)) for name in names]
    if all(pairs) and len(set().union(*pairs)) <= len(names):
        named = pd.DataFrame(pairs, dtype=float).fillna(0)
        yield named.loc[:, named.max() <= 1]
        yield named


def parse_counts(column: pd.Series) -> pd.Series:
    """Parse text such as 410M or 2e9 as numbers. Other cells become NaN."""

    def read(text: pd.Series) -> pd.Series:
        parts = text.str.lower().str.extract(rf"^({_NUMBER}) ?([kmbgt]?)$")
        return parts[0].astype(float) * parts[1].map(MULTIPLES).astype(float)

    return per_value(column.str.replace(r"(\d),(\d\d? ?\D)$", r"\1.\2", regex=True), read)


def size_and_tokens(name: str) -> tuple[float, float]:
    """Extract (parameters, tokens) from a name such as `llama-160m-3B`, with NaN if absent."""
    found = _COUNT_IN_NAME.findall(name.lower())
    values = [float(digits.replace("p", ".")) * MULTIPLES[unit] for digits, unit, _ in found]
    if found and found[0][2]:  # the word may belong to the count on either side of it
        values = sorted(values[:2]) if values[1:] else [np.nan, *values]
    size, tokens, *_ = *values, np.nan, np.nan
    return size, tokens


def sizes_in_names(column: pd.Series) -> pd.Series:
    return per_value(column, lambda names: names.map(lambda n: size_and_tokens(n)[0]).astype(float))


def tokens_in_names(column: pd.Series) -> pd.Series:
    return per_value(column, lambda names: names.map(lambda n: size_and_tokens(n)[1]).astype(float))


def steps_in_names(column: pd.Series) -> pd.Series:
    """Extract the step number from names such as `run/checkpoint-2000` or `run/2000`."""
    pattern = _step_pattern(column)
    return per_value(column, lambda names: names.str.extract(pattern)[0].astype(float))


def without_steps(names: pd.Series) -> pd.Series:
    """Strip the step from names, so `a/checkpoint-2000` and `a/checkpoint-4000` are one run."""
    pattern = _step_pattern(names := names.astype("str"))
    return per_value(names, lambda distinct: distinct.str.replace(pattern, "", regex=True))


def _step_pattern(names: pd.Series) -> re.Pattern[str]:
    """Choose the regular expression that finds the step in these names.

    A trailing bare number is a step only if it recurs across runs, unlike the 12 in `sweep/12`.
    """
    distinct = names.drop_duplicates()
    numbers = distinct.str.extract(_LAST_FOLDER)[0]
    recurs = 2 * numbers.count() > len(distinct) and 2 * numbers.nunique() <= numbers.count()
    return _LAST_FOLDER if recurs else _NAMED_STEP

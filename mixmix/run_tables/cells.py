"""Cells that hold more than one number: records, mixtures, and names with a size or a step."""

from __future__ import annotations

import ast
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixmix.reading.tables.cells import per_value

ROUNDING = 0.03
"""Most runs' rounded weights sum to within this of a whole."""
MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9, "t": 1e12}
STEP_IN_NAME = r"(?i)[\W_]*(?:step|checkpoint|ckpt|iter)s?[-_= ]?(\d+)(?![\d.]*[a-z])|/(\d+)/?$"

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"\s*([^,;|=]+?)\s*[:=]\s*({_NUMBER})%?(?:\s*[,;|]|\s+|$)")
_WEIGHT_FIRST = re.compile(rf"\s*({_NUMBER})[\s,]+([^\s,\d][^\s,]*),?")
_SHARE = r"(?:[01]?\.\d+|[01])"
_SHARES_IN_NAME = re.compile(rf"(?<![\d.]){_SHARE}(?:[-_,; ] ?{_SHARE})+(?!\.?\d)")
_COUNT_IN_NAME = re.compile(r"(?i)(?<![^\W_])(\d+(?:[.p]\d+)?)([mbt])(?![^\W_])")


def records_in(column: pd.Series) -> pd.DataFrame | None:
    """A column for each key, if the cells are JSON, Python's dicts, lists or NAME:NUMBER pairs."""
    filled = column.dropna()
    if filled.empty or _record(filled.iloc[0]) is None:
        return None
    codes, distinct = pd.factorize(filled) if filled.dtype == "str" else (np.s_[:], filled)
    records = [_record(cell) for cell in distinct]
    if None in records:
        return None
    return pd.DataFrame(records, dtype=object).iloc[codes].set_axis(filled.index)


def _record(cell: Any) -> dict[str, Any] | None:
    if isinstance(cell, str):
        cell = _literal(cell) if cell[0] in "{[(" else _pairs(cell)
    if isinstance(cell, list | tuple | np.ndarray):
        is_map = all(isinstance(item, tuple | list) and len(item) == 2 for item in cell)
        return {str(key): one for key, one in (cell if is_map else enumerate(cell, start=1))}
    return {str(key): one for key, one in cell.items()} if isinstance(cell, dict) else None


def _literal(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        text = re.sub(r"np\.\w+(?=\()", "", text)  # as in np.float64(0.3)
        return ast.literal_eval(re.sub(r"(?<=: )-?(nan|inf)\b", "None", text))
    return _pairs(text.strip("{}[]()"))


def _pairs(text: str) -> dict[str, float] | None:
    """From `web:0.3,code:0.7`, `web=0.3 code=0.7` or Megatron's `0.3 web 0.7 code`."""
    for pattern, name, number in ((_PAIR, 1, 2), (_WEIGHT_FIRST, 2, 1)):
        found, position = {}, 0
        while pair := pattern.match(text, position):
            found[pair[name]], position = float(pair[number]), pair.end()
        if found and position == len(text) and re.search(r"[^\W\d]", "".join(found)):
            return found
    return None


def shares_in_names(column: pd.Series) -> pd.DataFrame | None:
    """The numbers in names such as `70m-0.25-0.5-0.25`, if those of every name sum to 1."""
    codes, names = pd.factorize(column)
    if len(names) < 2 or codes.min() < 0:
        return None
    lists = []
    for name in names:
        if not (found := _SHARES_IN_NAME.findall(name)):
            return None
        lists.append(re.findall(_SHARE, max(found, key=len)))
    shortest = min(map(len, lists))
    for count in (shortest, shortest - 1):  # a run's own number, 0 or 1, may stand before them
        keys = [str(position + 1) for position in range(count)]
        shares = pd.DataFrame([one[-count:] for one in lists], columns=keys, dtype=float)
        if count > 1 and (abs(shares.sum(axis=1) - 1) < 2 * ROUNDING).all():
            return shares.iloc[codes].set_axis(column.index)
    return None


def counts(column: pd.Series) -> pd.Series:
    """Cells such as 410M or 2e9 as numbers, and NaN for others."""

    def read(text: pd.Series) -> pd.Series:
        parts = text.str.lower().str.extract(rf"^({_NUMBER}) ?([kmbgt]?)$")
        return parts[0].astype(float) * parts[1].map(MULTIPLES).astype(float)

    return per_value(column.str.replace(r"(\d),(\d\d? ?\D)$", r"\1.\2", regex=True), read)


def counts_in_names(column: pd.Series, position: int = 0) -> pd.Series:
    """The first count in names such as `llama-160m-3B`, or the one at `position`."""

    def read(name: str) -> float:
        found = _COUNT_IN_NAME.findall(name.lower())[position:]
        return float(found[0][0].replace("p", ".")) * MULTIPLES[found[0][1]] if found else np.nan

    return per_value(column, lambda names: names.map(read).astype(float))


def steps_in_names(column: pd.Series) -> pd.Series:
    """The step in names such as `run/checkpoint-2000` or `run/2000`."""
    return per_value(
        column, lambda names: names.str.extract(STEP_IN_NAME).astype(float).max(axis=1)
    )

"""Columns that would make a test look too good: keys, and those that give the target away."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from mixmix.errors import warn
from mixmix.readers.tables.columns import FEW_VALUES

SAMPLE_ROWS = 5000
LEAST_ERRORS = 15
"""With fewer errors than this from guessing, a column could avoid them all by luck."""
CLASS_ERRORS_LEFT, RANK_ERROR_LEFT = 0.05, 0.01
"""A leak leaves at most this share of the error of guessing."""
LEAST_SHARING = 0.05
"""The share of rows that must repeat an earlier row's key for the leak to matter."""
_ID_NAME = re.compile(r"(?i:(^|[_ .-])([gu]?u?id|key|nbr)$|^id[_ .-])|[a-z](Id|ID)$")
_PERSON_NAME = re.compile(
    r"(patient|subject|subj|participant|respondent|person|user|customer|client|student|employee"
    r"|speaker)[_ .-]?(id|no|num|number|code|name)?"
    r"|(p|hh|household|family|member|account|device|session)[_ .-]?id|mrn|ssn|e-?mail",
    re.IGNORECASE,
)


def is_named_like_a_key(name: object) -> bool:
    return bool(_ID_NAME.search(str(name)) or _PERSON_NAME.fullmatch(str(name)))


def warn_of_keys(table: pd.DataFrame, y: NDArray, clusters: NDArray | None, fix: str) -> None:
    """Warn of a column that seems to say whose a row is, if a split may divide one person's."""
    if clusters is not None:  # rows that are kept together already count as one
        firsts = np.unique(clusters, return_index=True)[1]
        table, y = table.iloc[firsts], y[firsts]
    for name, column in table.items():
        if _looks_like_a_key(column, y):
            warn(
                f"Column {name!r} looks like a key: {column.count():,} rows share its "
                f"{column.nunique():,} values. A split that divides a key's rows makes the loss on "
                f"new keys look too low. If new rows will have new keys, {fix}."
            )
            return


def _looks_like_a_key(column: pd.Series, y: NDArray) -> bool:
    """By its name, or as a code whose rows have nearly the same target."""
    is_number = types.is_numeric_dtype(column)
    if column.dtype.kind in "bmM" or (is_number and (column.dropna() % 1 != 0).any()):
        return False
    keys, values = pd.factorize(column)
    keys, y = keys[keys >= 0], y[keys >= 0]
    firsts = np.unique(keys, return_index=True)[1][keys]
    repeats = np.flatnonzero(firsts != np.arange(len(keys)))
    if len(repeats) <= LEAST_SHARING * len(column) or 2 * len(values) < FEW_VALUES:
        return False
    if _PERSON_NAME.fullmatch(str(column.name)):
        return True
    if len(values) <= max(FEW_VALUES, len(keys) ** 0.5):  # a category, with many rows in each
        return False
    if is_named_like_a_key(column.name):
        return True
    is_code = not is_number or values.max() - values.min() > 10 * len(values)
    others = np.random.default_rng(0).choice(y, len(repeats))
    if not is_code or np.count_nonzero(y[repeats] != others) < LEAST_ERRORS:
        return False
    guessing, errors = (_error(y[repeats], guess) for guess in (others, y[firsts[repeats]]))
    return errors <= CLASS_ERRORS_LEFT * guessing


def _error(y: NDArray, guesses: NDArray) -> float:
    """The summed squared error of values, or the count of wrong classes."""
    misses = y - guesses
    return float(misses @ misses if y.dtype.kind == "f" else np.count_nonzero(misses))


def warn_of_leaks(X: pd.DataFrame, y: NDArray, classify: bool, target: str) -> None:
    """Sort the rows by a column, and predict each row's target by the row before it.

    That finds a copy, a recoding, a threshold, and a column that is filled for one class only.
    """
    rows = np.random.default_rng(0).permutation(len(y))[:SAMPLE_ROWS]
    targets = y[rows] if classify else pd.Series(y[rows]).rank().to_numpy()

    def error(order: NDArray) -> float:
        return _error(targets[order][1:], targets[order][:-1])

    guessing = error(np.arange(len(rows)))
    if guessing < LEAST_ERRORS or len(rows) < 2 * LEAST_ERRORS:
        return
    # Each class has to begin somewhere.
    allowed = (
        CLASS_ERRORS_LEFT * guessing + len({*targets}) - 1
        if classify
        else RANK_ERROR_LEFT * guessing
    )
    leaks = [
        repr(name)
        for name, column in X.iloc[rows].items()
        if error(np.argsort(pd.factorize(column, sort=True)[0], kind="stable"))
        <= allowed
        < guessing / 2
    ]
    if leaks:
        warn(
            f"{'Each of ' * (len(leaks) > 1)}{', '.join(leaks[:10])} alone gives the target "
            f"{target!r} away, so the test will look too good. Unless it is known before the "
            "target is, add it to data.ignore."
        )

"""Warn about columns that make test scores optimistic: entity keys and target leaks."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from mixmix.errors import warn
from mixmix.readers.tables.columns import FEW_VALUES

SAMPLE_ROWS = 5000
MIN_ERRORS = 15
"""Minimum errors of random guessing to run a check. A column could avoid fewer by luck."""
CLASS_ERRORS_LEFT, RANK_ERROR_LEFT = 0.05, 0.01
"""A column is a leak if predicting from it leaves at most this share of random guessing's error."""
MIN_REPEAT_SHARE = 0.05
"""Share of rows that must repeat an earlier row's key before the key gets a warning."""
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
    """Warn if a column looks like a key (e.g. a patient ID) whose rows a split may separate."""
    if clusters is not None:  # rows that are kept together already count as one
        firsts = np.unique(clusters, return_index=True)[1]
        table, y = table.iloc[firsts], y[firsts]
    for name, column in table.items():
        if _looks_like_a_key(column, y):
            warn(
                f"Column {name!r} looks like a key, such as a customer ID: {column.count():,} rows "
                f"share its {column.nunique():,} values. If rows with the same key are in both the "
                "training and the held-out data, the held-out loss looks too low. If new rows will "
                f"have new keys, {fix}."
            )
            return


def _looks_like_a_key(column: pd.Series, y: NDArray) -> bool:
    """Return True if the column repeats values and seems to identify an entity.

    It must either be named like a key, or be a code whose rows have nearly the same target.
    """
    is_number = types.is_numeric_dtype(column)
    if column.dtype.kind in "bmM" or (is_number and (column.dropna() % 1 != 0).any()):
        return False
    keys, values = pd.factorize(column)
    keys, y = keys[keys >= 0], y[keys >= 0]
    firsts = np.unique(keys, return_index=True)[1][keys]
    repeats = np.flatnonzero(firsts != np.arange(len(keys)))
    if len(repeats) <= MIN_REPEAT_SHARE * len(column) or 2 * len(values) < FEW_VALUES:
        return False
    if _PERSON_NAME.fullmatch(str(column.name)):
        return True
    if len(values) <= max(FEW_VALUES, len(keys) ** 0.5):  # a category, with many rows in each
        return False
    if is_named_like_a_key(column.name):
        return True
    is_code = not is_number or values.max() - values.min() > 10 * len(values)
    random_targets = np.random.default_rng(0).choice(y, len(repeats))
    if not is_code or np.count_nonzero(y[repeats] != random_targets) < MIN_ERRORS:
        return False
    chance_error = _error(y[repeats], random_targets)
    same_key_error = _error(y[repeats], y[firsts[repeats]])
    return same_key_error <= CLASS_ERRORS_LEFT * chance_error


def _error(y: NDArray, guesses: NDArray) -> float:
    """Return the summed squared error for float targets, or the count of misclassified rows."""
    misses = y - guesses
    return float(misses @ misses if y.dtype.kind == "f" else np.count_nonzero(misses))


def warn_of_leaks(X: pd.DataFrame, y: NDArray, classify: bool, target: str) -> None:
    """Warn if a single column predicts the target almost perfectly.

    The test sorts the rows by the column, and predicts each row's target from the previous row.
    That finds a copy, a recoding, a threshold, and a column that is filled for one class only.
    """
    rows = np.random.default_rng(0).permutation(len(y))[:SAMPLE_ROWS]
    targets = y[rows] if classify else pd.Series(y[rows]).rank().to_numpy()

    def error(order: NDArray) -> float:
        return _error(targets[order][1:], targets[order][:-1])

    chance_error = error(np.arange(len(rows)))
    if chance_error < MIN_ERRORS or len(rows) < 2 * MIN_ERRORS:
        return
    if classify:  # even a perfect ordering makes one error at each boundary between classes
        threshold = CLASS_ERRORS_LEFT * chance_error + len({*targets}) - 1
    else:
        threshold = RANK_ERROR_LEFT * chance_error
    leaks = []
    for name, column in X.iloc[rows].items():
        order = np.argsort(pd.factorize(column, sort=True)[0], kind="stable")
        if error(order) <= threshold < chance_error / 2:
            leaks.append(repr(name))
    if leaks:
        prefix = "Each of " if len(leaks) > 1 else ""
        warn(
            f"{prefix}{', '.join(leaks[:10])} alone gives the target {target!r} away, so the test "
            "will look too good. Unless the column is available at prediction time, add it to "
            "data.ignore."
        )

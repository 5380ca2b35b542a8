"""Columns that give the target away on their own."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import rankdata

from mixmix.errors import warn

SAMPLE_ROWS = 5000
LEAST_ERRORS = 15
"""With fewer errors than this from guessing, a column could avoid them all by luck."""
CLASS_ERRORS_LEFT, RANK_ERROR_LEFT = 0.05, 0.01
"""A leak leaves at most this share of the error of guessing."""


def warn_of_leaks(X: pd.DataFrame, y: NDArray, classify: bool, target: str) -> None:
    """Sort the rows by a column, and predict each row's target by the row before it.

    That finds a copy, a recoding, a threshold, and a column that is filled for one class only.
    """
    rows = np.random.default_rng(0).permutation(len(y))[:SAMPLE_ROWS]
    targets = y[rows] if classify else rankdata(y[rows])

    def error(order: NDArray) -> float:
        steps = np.diff(targets[order])
        return float(np.count_nonzero(steps) if classify else steps @ steps)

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

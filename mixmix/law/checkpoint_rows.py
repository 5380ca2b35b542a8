"""Group a table's rows into runs and checkpoints, and record each row's scale.

A "place" is three coordinates: model size, tokens trained on, and the fraction of the schedule that
remains. A "rung" is a group of rows at nearly the same place.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mixmix.errors import InputError, listed, warn
from mixmix.law.arrays import Array
from mixmix.law.inputs import Columns, align_runs, by_row

SIZE, LENGTH, REMAINING = range(3)
"""Column indices of a place.

They hold log parameters and log tokens so far, both relative to the largest run, and the fraction
of the learning-rate schedule that remains.
"""

WARM_UP = 0.1
"""Fraction of each run whose checkpoints are dropped, since early losses follow no power law."""
RECENCY = 4
"""Exponent that favours late checkpoints: each is weighted by its tokens to this power."""
SAME_MIXTURE = 0.02
"""Largest difference in any weight between the rows of one run."""
MOST_LENGTHS = 4
"""Limit on the distinct token counts of a typical mixture at one model size.

Above it, rows without run names are taken as checkpoints instead of separate runs.
"""
FEW_RUNGS, MAX_RUNGS = 3, 80
MAX_VALUES = 8_000_000
"""Maximum number of weights and losses in all rows. Beyond it, checkpoints are subsampled."""


class Log(NamedTuple):
    """Training runs and their checkpoint rows, sorted by run, earliest checkpoint first."""

    names: list[str]
    weights: Array
    """(runs, domains) mixture of each run."""
    run: Array
    """(rows,) index of each row's run."""
    places: Array
    """(rows, 3) log model size, log tokens and fraction of the schedule remaining, per row."""
    losses: Array
    """(rows, metrics) losses, NaN where missing."""
    parameters: float | None
    """Parameter count of the largest run, or None if sizes were not given."""
    run_tokens: float | None
    """Tokens of the longest run of the largest model, or None if no token counts were given."""

    def last_rows(self) -> Array:
        """Return the row index of each run's last checkpoint."""
        return np.flatnonzero(np.diff(self.run, append=len(self.names)))

    def by_run(self, values: Array) -> Array:
        """Reduce (rows, metrics) to (runs, metrics) by a median that favours late checkpoints."""
        if len(values) == len(self.names):
            return values
        ends = self.last_rows()[:-1] + 1
        row_weights = np.exp(RECENCY * self.places[:, LENGTH])
        parts = zip(np.split(values, ends), np.split(row_weights, ends), strict=True)
        return np.array([_weighted_median(*part) for part in parts])

    def rungs(self) -> Array:
        """Bin rows by model size, run length and progress, and return each row's bin number.

        The bins (rungs) are widened until they hold two runs on average. With fewer runs, the
        effect of a bin's size and length cannot be separated from the effects of its runs'
        mixtures.
        """
        size, length, remaining = self.places.T
        final_length, width = length - np.log1p(-remaining), 0.1
        while True:
            stage = np.ceil((remaining - 0.02) / max(0.2, width / 2))
            rung = _group_ids(np.rint(size / width), np.rint(final_length / width), stage)
            visits = _group_ids(rung, self.run).max() + 1
            if rung.max() < np.clip(visits // 2, FEW_RUNGS, MAX_RUNGS):
                return rung
            width *= 1.5


def read_log(
    weights: Columns,
    losses: Columns,
    parameters: Any = None,
    run_tokens: Any = None,
    final_tokens: Any = None,
    runs: Any = None,
) -> Log:
    """Validate a table's rows, and group them into runs with checkpoints.

    See `MixingLaw.fit` for the arguments. The result does not depend on the order of the rows.
    """
    shares, values = align_runs(weights, losses)
    labels = np.array(weights.runs)
    if runs is not None:
        labels = by_row(runs, "runs", weights, object).astype(str)
    run_tokens = final_tokens if run_tokens is None else run_tokens
    size = _positive_per_row(1 if parameters is None else parameters, "parameters", weights)
    so_far = _positive_per_row(
        1 if run_tokens is None else run_tokens, "run_tokens", weights, zero=True
    )
    final = _positive_per_row(final_tokens, "final_tokens", weights, blank=True)

    if runs is not None:
        run = _group_ids(labels, size, np.nan_to_num(final))
    elif (so_far < final).any():
        run = _group_ids(*shares.round(6).T, size, np.where(np.isnan(final), so_far, final))
    elif final_tokens is None:
        run = _infer_runs(shares, size, so_far)
    else:
        run = np.arange(len(shares))
    if run_tokens is None and (is_repeated := np.bincount(run)[run] > 1).any():
        warn(
            f"Run {labels[is_repeated.argmax()]} has several rows, which are taken as repeats. "
            "If they are checkpoints, pass each row's token count as run_tokens."
        )
    final = np.fmax(final, _largest_in_run(so_far, run))

    has_loss = np.isfinite(values).any(axis=1) & (so_far > 0)
    reached = _largest_in_run(so_far * has_loss, run)
    if not reached.any():
        raise InputError(
            "No run has a finite loss from after it began training. Add rows that have a loss and "
            "run_tokens above 0."
        )
    if not reached.all():
        empty = dict.fromkeys(labels[reached == 0])
        warn(
            "These runs were left out because they have no finite loss at any checkpoint: "
            f"{listed(empty)}."
        )
    kept = np.flatnonzero(has_loss & (so_far >= WARM_UP * reached))
    kept = _sort_by_content(kept, run, np.c_[values, shares.round(12), final, size, so_far])
    kept = _subsample(kept, run, MAX_VALUES // (shares.shape[1] + values.shape[1]))
    run = np.cumsum(np.diff(run[kept], prepend=run[kept[0]]) != 0)
    last = kept[np.diff(run, append=-1) != 0]
    differs = abs(shares[kept] - shares[last][run]).max(axis=1) > SAME_MIXTURE
    if differs.any():
        raise InputError(
            f"The rows of run {labels[kept[differs.argmax()]]} have different weights. A law needs "
            "one mixture for each run; if these are different runs, give them different names."
        )

    largest = size[kept].max()
    longest = final[kept][size[kept] > 0.95 * largest].max()
    size, so_far, final = size[kept], so_far[kept], final[kept]
    return Log(
        names=labels[last].tolist(),
        weights=shares[last],
        run=run,
        places=np.c_[np.log(size / largest), np.log(so_far / longest), 1 - so_far / final],
        losses=values[kept],
        parameters=None if parameters is None else float(largest),
        run_tokens=None if run_tokens is None else float(longest),
    )


def _infer_runs(shares: Array, size: Array, so_far: Array) -> Array:
    """Infer each row's run number when there are no run names or schedule lengths.

    Rows with the same mixture and model size are checkpoints of one run if such groups typically
    have more than MOST_LENGTHS distinct token counts. Otherwise each row is a separate run.
    """
    alike = _group_ids(*shares.round(6).T, size)
    distinct = np.unique(_group_ids(alike, so_far), return_index=True)[1]
    lengths = np.median(np.bincount(alike[distinct])[alike])
    if lengths <= MOST_LENGTHS:
        return np.arange(len(shares))
    warn(
        f"A typical mixture has rows at about {lengths:.0f} different token counts for one model "
        "size, so such rows are taken as checkpoints of one run. To say which rows belong "
        "together, pass their run names as `runs`."
    )
    return alike


def _positive_per_row(
    given: Any, what: str, rows: Columns, zero: bool = False, blank: bool = False
) -> Array:
    """Return `given` as one positive number per row. `zero` allows 0, and `blank` allows NaN."""
    counts = by_row(given, what, rows, float)
    is_valid = (np.isfinite(counts) & (counts > 0)) | (zero & (counts == 0))
    is_valid = is_valid | (blank & np.isnan(counts))
    if not is_valid.all():
        row = is_valid.argmin()
        raise InputError(f"Row {rows.runs[row]} has {what} {counts[row]:g}; it must be above 0.")
    return counts


def _group_ids(*columns: Array) -> Array:
    """Return a group number from 0 for each row. Rows that agree in every column share one."""
    number = np.zeros(len(columns[0]), int)
    for column in columns:
        code = np.unique(column, return_inverse=True)[1]
        number = np.unique(number * len(code) + code, return_inverse=True)[1]
    return number


def _largest_in_run(values: Array, run: Array) -> Array:
    """Return, for each row, the maximum of `values` over that row's run."""
    largest = np.zeros(run.max() + 1)
    np.maximum.at(largest, run, values)
    return largest[run]


def _sort_by_content(rows: Array, run: Array, content: Array) -> Array:
    """Group `rows` by run and sort them by `content`, so that the input order has no effect.

    The last column of `content` is the primary sort key.
    """
    rows = rows[np.lexsort(content[rows].T)]
    _, first, which = np.unique(run[rows], return_index=True, return_inverse=True)
    return rows[np.argsort(first[which], kind="stable")]


def _subsample(rows: Array, run: Array, limit: int) -> Array:
    """Subsample `rows` evenly to about `limit`, always keeping each run's last checkpoint.

    `rows` must be grouped by run.
    """
    if len(rows) <= limit:
        return rows
    runs = np.split(rows, np.flatnonzero(np.diff(run[rows])) + 1)
    per_run = max(limit // len(runs), 1)
    return np.concatenate(
        [run_rows[:: -math.ceil(len(run_rows) / per_run)][::-1] for run_rows in runs]
    )


def _weighted_median(values: Array, row_weights: Array) -> Array:
    """Return the weighted median of each column, ignoring NaNs."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    cumulative = np.cumsum(row_weights[order] * np.isfinite(ranked), axis=0)
    middle = (cumulative >= cumulative[-1] / 2).argmax(axis=0)
    return ranked[middle, np.arange(values.shape[1])]

"""The rows of a table as checkpoints of runs, each at a place: its size, length and schedule."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mixmix.errors import InputError, listed, warn
from mixmix.law.arrays import Array
from mixmix.law.inputs import Columns, by_row, paired

SIZE, LENGTH, REMAINING = range(3)
"""A place is log parameters and log tokens so far, both relative to the largest run's, and the
share of the learning rate's schedule that is still to come."""

WARM_UP = 0.1
"""Checkpoints from this first share of a run follow no power law, and are left out."""
RECENCY = 4
"""A checkpoint speaks for its run in proportion to this power of its tokens."""
SAME_MIXTURE = 0.02
MOST_LENGTHS = 4
"""Nobody trains most mixtures to the end at more lengths than this, for one size."""
FEW_RUNGS, MAX_RUNGS = 3, 80
MAX_VALUES = 8_000_000
"""Of weights and losses in all rows. Beyond it, only every so many of a run's checkpoints count."""


class Log(NamedTuple):
    names: list[str]
    weights: Array
    """With `names`, the runs."""
    run: Array
    places: Array
    losses: Array
    """With `run` and `places`, the rows: run after run, each from its first checkpoint on."""
    parameters: float | None
    run_tokens: float | None
    """With `parameters`, those of the largest run. None where they were not given."""

    def last_rows(self) -> Array:
        return np.flatnonzero(np.diff(self.run, append=len(self.names)))

    def by_run(self, values: Array) -> Array:
        """(runs, metrics) from (rows, metrics): the median of each run's late checkpoints."""
        if len(values) == len(self.names):
            return values
        ends = self.last_rows()[:-1] + 1
        says = np.exp(RECENCY * self.places[:, LENGTH])
        parts = zip(np.split(values, ends), np.split(says, ends), strict=True)
        return np.array([_weighted_median(*part) for part in parts])

    def rungs(self) -> Array:
        """(rows,) a number for each group of places that are nearly the same.

        They are widened until they hold two runs on average, for only the runs within a rung can
        tell its level from their mixtures' effects.
        """
        size, length, remaining = self.places.T
        final_length, width = length - np.log1p(-remaining), 0.1
        while True:
            stage = np.ceil((remaining - 0.02) / max(0.2, width / 2))
            rung = _numbered(np.rint(size / width), np.rint(final_length / width), stage)
            visits = _numbered(rung, self.run).max() + 1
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
    """The arguments are those of `MixingLaw.fit`. The order of the rows does not matter."""
    shares, values = paired(weights, losses)
    labels = np.array(weights.runs)
    if runs is not None:
        labels = by_row(runs, "runs", weights, object).astype(str)
    run_tokens = final_tokens if run_tokens is None else run_tokens
    size = _counts(1 if parameters is None else parameters, "parameters", weights)
    so_far = _counts(1 if run_tokens is None else run_tokens, "run_tokens", weights, zero=True)
    final = _counts(final_tokens, "final_tokens", weights, blank=True)

    if runs is not None:
        run = _numbered(labels, size, np.nan_to_num(final))
    elif (so_far < final).any():
        run = _numbered(*shares.round(6).T, size, np.where(np.isnan(final), so_far, final))
    elif final_tokens is None:
        run = _unnamed_runs(shares, size, so_far)
    else:
        run = np.arange(len(shares))
    if run_tokens is None and (is_repeated := np.bincount(run)[run] > 1).any():
        warn(
            f"Run {labels[is_repeated.argmax()]} has several rows, which are taken as repeats. "
            "If they are checkpoints, give run_tokens."
        )
    final = np.fmax(final, _largest_in_run(so_far, run))

    has_loss = np.isfinite(values).any(axis=1) & (so_far > 0)
    reached = _largest_in_run(so_far * has_loss, run)
    if not reached.any():
        raise InputError("No run has a finite loss from after it began to train.")
    if not reached.all():
        empty = dict.fromkeys(labels[reached == 0])
        warn(f"Left out, having no finite loss: run {listed(empty)}.")
    kept = np.flatnonzero(has_loss & (so_far >= WARM_UP * reached))
    kept = _in_fixed_order(kept, run, np.c_[values, shares.round(12), final, size, so_far])
    kept = _thinned(kept, run, MAX_VALUES // (shares.shape[1] + values.shape[1]))
    run = np.cumsum(np.diff(run[kept], prepend=run[kept[0]]) != 0)
    last = kept[np.diff(run, append=-1) != 0]
    if (differs := abs(shares[kept] - shares[last][run]).max(axis=1) > SAME_MIXTURE).any():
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


def _unnamed_runs(shares: Array, size: Array, so_far: Array) -> Array:
    """(rows,) each row's run, where nothing says whether rows are checkpoints."""
    alike = _numbered(*shares.round(6).T, size)
    distinct = np.unique(_numbered(alike, so_far), return_index=True)[1]
    if (lengths := np.median(np.bincount(alike[distinct])[alike])) <= MOST_LENGTHS:
        return np.arange(len(shares))
    warn(
        f"A mixture has about {lengths:.0f} lengths at one size, so these rows are taken as "
        "checkpoints of one run. Give runs to say which rows belong together."
    )
    return alike


def _counts(given: Any, what: str, rows: Columns, zero: bool = False, blank: bool = False) -> Array:
    """A number above 0 for each row. `zero` and `blank` allow 0 and NaN too."""
    counts = by_row(given, what, rows, float)
    is_valid = (np.isfinite(counts) & (counts > 0)) | (zero & (counts == 0))
    if not (is_valid := is_valid | (blank & np.isnan(counts))).all():
        row = is_valid.argmin()
        raise InputError(f"Row {rows.runs[row]} has {what} {counts[row]:g}; it must be above 0.")
    return counts


def _numbered(*columns: Array) -> Array:
    """(rows,) the same number for rows that agree in every column, counting from 0."""
    number = np.zeros(len(columns[0]), int)
    for column in columns:
        code = np.unique(column, return_inverse=True)[1]
        number = np.unique(number * len(code) + code, return_inverse=True)[1]
    return number


def _largest_in_run(values: Array, run: Array) -> Array:
    largest = np.zeros(run.max() + 1)
    np.maximum.at(largest, run, values)
    return largest[run]


def _in_fixed_order(rows: Array, run: Array, content: Array) -> Array:
    """The rows run by run, sorted by their content alone, of which the last column comes first."""
    rows = rows[np.lexsort(content[rows].T)]
    _, first, which = np.unique(run[rows], return_index=True, return_inverse=True)
    return rows[np.argsort(first[which], kind="stable")]


def _thinned(rows: Array, run: Array, most: int) -> Array:
    """About `most` of the rows, which come run by run: evenly spaced, and with each run's last."""
    if len(rows) <= most:
        return rows
    runs = np.split(rows, np.flatnonzero(np.diff(run[rows])) + 1)
    each = max(most // len(runs), 1)
    return np.concatenate([own[:: -math.ceil(len(own) / each)][::-1] for own in runs])


def _weighted_median(values: Array, says: Array) -> Array:
    """Of each column, without its NaNs."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    passed = np.cumsum(says[order] * np.isfinite(ranked), axis=0)
    middle = (passed >= passed[-1] / 2).argmax(axis=0)
    return ranked[middle, np.arange(values.shape[1])]

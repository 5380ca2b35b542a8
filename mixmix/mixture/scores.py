"""Hold and validate the scores that each group's proxy gives to examples from every group."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixmix.errors import InputError
from mixmix.mixture.mixture import Vector, group_names


class Scores:
    """Input to `solve`: N examples (rows), each from one of K groups and scored by all K proxies.

    Args:
        values: (N, K) the log-likelihood that each proxy gives the row's outcome, for
            cross-entropy. With `targets`, each proxy's prediction, for squared error.
        groups: (N,) each row's group, as a column number or as one of `names`.
        names: (K,) the group names, in column order.
        targets: (N,) the true values, for regression.
        log_density: (N, K) log p_k(x), each group's log-density of the row's input, for covariate
            shift. Only differences within a row matter.
        lengths: (N,) each row's size, to measure a group's loss per token or byte. The mixture
            weights are still shares of rows.
        row_weights: (N,) each row's sample weight within its group.

    Raises:
        InputError: if the shapes differ, a row's group has no column, or a group has no rows.
    """

    def __init__(
        self,
        values: ArrayLike,
        groups: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        targets: ArrayLike | None = None,
        log_density: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        row_weights: ArrayLike | None = None,
    ) -> None:
        self.values = as_matrix(values, "scores")
        rows, columns = self.values.shape
        self.names = group_names(names, columns)
        self.groups = self._column_numbers(np.asarray(groups))
        self.targets = None if targets is None else _per_row(targets, rows, "targets")
        self.lengths = None if lengths is None else _sizes(lengths, rows, "lengths")
        self.row_weights = None if row_weights is None else _sizes(row_weights, rows, "row_weights")
        self.log_density = None if log_density is None else as_matrix(log_density, "log_density")
        if self.log_density is not None and self.log_density.shape != self.values.shape:
            raise InputError(
                f"log_density has shape {self.log_density.shape}, but the scores have shape "
                f"{self.values.shape}."
            )
        if (is_empty := self.group_sizes() <= 0).any():
            column = is_empty.argmax()
            raise InputError(
                f"Group {self.names[column]!r} is empty. The scores must include rows from every "
                "group that has a proxy."
            )

    def group_sizes(self) -> Vector:
        """Compute each group's total size, by which its summed loss is divided.

        Returns:
            (K,) row counts, weighted by `lengths` and `row_weights` if they are given.
        """
        sizes = self.lengths
        if self.row_weights is not None:
            sizes = self.row_weights if sizes is None else sizes * self.row_weights
        return np.bincount(self.groups, sizes, len(self.names)).astype(np.float64)

    def _column_numbers(self, groups: NDArray) -> NDArray[np.intp]:
        rows, columns = self.values.shape
        if groups.shape != (rows,):
            raise InputError(f"groups has shape {groups.shape}, but {rows} rows are scored.")
        if groups.dtype.kind in "biuf":
            known = (groups >= 0) & (groups < columns)
            if groups.dtype.kind == "f":
                known &= groups == np.floor(groups)
            numbers, allowed = groups, f"whole numbers from 0 to {columns - 1}"
        else:
            column_of = {name: column for column, name in enumerate(self.names)}
            labels, inverse = np.unique(groups.astype(str), return_inverse=True)
            numbers = np.array([column_of.get(label, -1) for label in labels])[inverse]
            known, allowed = numbers >= 0, ", ".join(self.names[:20])
        if not known.all():
            row = int(known.argmin())
            raise InputError(
                f"Row {row} is in group '{groups[row]}', which has no column of scores. "
                f"The groups are {allowed}."
            )
        return numbers.astype(np.intp, copy=False)


def as_matrix(values: ArrayLike, what: str) -> NDArray:
    """Convert `values` to a non-empty 2-D numeric array. A memory map is returned unread."""
    try:
        matrix = values if isinstance(values, np.memmap) else np.asarray(values)
        if matrix.dtype.kind not in "fiu":
            matrix = matrix.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a table of numbers ({error}).") from error
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"{what} must have a row per example and a column per group; its shape is "
            f"{matrix.shape}."
        )
    return matrix


def _per_row(values: ArrayLike, rows: int, what: str) -> Vector:
    numbers = np.asarray(values, dtype=np.float64)
    if numbers.shape != (rows,):
        raise InputError(f"{what} has shape {numbers.shape}, but {rows} rows are scored.")
    if not (is_finite := np.isfinite(numbers)).all():
        row = is_finite.argmin()
        raise InputError(f"{what}: row {row} is {numbers[row]}, not a finite number.")
    return numbers


def _sizes(values: ArrayLike, rows: int, what: str) -> Vector:
    numbers = _per_row(values, rows, what)
    if (is_negative := numbers < 0).any():
        row = is_negative.argmax()
        raise InputError(f"{what}: row {row} is {numbers[row]:g}; it must be 0 or more.")
    return numbers

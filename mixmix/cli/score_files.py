"""Read a file of precomputed scores and solve for the weights, for `mixmix solve`."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmix.errors import CellError, InputError, suggest, warn
from mixmix.mixture import Mixture, Scores, solve
from mixmix.runs.weights import WeightsFile

if TYPE_CHECKING:
    from mixmix.readers.tables.table import Table

ARRAYS = {
    "scores": "values",
    "log_likelihood": "values",
    "groups": "groups",
    "names": "names",
    "targets": "targets",
    "log_density": "log_density",
    "lengths": "lengths",
    "row_weights": "row_weights",
}
"""Mapping from each array name allowed in an .npz file to its `Scores` argument."""

COLUMNS = {"target": "targets", "length": "lengths", "row_weight": "row_weights"}
"""Mapping from each optional column of a score table to its `Scores` argument."""

NUMBER_LIKE = r"[-+−]?[.,]?\d"
"""Pattern for a cell that starts like a number. Columns with no such cell are ignored."""
ROW_LABEL = r"\d+(\.0)?|\d.*[^\d.,eE +-].*|\d+(-\d+)+"
"""Pattern for an integer, date or hash. A column of these is ignored unless it is a group's."""


def solve_file(flags: Namespace) -> Mixture:
    path, out = flags.scores, flags.out
    if out is not None and out.resolve() == path.resolve():
        raise InputError(f"--out would overwrite {path}. Choose another file for --out.")
    arguments = _read_arrays(path) if path.suffix.lower() == ".npz" else _read_columns(flags)
    try:
        scores = Scores(**arguments)
        _warn_if_implausible(path, scores)
        mixture = solve(
            scores,
            floors=_parse_limits(flags.floor, scores.names, "--floor"),
            caps=_parse_limits(flags.cap, scores.names, "--cap"),
            bootstrap=flags.bootstrap,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if out is not None:
        found = mixture.to_state() | {"weights": mixture.as_dict(), "scores": path.name}
        # Whole rows are mixed, never tokens.
        unit = "sequences" if scores.targets is None else "rows"
        WeightsFile.model_validate({"unit": unit, **found}).save(out)
    return mixture


def _warn_if_implausible(path: Path, scores: Scores) -> None:
    """Warn if the scores do not look like log-likelihoods, or the columns look mismatched.

    The solver accepts any numbers, so such mistakes would silently give wrong weights.
    """
    values, densities = scores.values, scores.log_density
    if densities is not None and 0 <= densities.min() < densities.max() <= 1:
        warn(f"{path}: every log_density is from 0 to 1. If they are probabilities, take the log.")
    if scores.targets is not None:
        return
    if values.min() >= 0 and values.max() > 0:
        warn(
            f"{path}: no score is negative, so the scores may be losses or probabilities instead "
            "of log-likelihoods. If so, these weights are wrong. Negate losses, or take the log "
            "of probabilities."
        )
        return
    groups = range(len(scores.names))
    means = np.array([values[scores.groups == group].mean(axis=0) for group in groups])
    is_own_best = means.diagonal() >= means.max(axis=1)
    if np.isfinite(means.diagonal()).all() and not is_own_best.any() and densities is None:
        warn(
            f"{path}: no group is scored best by its own proxy. Check that each column belongs to "
            "its group, and that the scores are log-likelihoods, where higher is better."
        )


def _read_arrays(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as stored:
            arrays = dict(stored)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from error
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or holds Python objects. Save arrays of numbers or strings "
            "with numpy.savez."
        ) from error
    if unknown := arrays.keys() - ARRAYS.keys():
        key = min(unknown)
        raise InputError(f"{path} holds an unknown array {key!r}. {suggest(key, ARRAYS)}")
    arguments = {ARRAYS[key]: array for key, array in arrays.items()}
    if not arguments.keys() >= {"values", "groups"}:
        raise InputError(
            f"{path} needs the arrays `scores`, of shape (N, K), and `groups`, of shape (N,)."
        )
    return arguments


def _read_columns(flags: Namespace) -> dict[str, Any]:
    from mixmix.readers.tables.options import ReadFlags
    from mixmix.readers.tables.table import Table

    path = flags.scores
    table = Table(path, ReadFlags.of(flags))
    labels = table.text(table.find("group"), missing=())
    if labels.hasnans:
        raise InputError(f"{path}, line {labels.isna().idxmax()}: the group is missing.")

    def numbers(column: str) -> np.ndarray:
        try:
            values = table.numbers(column)
        except CellError as error:  # its advice names config keys, which `solve` does not have
            raise InputError(error.problem) from error
        if values.hasnans:
            line = values.isna().idxmax()
            raise InputError(f"{path}, line {line}, column {column!r} is NaN or missing.")
        return values.to_numpy()

    arguments: dict[str, Any] = {}
    column_of = {label: table.match(label) for label in labels.unique()}
    numeric_columns = [
        column
        for column in table.columns
        if column != table.find("group")
        and (column in column_of.values() or table.text(column).str.match(NUMBER_LIKE).any())
    ]
    for name, argument in COLUMNS.items():
        if (column := table.match(name)) and column not in column_of.values():
            arguments[argument] = numbers(column)
            numeric_columns.remove(column)
    names = [column for column in numeric_columns if not column.lower().startswith("log_density")]
    names = _without_row_labels(table, names, column_of)
    if all(column_of.values()):
        groups = labels.map(column_of).to_numpy(str)
    elif labels.str.isdecimal().all():
        groups = labels.to_numpy(int)  # positions among the columns of scores
    else:
        label = next(label for label, column in column_of.items() if column is None)
        raise InputError(f"{path}: group {label!r} has no column. {suggest(label, names)}")
    if not names:
        raise InputError(f"{path} needs a column of scores for each group.")
    if any(column.lower().startswith("log_density") for column in numeric_columns):
        densities = [numbers(table.find(f"log_density_{name}")) for name in names]
        arguments["log_density"] = np.stack(densities, axis=1)
    values = np.stack([numbers(name) for name in names], axis=1)
    return {"values": values, "groups": groups, "names": names, **arguments}


def _without_row_labels(
    table: Table, names: list[str], column_of: Mapping[str, str | None]
) -> list[str]:
    """Drop columns that only identify rows, such as the index that pandas and R write."""
    if len(names) <= len(column_of):
        return names
    spare = [name for name in names if name not in column_of.values()]
    labels = [name for name in spare if table.text(name).dropna().str.fullmatch(ROW_LABEL).all()]
    named = [name for name in labels if not name.startswith(("column_", "Unnamed: "))]
    if named:
        warn(
            f"{table.path}: these columns were ignored because they look like row labels, not "
            f"scores: {', '.join(named)}."
        )
    return [name for name in names if name not in labels]


def _parse_limits(words: Sequence[str], names: Sequence[str], flag: str) -> Mapping[str, float]:
    """Parse `[GROUP=]SHARE` arguments into a limit by group. A bare SHARE applies to all."""
    limits: dict[str, float] = {}
    for word in sorted(words, key=lambda word: "=" in word):  # a group's own limit wins
        group, _, share = word.rpartition("=")
        try:
            limits |= dict.fromkeys([group] if group else names, float(share))
        except ValueError:
            raise InputError(
                f"{flag} takes a share such as 0.1 or code=0.1, not {word!r}."
            ) from None
    return limits

"""Each row's run, model size and length, and which runs did not finish."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.parsing.column_names import Role, leaf, role_of, says
from mixmix.logs.parsing.compound_cells import (
    counts,
    sizes_in_names,
    steps_in_names,
    tokens_in_names,
)
from mixmix.logs.parsing.weight_columns import numbers, texts, varies_within
from mixmix.runs.fit_file import Account

ALIKE = 1.05
"""Sizes, or lengths, within this factor of each other are the same."""
_FINISHED = r"(?i)finished|completed?|done|success(ful)?|succeeded|ok"
_UNDER_WAY = r"(?i)running|pending|scheduled|queued|in.progress"
_BROKEN = (
    r"(?i)crashed|failed|killed|preempted|cancell?ed|aborted|diverged|oom|error(ed)?|time.?out"
    r"|stopped|interrupted|incomplete|unfinished"
)


def names_a_scale(column: pd.Series) -> bool:
    """Whether it is text such as `pythia-410m` or `checkpoint-2000` throughout."""
    distinct = column.drop_duplicates()
    return any(read(distinct).notna().all() for read in (sizes_in_names, steps_in_names))


def sizes_of(frame: pd.DataFrame, given: str | None, account: Account) -> pd.Series:
    """Each row's parameters, from a column of them or else from names. NaN if nothing says."""
    named = [given] if given else [name for name in frame if role_of(name) is Role.SIZE]
    others = [] if given else [name for name in texts(frame) if name not in named]
    others.sort(key=lambda name: not says(name, "model|arch|architecture"))
    found = {name: _as_sizes(frame[name]) for name in (*named, *others)}
    for name in named:
        if found[name].isna().all() and (given or frame[name].nunique() > 1):
            raise InputError(
                f"{name!r} should give each run's parameters, such as 410M, but holds "
                f"{frame[name].dropna().head(1).tolist()}. Fix it, or --ignore {name}."
            )
    found = {
        name: sizes
        for name, sizes in found.items()
        if sizes.notna().all() or (sizes.notna().any() and name in named)
    }
    if not found:
        return pd.Series(np.nan, frame.index)
    name = max(found, key=lambda name: (name in named, differs(found[name])))
    account.use("model size", name)
    return found[name]


def _as_sizes(column: pd.Series) -> pd.Series:
    if column.dtype == float:
        return (column * _multiple(str(column.name))).where(column > 0)
    in_names = sizes_in_names(column)
    return in_names.fillna(counts(column)) if role_of(str(column.name)) is Role.SIZE else in_names


def _multiple(name: str) -> float:
    """For a heading such as `params (M)`."""
    return 1e9 if says(name, "b|billions?") else 1e6 if says(name, "m|millions?") else 1


def differs(values: pd.Series) -> bool:
    return bool(values.max() > ALIKE * values.min())


def lengths_of(
    frame: pd.DataFrame, runs: pd.Series, given: str | None, account: Account
) -> tuple[pd.Series, pd.Series, bool]:
    """How far each row had trained, how far its run was to go, and whether these count tokens.

    Either is NaN where the log does not say. `runs` need only tell mixtures and sizes apart.
    """
    found, unknown = _length_columns(frame, runs, given), pd.Series(np.nan, frame.index)
    if not found:
        return unknown, unknown, False

    def counts_tokens(name: str) -> bool:
        return says(name, "tokens?") or bool(found[name].max() >= 1e7)

    def merit(name: str) -> tuple[bool, ...]:
        is_plan = says(leaf(name), "max|target|planned|budget|final")
        is_loggers_count = name.endswith("_step") and leaf(name) == "step"
        is_whole = found[name].notna().mean() > 0.99
        is_moving = varies_within(found[name], runs)
        return is_moving, is_whole, not is_plan, not is_loggers_count, counts_tokens(name)

    name = given or max(found, key=lambda name: (*merit(name), found[name].nunique()))
    account.use("length", name)
    lengths, planned, in_tokens = found[name], unknown, counts_tokens(name)
    for other, values in found.items():
        reached = lengths / values
        is_bound = 1 / ALIKE < reached.max() < ALIKE and reached.min() < 1 / ALIKE
        if (
            is_bound
            and counts_tokens(other) == in_tokens
            and not _keeps_pace(values, lengths, runs)
        ):
            account.use("planned length", other)
            planned = values
            break
    for other in () if in_tokens or given else filter(counts_tokens, found):
        # Steps beside each run's total of tokens, or beside a count that only some rows have.
        total = found[other].groupby(runs).transform("max")
        steps = planned.fillna(lengths.where(found[other].notna()).groupby(runs).transform("max"))
        if (rate := total / steps).notna().all():
            account.use("length", other)
            return lengths * rate, planned * rate, True
    return lengths, planned, in_tokens


def _keeps_pace(values: pd.Series, lengths: pd.Series, runs: pd.Series) -> bool:
    """Two counters of one run both move, whereas a plan has a few values at most."""
    distinct = pd.DataFrame({"values": values, "lengths": lengths}).groupby(runs).nunique()
    return bool(((distinct["values"] > 1) & (distinct["values"] >= distinct["lengths"])).any())


def _length_columns(
    frame: pd.DataFrame, runs: pd.Series, given: str | None
) -> dict[str, pd.Series]:
    names = [name for name in numbers(frame) if role_of(name) in (Role.TOKENS, Role.STEPS)]
    found = {name: frame[name] * _multiple(name) for name in names if frame[name].notna().any()}
    if given:
        column = frame[given]
        if column.dtype != float:
            column = counts(column).fillna(steps_in_names(column))
        if column.isna().all():
            raise InputError(f"--length-column: {given!r} holds no counts of tokens or steps.")
        return found | {given: column * _multiple(given)}
    if any(varies_within(values, runs) for values in found.values()):
        return found
    for name in texts(frame):
        steps, tokens = steps_in_names(frame[name]), tokens_in_names(frame[name])
        if steps.notna().mean() > 0.5 and (differs(steps) or not found):
            return found | {name: steps}
        if not found and tokens.notna().all() and differs(tokens):  # as in llama-160m-3B
            return {name: tokens}
    epochs = [name for name in numbers(frame) if leaf(name) == "epoch"]
    return found | {name: frame[name] for name in epochs if varies_within(frame[name], runs)}


def are_finished(
    frame: pd.DataFrame, runs: pd.Series, names: pd.Series, account: Account
) -> pd.Series:
    """For each row, unless a column says that its run is under way or broke off."""
    is_kept = pd.Series(True, frame.index)
    for name in texts(frame):
        state = frame[name]
        if re.fullmatch(r"(is |has )?(finished|completed?|done)", leaf(name)):
            state = state.str.lower().replace({"true": "done", "false": "unfinished"})
        kinds = pd.Series(state.dropna().unique())
        is_known = kinds.str.fullmatch(f"{_FINISHED}|{_UNDER_WAY[4:]}|{_BROKEN[4:]}")
        if kinds.empty or not (is_known.all() or (is_known.any() and says(name, "state|status"))):
            continue
        account.use("state", name)
        has_ended = state.str.fullmatch(_FINISHED).groupby(runs).transform("any")
        is_out = state.str.fullmatch(_BROKEN) | (state.str.fullmatch(_UNDER_WAY) & ~has_ended)
        if is_out.all():
            raise InputError(f"By {name!r}, no run has finished. To use them, --ignore {name}.")
        if is_out.any():
            warn(
                f"Left out, being {' or '.join(state[is_out].unique())} by {name!r}: run "
                f"{listed(names[is_out].unique())}. To keep them, --ignore {name}."
            )
        is_kept &= ~is_out
    return is_kept

"""Find each row's model size and training length, and detect runs that did not finish."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.parsing.column_names import Role, has_word, leaf, role_of
from mixmix.logs.parsing.compound_cells import (
    parse_counts,
    sizes_in_names,
    steps_in_names,
    tokens_in_names,
)
from mixmix.logs.parsing.weight_columns import numeric_columns, text_columns, varies_within
from mixmix.runs.fit_file import Account

SAME_SCALE_RATIO = 1.05
"""Ratio within which two sizes, or two lengths, count as the same."""
_FINISHED = r"(?i)finished|completed?|done|success(ful)?|succeeded|ok"
_UNDER_WAY = r"(?i)running|pending|scheduled|queued|in.progress"
_BROKEN = (
    r"(?i)crashed|failed|killed|preempted|cancell?ed|aborted|diverged|oom|error(ed)?|time.?out"
    r"|stopped|interrupted|incomplete|unfinished"
)


def names_a_scale(column: pd.Series) -> bool:
    """Return True if all cells contain a model size (`pythia-410m`), or all a step (`step-20`)."""
    distinct = column.drop_duplicates()
    return any(read(distinct).notna().all() for read in (sizes_in_names, steps_in_names))


def sizes_of(frame: pd.DataFrame, given: str | None, account: Account) -> pd.Series:
    """Return each row's parameter count, or NaN if it is unknown.

    The count comes from a column of model sizes, or else from text such as `pythia-410m`. `given`
    is the column named by --size-column.
    """
    named = [given] if given else [name for name in frame if role_of(name) is Role.SIZE]
    others = [] if given else [name for name in text_columns(frame) if name not in named]
    others.sort(key=lambda name: not has_word(name, "model|arch|architecture"))
    found = {name: _as_sizes(frame[name]) for name in (*named, *others)}
    for name in named:
        if found[name].isna().all() and (given or frame[name].nunique() > 1):
            raise InputError(
                f"The column {name!r} should give each run's parameters, such as 410M, but holds "
                f"{frame[name].dropna().head(1).tolist()}. Fix it, or pass --ignore {name}."
            )
    found = {
        name: sizes
        for name, sizes in found.items()
        if sizes.notna().all() or (sizes.notna().any() and name in named)
    }
    if not found:
        return pd.Series(np.nan, frame.index)
    name = max(found, key=lambda name: (name in named, scales_differ(found[name])))
    account.use("model size", name)
    return found[name]


def _as_sizes(column: pd.Series) -> pd.Series:
    if column.dtype == float:
        return (column * _multiplier(str(column.name))).where(column > 0)
    in_names = sizes_in_names(column)
    is_named = role_of(str(column.name)) is Role.SIZE
    return in_names.fillna(parse_counts(column)) if is_named else in_names


def _multiplier(name: str) -> float:
    """Return the multiplier that a column's name implies, such as 1e6 for `params (M)`."""
    if has_word(name, "b|billions?"):
        return 1e9
    return 1e6 if has_word(name, "m|millions?") else 1


def scales_differ(values: pd.Series) -> bool:
    """Return True if the largest of these sizes or lengths exceeds the smallest by over 5%."""
    return bool(values.max() > SAME_SCALE_RATIO * values.min())


def lengths_of(
    frame: pd.DataFrame, weights: pd.DataFrame, runs: pd.Series, given: str | None, account: Account
) -> tuple[pd.Series, pd.Series, bool]:
    """Return each row's training length so far, its planned length, and whether they are tokens.

    Lengths are NaN where the log does not give them. `runs` labels the rows, and need only separate
    different mixtures and sizes. `given` is the column named by --length-column.
    """
    found, unknown = _length_columns(frame, runs, given), pd.Series(np.nan, frame.index)
    if not found:
        return unknown, unknown, False

    def counts_tokens(name: str) -> bool:
        return has_word(name, "tokens?") or bool(found[name].max() >= 1e7)

    def preference(name: str) -> tuple[bool, ...]:
        is_plan = has_word(leaf(name), "max|target|planned|budget|final")
        is_loggers_count = name.endswith("_step") and leaf(name) == "step"
        is_whole = found[name].notna().mean() > 0.99
        is_moving = varies_within(found[name], runs)
        return is_moving, is_whole, not is_plan, not is_loggers_count, counts_tokens(name)

    in_steps = max((name for name in found if not counts_tokens(name)), key=preference, default="")
    for name in filter(counts_tokens, found):
        if not given and _follows_mixture(found[name], found.get(in_steps), weights, runs):
            raise InputError(
                f"The column {name!r} would give each run's length, but it follows the mixture, as "
                "when the domains' examples differ in length. Leave it out with "
                f"--ignore {name}, or confirm it with --length-column {name}."
            )
    name = given or max(found, key=lambda name: (*preference(name), found[name].nunique()))
    account.use("length", name)
    lengths, planned, in_tokens = found[name], unknown, counts_tokens(name)
    for other, values in found.items():
        reached = lengths / values
        is_bound = reached.min() < 1 / SAME_SCALE_RATIO < reached.max() < SAME_SCALE_RATIO
        has_same_unit = counts_tokens(other) == in_tokens
        if is_bound and has_same_unit and not _is_progress_counter(values, lengths, runs):
            account.use("planned length", other)
            planned = values
            break
    if in_tokens or given:
        return lengths, planned, in_tokens
    for other in filter(counts_tokens, found):
        # Convert steps to tokens, using each run's total or a count that only some rows have.
        total = found[other].groupby(runs).transform("max")
        steps = planned.fillna(lengths.where(found[other].notna()).groupby(runs).transform("max"))
        if (rate := total / steps).notna().all():
            account.use("length", other)
            return lengths * rate, planned * rate, True
    return lengths, planned, in_tokens


def _follows_mixture(
    tokens: pd.Series, steps: pd.Series | None, weights: pd.DataFrame, runs: pd.Series
) -> bool:
    """Return True if the runs' tokens per step differ, and are mostly explained by the weights."""
    totals = tokens[np.isfinite(tokens)].groupby(runs).max()
    rates = (totals if steps is None else totals / steps[steps > 0].groupby(runs).max()).dropna()
    mixtures = weights.groupby(runs).first().loc[rates.index]
    is_planned = 2 * totals.nunique() <= len(mixtures.drop_duplicates())  # a few round lengths
    is_untestable = steps is None and len(rates) < mixtures.shape[1] + 5
    if is_planned or is_untestable or not (scales_differ(totals) and scales_differ(rates)):
        return False
    errors = rates - mixtures @ np.linalg.lstsq(mixtures, rates)[0]
    return bool(errors.var() < 0.3 * rates.var())


def _is_progress_counter(values: pd.Series, lengths: pd.Series, runs: pd.Series) -> bool:
    """Return True if the column `values` counts training progress, as a step number does.

    `lengths` holds the tokens or steps trained so far. Within some run, a progress counter has at
    least as many distinct values as `lengths`, and more than one. A column of planned totals, such
    as `max_steps`, does not.
    """
    distinct = pd.DataFrame({"values": values, "lengths": lengths}).groupby(runs).nunique()
    return bool(((distinct["values"] > 1) & (distinct["values"] >= distinct["lengths"])).any())


def _length_columns(
    frame: pd.DataFrame, runs: pd.Series, given: str | None
) -> dict[str, pd.Series]:
    """Return the candidate length columns as numbers: tokens, steps, steps in names, or epochs."""
    names = [name for name in numeric_columns(frame) if role_of(name) in (Role.TOKENS, Role.STEPS)]
    found = {name: frame[name] * _multiplier(name) for name in names if frame[name].notna().any()}
    if given:
        column = frame[given]
        if column.dtype != float:
            column = parse_counts(column).fillna(steps_in_names(column))
        if column.isna().all():
            raise InputError(f"--length-column: {given!r} holds no counts of tokens or steps.")
        return found | {given: column * _multiplier(given)}
    if any(varies_within(values, runs) for values in found.values()):
        return found
    for name in text_columns(frame):
        steps, tokens = steps_in_names(frame[name]), tokens_in_names(frame[name])
        if steps.notna().mean() > 0.5 and (scales_differ(steps) or not found):
            return found | {name: steps}
        if not found and tokens.notna().all() and scales_differ(tokens):  # as in llama-160m-3B
            return {name: tokens}
    epochs = [name for name in numeric_columns(frame) if leaf(name) == "epoch"]
    return found | {name: frame[name] for name in epochs if varies_within(frame[name], runs)}


def are_finished(
    frame: pd.DataFrame, runs: pd.Series, names: pd.Series, account: Account
) -> pd.Series:
    """Return a mask of the rows to keep: False where a status column says running or failed."""
    is_kept = pd.Series(True, frame.index)
    for name in text_columns(frame):
        state = frame[name]
        if re.fullmatch(r"(is |has )?(finished|completed?|done)", leaf(name)):
            state = state.str.lower().replace({"true": "done", "false": "unfinished"})
        kinds = pd.Series(state.dropna().unique())
        is_known = kinds.str.fullmatch(f"{_FINISHED}|{_UNDER_WAY[4:]}|{_BROKEN[4:]}")
        if not (is_known.any() and (is_known.all() or has_word(name, "state|status"))):
            continue
        account.use("state", name)
        has_ended = state.str.fullmatch(_FINISHED).groupby(runs).transform("any")
        is_out = state.str.fullmatch(_BROKEN) | (state.str.fullmatch(_UNDER_WAY) & ~has_ended)
        if is_out.all():
            raise InputError(
                f"The column {name!r} says that no run has finished. To use the runs anyway, pass "
                f"--ignore {name}."
            )
        if is_out.any():
            warn(
                f"These runs were left out because the column {name!r} marks them as "
                f"{' or '.join(state[is_out].unique())}: {listed(names[is_out].unique())}. To keep "
                f"them, pass --ignore {name}."
            )
        is_kept &= ~is_out
    return is_kept

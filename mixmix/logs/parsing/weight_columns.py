"""Find the columns of a log that hold the mixture weights."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from mixmix.errors import InputError, listed
from mixmix.logs.log_options import match_pattern, require_matches, split_commas
from mixmix.logs.parsing.column_names import METRIC_ROLES, Role, role_of
from mixmix.logs.parsing.compound_cells import ROUNDING, shares_in_names
from mixmix.runs.fit_file import Account
from mixmix.runs.weights import AFFIX, without_affix

WEIGHT_PREFIX = "weight:"
"""Prefix that marks a column as a domain's weight, so a metric can share the domain's name."""
MAX_SEARCHED = 1000
SEARCHED_ROWS = 1000
_FIX = "List the weight columns with --domains."


def text_columns(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes(exclude="number"))


def numeric_columns(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes("number"))


def result_columns(frame: pd.DataFrame) -> list[str]:
    """List the numeric columns whose names do not rule out a metric."""
    return [name for name in numeric_columns(frame) if role_of(name) in METRIC_ROLES]


def marked_weights(frame: pd.DataFrame) -> list[str]:
    """List the columns named weight:DOMAIN."""
    return [name for name in frame if name.casefold().startswith(WEIGHT_PREFIX)]


def domain_of(column: str) -> str:
    """Strip the `weight:` prefix from a column's name."""
    return re.sub(f"(?i)^{WEIGHT_PREFIX} *", "", column)


def group_ids(frame: pd.DataFrame) -> pd.Series:
    """Return a group number for each row. Identical rows get the same number."""
    if frame.columns.empty:
        return pd.Series(0, frame.index)
    return pd.Series(pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0], frame.index)


def varies_within(column: pd.Series, groups: pd.Series) -> bool:
    """Return True if `column` has more than one distinct value within some group."""
    return bool(column.groupby(groups.to_numpy()).nunique().max() > 1)


def mark_weights(frame: pd.DataFrame, weights: Sequence[str]) -> pd.DataFrame:
    """Rename the columns `weights` to weight:DOMAIN, and drop other columns with that prefix.

    A word for weight that all the columns share, as in `weight_web`, is no part of a domain's name.
    """
    frame = frame.drop(columns=[name for name in marked_weights(frame) if name not in weights])
    domains = {name: domain_of(name) for name in weights}
    bare = {name: without_affix(name) for name in weights}
    affixes = {found and found[0] for found in map(AFFIX.search, weights)}
    if len(affixes) == 1 and not marked_weights(frame) and not "".join(bare.values()).isdecimal():
        domains = bare
    return frame.rename(columns={name: WEIGHT_PREFIX + domains[name] for name in weights})


def with_weights(
    frame: pd.DataFrame, domains: Sequence[str], source: str, account: Account
) -> pd.DataFrame:
    """Find the weight columns, and return the frame with them renamed to weight:DOMAIN.

    `domains` comes from --domains. It selects columns by name. If the weights came from a list
    without names, it supplies their names in order. If it selects a single column, that column is
    one domain's share, and a second domain, `rest`, gets the remainder.
    """
    if len(domains) == 1 and domains[0] in numeric_columns(frame):
        share = frame[domains[0]]
        rest = (1 if share.max() <= 1 else 100) - share
        return mark_weights(frame.assign(rest=rest), [*domains, "rest"])
    try:
        if not marked_weights(frame):
            chosen = _selected_columns(domains, frame) or weight_columns(frame, source)
            return mark_weights(frame, chosen)
    except InputError:
        for name in text_columns(frame):
            if (shares := shares_in_names(frame[name])) is not None:
                account.use("mixture", name)
                frame = pd.concat([frame, shares.add_prefix(WEIGHT_PREFIX)], axis=1)
                break
        else:
            raise
    marked, names = marked_weights(frame), split_commas(domains)
    keys = [domain_of(name) for name in marked]
    if len(names) == len(keys) and all(map(str.isdecimal, keys)) and not set(names) & {*frame}:
        renamed = {old: WEIGHT_PREFIX + new for old, new in zip(marked, names, strict=True)}
        return frame.rename(columns=renamed)
    if domains and all(match_pattern(name, keys) for name in names):
        domains = [WEIGHT_PREFIX + name for name in names]
    return mark_weights(frame, _selected_columns(domains, frame) or marked)


def _selected_columns(domains: Sequence[str], frame: pd.DataFrame) -> list[str]:
    """Return the columns that --domains selects, refusing any that hold text."""
    chosen = require_matches(domains, list(frame), "--domains")
    if words := [name for name in chosen if name in text_columns(frame)]:
        raise InputError(f"--domains: the column {words[0]!r} does not hold weights.")
    return chosen


def check_one_mixture(weights: pd.DataFrame) -> None:
    """Refuse weights of which a part is a whole mixture by itself, as each phase of a run is."""
    rows = weights.drop_duplicates()[:SEARCHED_ROWS]
    total = rows.sum(axis=1).median()
    if total < 1.5 or abs(total / 100 - 1) < ROUNDING or rows.shape[1] > MAX_SEARCHED:
        return
    for chosen, _ in _sums(rows):
        if 1.5 * rows.iloc[:, chosen].sum(axis=1).median() < total:
            raise InputError(
                f"The weights are at least two mixtures, such as a run's phases, and one is "
                f"{listed(rows.columns[chosen])}. A law takes one mixture for each run. Choose one "
                "with --domains and --ignore the rest, or average them by their tokens."
            )


def weight_columns(frame: pd.DataFrame, source: str) -> list[str]:
    """Find the columns that sum to 1, or to 100, in nearly every row."""
    shares = _possible_shares(frame)
    # A history may give the weights on only one of each run's rows.
    filled = shares.count(axis=1)
    fullest = shares[filled == filled.max()]
    attempts = [shares, fullest] if 3 <= len(fullest) < len(shares) else [shares]
    for rows in attempts:
        if found := _search(rows.iloc[:: len(rows) // SEARCHED_ROWS + 1].fillna(0), source):
            return found
    raise InputError(f"{source}: no columns sum to 1 or to 100 in every run. {_FIX}")


def _possible_shares(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the numeric columns whose values lie between 0 and 100."""
    shares = frame[numeric_columns(frame)].replace([np.inf, -np.inf], np.nan)
    shares = shares.dropna(axis=1, how="all")  # an empty column is a metric not yet filled in
    return shares.loc[:, (shares.min() >= 0) & (shares.max() <= 100.5)].dropna(how="all")


def _search(shares: pd.DataFrame, source: str) -> list[str]:
    """Find the weights among columns with no other role, or else among all the columns."""
    plain = [name for name in shares if role_of(name) in (Role.UNKNOWN, Role.CONFIG)]
    if len(plain) > MAX_SEARCHED:
        raise InputError(f"{source} has over {MAX_SEARCHED:,} columns to search. {_FIX}")
    best, miss = _best_sum(shares[plain], source)
    if miss > 1e-3 and shares.shape[1] <= MAX_SEARCHED:  # a domain may be named like something else
        wider, wider_miss = _best_sum(shares, source, refuse_ties=not best)
        is_named = all(role_of(name) in (Role.LOWER, Role.HIGHER) for name in wider)
        if wider_miss < miss / 3 and set(best) <= set(wider) and not is_named:
            best = wider
    return best


def _best_sum(
    shares: pd.DataFrame, source: str, refuse_ties: bool = True
) -> tuple[list[str], float]:
    """Return the set of columns whose row sums are nearest to 1 or 100, and its relative error.

    With `refuse_ties`, raise `InputError` if a disjoint set of columns fits about as well.
    """
    misses = {frozenset(chosen): miss for chosen, miss in _sums(shares)}
    if not misses:
        return [], np.inf
    best = min(misses, key=lambda chosen: (misses[chosen], -len(chosen)))
    for rival in misses:
        if refuse_ties and not rival & best and misses[rival] < misses[best] + 0.005:
            first, second = (shares.columns[min(chosen)] for chosen in (best, rival))
            raise InputError(
                f"{source}: two sets of columns could be the weights, one with {first!r} and one "
                f"with {second!r}. {_FIX}"
            )
    return [name for position, name in enumerate(shares) if position in best], misses[best]


def _sums(shares: pd.DataFrame) -> Iterator[tuple[list[int], float]]:
    """Yield (column positions, relative error) for each candidate set that sums to 1 or 100.

    The error is the 80th percentile over the rows.
    """
    values = shares.to_numpy(float)
    varies = (values != values[:1]).any(axis=0) | (len(values) == 1)
    for whole in (1, 100):
        for chosen in _candidates(shares, whole):
            sums = values[:, chosen].sum(axis=1)
            errors = abs(sums[sums > 0] / whole - 1)  # an export may hold other runs too
            is_near = errors < ROUNDING
            if len(chosen) > 1 and 2 * is_near.sum() > len(values) and varies[chosen].any():
                miss = round(float(np.quantile(errors, 0.8)), 9)
                if miss < ROUNDING:
                    yield chosen, miss


def _candidates(shares: pd.DataFrame, whole: float) -> Iterator[list[int]]:
    """Yield sets of column positions that might sum to `whole`.

    The sets are adjacent columns, columns with the same first or last word, all columns that never
    exceed `whole` (also with each one left out), and those chosen by non-negative least squares.
    """
    values = shares.to_numpy()
    if not values.size:
        return
    totals = np.c_[np.zeros(len(values)), values.cumsum(axis=1)][:25]
    sums = np.median(totals[:, None] - totals[..., None], axis=0)
    for start, stop in np.argwhere(abs(sums / whole - 1) < 2 * ROUNDING):
        yield list(range(start, stop))
    words = [re.findall(r"[^\W_]+", name) or [""] for name in shares]
    for end in (0, -1):
        for word in dict.fromkeys(one[end] for one in words):
            yield [position for position, one in enumerate(words) if one[end] == word]
    small = np.flatnonzero(values.max(axis=0) <= whole).tolist()
    yield small
    for left_out in small:
        yield [position for position in small if position != left_out]
    used = nnls(values, np.full(len(values), whole), maxiter=100 * values.shape[1])[0]
    yield np.flatnonzero((abs(used - 1) < 0.5) | ~values.any(axis=0)).tolist()

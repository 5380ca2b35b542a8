"""Which columns of a log are the mixture's weights."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixmix.errors import InputError
from mixmix.logs.log_options import fitting, matching, typed_names
from mixmix.logs.parsing.column_names import METRIC_ROLES, Role, role_of
from mixmix.logs.parsing.compound_cells import ROUNDING, shares_in_names

if TYPE_CHECKING:  # it loads the law, which the quick look at a log does without
    from mixmix.runs.fit_file import Account

WEIGHT_PREFIX = "weight:"
"""Before each domain's name in a plan, so that a metric may have that name too."""
MAX_SEARCHED = 1000
SEARCHED_ROWS = 1000
_FIX = "Name the weights' columns with --domains."


def texts(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes(exclude="number"))


def numbers(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes("number"))


def results_in(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers whose names do not rule out a metric."""
    return [name for name in numbers(frame) if role_of(name) in METRIC_ROLES]


def marked_weights(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.casefold().startswith(WEIGHT_PREFIX)]


def domain_of(column: str) -> str:
    return re.sub(f"(?i)^{WEIGHT_PREFIX} *", "", column)


def groups_of(frame: pd.DataFrame) -> pd.Series:
    """A number for each row, which equal rows share."""
    if frame.columns.empty:
        return pd.Series(0, frame.index)
    return pd.Series(pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0], frame.index)


def varies_within(column: pd.Series, groups: pd.Series) -> bool:
    return bool(column.groupby(groups.to_numpy()).nunique().max() > 1)


def marking(frame: pd.DataFrame, weights: Sequence[str]) -> pd.DataFrame:
    """The frame with those columns, and no others, named weight:DOMAIN."""
    frame = frame.drop(columns=[name for name in marked_weights(frame) if name not in weights])
    return frame.rename(columns={name: WEIGHT_PREFIX + domain_of(name) for name in weights})


def with_weights(
    frame: pd.DataFrame, domains: Sequence[str], source: str, account: Account
) -> pd.DataFrame:
    """The frame with its weights marked. `domains` name columns, or a list's numbers in order."""
    if len(domains) == 1 and domains[0] in numbers(frame):  # the share of one of two domains
        share = frame[domains[0]]
        rest = (1 if share.max() <= 1 else 100) - share
        return marking(frame.assign(rest=rest), [*domains, "rest"])
    try:
        if not marked_weights(frame):
            return marking(frame, _chosen(domains, frame) or weight_columns(frame, source))
    except InputError:
        for name in texts(frame):
            if (shares := shares_in_names(frame[name])) is not None:
                account.use("mixture", name)
                frame = pd.concat([frame, shares.add_prefix(WEIGHT_PREFIX)], axis=1)
                break
        else:
            raise
    marked, names = marked_weights(frame), typed_names(domains)
    keys = [domain_of(name) for name in marked]
    if len(names) == len(keys) and all(map(str.isdecimal, keys)) and not set(names) & {*frame}:
        return frame.rename(
            columns=dict(zip(marked, [WEIGHT_PREFIX + n for n in names], strict=True))
        )
    if domains and all(fitting(name, keys) for name in names):
        domains = [WEIGHT_PREFIX + name for name in names]
    return marking(frame, _chosen(domains, frame) or marked)


def _chosen(domains: Sequence[str], frame: pd.DataFrame) -> list[str]:
    chosen = matching(domains, list(frame), "--domains")
    if words := [name for name in chosen if name in texts(frame)]:
        raise InputError(f"--domains: the column {words[0]!r} does not hold weights.")
    return chosen


def weight_columns(frame: pd.DataFrame, source: str) -> list[str]:
    """The columns that sum to 1, or to 100, in nearly every row."""
    shares = _possible_shares(frame)
    # A history may give the weights on only one of each run's rows.
    filled = shares.count(axis=1)
    fullest = shares[filled == filled.max()]
    for rows in (shares, fullest) if 3 <= len(fullest) < len(shares) else (shares,):
        if found := _search(rows.iloc[:: len(rows) // SEARCHED_ROWS + 1].fillna(0), source):
            return found
    raise InputError(f"{source}: no columns sum to 1 or to 100 in every run. {_FIX}")


def likely_weights(frame: pd.DataFrame, source: str) -> list[str]:
    """The first columns that are found to sum to a whole, if any. It is quicker, and less sure."""
    shares = _possible_shares(frame).head(100).fillna(0)
    shares = shares[_plainly_named(shares, source)]
    return next(([shares.columns[at] for at in chosen] for chosen, _ in _sums(shares)), [])


def _possible_shares(frame: pd.DataFrame) -> pd.DataFrame:
    shares = frame[numbers(frame)].replace([np.inf, -np.inf], np.nan)
    shares = shares.dropna(axis=1, how="all")  # an empty one is a metric to come
    return shares.loc[:, (shares.min() >= 0) & (shares.max() <= 100.5)].dropna(how="all")


def _plainly_named(shares: pd.DataFrame, source: str) -> list[str]:
    plain = [name for name in shares if role_of(name) in (Role.UNKNOWN, Role.CONFIG)]
    if len(plain) > MAX_SEARCHED:
        raise InputError(f"{source} has over {MAX_SEARCHED:,} columns to search. {_FIX}")
    return plain


def _search(shares: pd.DataFrame, source: str) -> list[str]:
    best, miss = _summing(shares[_plainly_named(shares, source)], source)
    if miss > 1e-3 and shares.shape[1] <= MAX_SEARCHED:  # a domain may be named like something else
        wider, wider_miss = _summing(shares, source, rivals_matter=not best)
        is_named = all(role_of(name) in (Role.LOWER, Role.HIGHER) for name in wider)
        if wider_miss < miss / 3 and set(best) <= set(wider) and not is_named:
            best = wider
    return best


def _summing(
    shares: pd.DataFrame, source: str, rivals_matter: bool = True
) -> tuple[list[str], float]:
    """The columns whose sum is nearest to a whole, and by how much most rows miss it."""
    misses = {frozenset(chosen): miss for chosen, miss in _sums(shares)}
    if not misses:
        return [], np.inf
    best = min(misses, key=lambda chosen: (misses[chosen], -len(chosen)))
    for rival in misses:
        if rivals_matter and not rival & best and misses[rival] < misses[best] + 0.005:
            first, second = (shares.columns[min(chosen)] for chosen in (best, rival))
            raise InputError(
                f"{source}: two sets of columns could be the weights, one with {first!r} and one "
                f"with {second!r}. {_FIX}"
            )
    return [name for position, name in enumerate(shares) if position in best], misses[best]


def _sums(shares: pd.DataFrame) -> Iterator[tuple[list[int], float]]:
    """The places of columns that vary and sum to about a whole, and how far most rows miss it."""
    values = shares.to_numpy(float)
    varies = (values != values[:1]).any(axis=0) | (len(values) == 1)
    for whole in (1, 100):
        for chosen in _candidates(shares, whole):
            sums = values[:, chosen].sum(axis=1)
            sums = sums[sums > 0]  # an export may hold other runs too
            is_near = abs(sums / whole - 1) < ROUNDING
            if len(chosen) > 1 and 2 * is_near.sum() > len(values) and varies[chosen].any():
                miss = round(float(np.quantile(abs(sums / whole - 1), 0.8)), 9)
                if miss < ROUNDING:
                    yield chosen, miss


def _candidates(shares: pd.DataFrame, whole: float) -> Iterator[list[int]]:
    """Neighbours, columns that share a word, those small enough, and a regression's choice."""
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
    from scipy.optimize import nnls  # slow to load, and a quick look seldom gets this far

    used = nnls(values, np.full(len(values), whole), maxiter=100 * values.shape[1])[0]
    yield np.flatnonzero((abs(used - 1) < 0.5) | ~values.any(axis=0)).tolist()

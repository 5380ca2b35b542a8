"""Which columns of a table of runs are weights, which are metrics, and which way is better."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from mixmix.errors import InputError, listed, suggest, warn
from mixmix.law.inputs import UNEQUAL_SUMS

WEIGHT_PREFIX = "weight:"
"""Before each domain's name in a plan, so that a metric may have that name too."""
MAX_SEARCHED = 1000

IDENTIFIER = re.compile(
    r"(?i)column_1|unnamed: ?0|#|no\.?|((run|trial|exp|experiment|job|mix|mixture|model)[ _.-]?)?"
    r"(id|idx|index|name|key|number)?"
)
RUN_SIZE = re.compile(
    r"(?i)((n|num|total|train|training|global|model)[ _.-])?"
    r"(tokens|steps?|iter(ation)?s?|params|parameters|size|flops)"
)
BOOKKEEPING = re.compile(
    r"(?i)_.*|seed|lr|batch.size|epochs?|duration|seconds|(gpu.)?hours|cost"
    r"|date|time(stamp)?|created.*|sum|total|notes?|comments?|status|state"
    r"|(.+[/_ .])?(learning.rate|grad.?norm|runtime|throughput|mfu|\w+.per.sec(ond)?)"
    r"|.+[/_ .](stderr|stdev|std)(,.*)?"
    r"|train(ing)?.loss"  # it is on the run's own mixture, so it only says which data is easy
)
METRIC_NAMES = re.compile(r"(?i)(metric|task|benchmark|variable)(.name)?")
"""A column that makes a table long: each row then holds one metric of one run."""
_LOWER = re.compile(r"loss|bpb|bpc|bits|ppl|perplexity|nll|entropy|\b(ce|err|error|wer|mse)\b")
_HIGHER = re.compile(
    r"accuracy|exact match|\b(acc|f1|em|bleu|rouge\w*|auc|reward|win rate)\b|pass@"
)


def matching(patterns: Sequence[str], names: Sequence[str], flag: str) -> list[str]:
    """The names that are given, or that fit a pattern such as mmlu_*, in any letter case."""
    found: set[str] = set()
    for pattern in patterns:
        fits = _fitting(pattern, names)
        if not fits and "," in pattern:
            fits = matching([part.strip() for part in pattern.split(",")], names, flag)
        if not fits:
            raise InputError(f"{flag}: nothing is named {pattern!r}. {suggest(pattern, names)}")
        found.update(fits)
    return [name for name in names if name in found]


def _fitting(pattern: str, names: Sequence[str]) -> list[str]:
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]


def weight_columns(numbers: pd.DataFrame, source: str) -> list[str]:
    """The columns that sum to 1, or to 100, in nearly every row."""
    if marked := [name for name in numbers if name.casefold().startswith(WEIGHT_PREFIX)]:
        return marked
    fix = "Name the weights' columns with --domains."
    shares = numbers.dropna(axis=1, how="all").fillna(0)  # an empty column is a metric to come
    shares = shares.loc[:, ((shares >= 0) & (shares <= 100.5)).all()]
    if shares.shape[1] > MAX_SEARCHED:
        raise InputError(f"{source} has over {MAX_SEARCHED:,} columns to search. {fix}")
    values, misses = shares.to_numpy(), {}
    for whole in (1, 100):
        for chosen in _candidates(shares, whole):
            miss = abs(values[:, chosen].sum(axis=1) / whole - 1)
            if len(chosen) > 1 and np.quantile(miss, 0.8) < UNEQUAL_SUMS / 2:
                misses[frozenset(chosen)] = round(float(np.quantile(miss, 0.8)), 9)
    if not misses:
        raise InputError(f"{source}: no columns sum to 1 or to 100 in every run. {fix}")
    best = min(misses, key=lambda chosen: (misses[chosen], -len(chosen)))
    for rival in misses:
        if not rival & best and misses[rival] < misses[best] + 0.005:
            first, second = (shares.columns[min(chosen)] for chosen in (best, rival))
            raise InputError(
                f"{source}: two sets of columns could be the weights, one with {first!r} and one "
                f"with {second!r}. {fix}"
            )
    return [name for position, name in enumerate(shares) if position in best]


def _candidates(shares: pd.DataFrame, whole: float) -> Iterator[list[int]]:
    """Neighbours, columns that share a word, those small enough, and a regression's choice."""
    values = shares.to_numpy()
    if not values.size:
        return
    totals = np.c_[np.zeros(len(values)), values.cumsum(axis=1)][:25]
    sums = np.median(totals[:, None] - totals[..., None], axis=0)
    for start, stop in np.argwhere(abs(sums / whole - 1) < UNEQUAL_SUMS):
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


def higher_is_better(
    losses: pd.DataFrame, said_higher: Sequence[str], said_lower: Sequence[str]
) -> list[str]:
    """By what the user said, or else by the name. Values that look like scores are not guessed."""
    if both := set(said_higher) & set(said_lower):
        raise InputError(f"{min(both)!r} is under both --higher-is-better and --lower-is-better.")
    words = {name: name.casefold().replace("_", " ") for name in losses}
    unsaid = [n for n in losses if n not in (*said_higher, *said_lower)]
    unsaid = [name for name in unsaid if not _LOWER.search(words[name])]
    by_name = [name for name in unsaid if _HIGHER.search(words[name])]
    if by_name:
        warn(f"Higher is taken to be better in {listed(by_name)}. If not, say --lower-is-better.")
    unknown = losses[[name for name in unsaid if name not in by_name]]
    unknown = unknown.loc[:, unknown.nunique() > 1]
    looks_like_a_loss = unknown.quantile(0.9).between(1, 15, inclusive="right")
    is_doubtful = (unknown.median() < 0) | unknown.columns.str.contains("(?i)score")
    is_doubtful |= ~looks_like_a_loss & (looks_like_a_loss.mean() < 0.8)
    if is_doubtful.any():
        raise InputError(
            f"Is higher or lower better in {listed(list(unknown), is_doubtful.to_numpy())}? Say so "
            "with --higher-is-better or --lower-is-better, which take names, or patterns like '*'. "
            "Leave out what is no metric with --ignore."
        )
    return [*said_higher, *by_name]

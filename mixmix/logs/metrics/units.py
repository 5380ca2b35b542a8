"""Put metrics on a common scale, so that none dominates the objective because of its unit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.metrics.directions import LARGEST_LOSS, Direction
from mixmix.logs.parsing.column_names import Role, has_word, role_of
from mixmix.logs.parsing.run_rows import Runs
from mixmix.runs.fit_file import Conversion


def choose_conversions(losses: pd.DataFrame) -> dict[str, Conversion]:
    """Choose unit conversions: perplexities to log loss, and percentages to fractions.

    Percentages are converted only if some other score is already a fraction.
    """
    found: dict[str, Conversion] = {
        name: "logarithm"
        for name in losses
        if has_word(name, r"\w*ppl|perplexity")
        and not has_word(name, "log|ln")
        and losses[name].min() >= 1
    }
    proportions = [n for n in losses if role_of(n) is Role.HIGHER and not has_word(n, "reward")]
    tops = losses[proportions].max()
    if (tops <= 1).any():
        found |= dict.fromkeys(tops.index[tops.between(1, 100, inclusive="right")], "fraction")
    return found


def convert(losses: pd.DataFrame, conversions: Mapping[str, Conversion]) -> pd.DataFrame:
    """Return a copy of `losses` with the conversions applied."""
    losses = losses.copy()
    for name, how in conversions.items():
        column = losses[name]
        losses[name] = np.log(column.where(column > 0)) if how == "logarithm" else column / 100
    return losses


def units_of(losses: pd.DataFrame, directions: Mapping[str, Direction]) -> pd.Series:
    """Infer each metric's unit from its range: loss, fraction, points or log-likelihood.

    A metric that fits none of these gets its own name as its unit.
    """
    units = {}
    for name, bottom, top in losses.quantile([0.1, 0.9]).T.itertuples():
        if not directions[name].higher_is_better:
            units[name] = "loss" if bottom >= 0 and top <= LARGEST_LOSS else name
        elif bottom >= 0 and top <= 100:
            units[name] = "fraction" if top <= 1 else "points"
        else:
            units[name] = "log-likelihood" if bottom >= -LARGEST_LOSS and top <= 0 else name
    units = pd.Series(units)
    if (units == "points").mean() >= 0.8:  # a hard task may score under 1 point in 100
        units = units.replace("fraction", "points")
    return units


def unit_factors(last: Runs, units: pd.Series, objective: str, is_weighted: bool) -> pd.Series:
    """Return a factor per metric that gives each unit the same spread as the most common unit.

    All factors are 1 if the user weighted the metrics, or if the objective is "worst".

    Raises:
        InputError: if the objective is "worst" and the ranges of the units do not overlap.
    """
    ones = pd.Series(1.0, units.index)
    if units.nunique() == 1:
        return ones
    examples = listed(units.drop_duplicates().index)
    if is_weighted:
        warn(
            f"{examples} are in different units. They are not rescaled automatically, because "
            "--metrics gives weights. Check that those weights allow for the units."
        )
        return ones
    if objective == "worst":
        bottoms = last.losses.min().groupby(units).min()
        tops = last.losses.max().groupby(units).max()
        if bottoms.max() > tops.min():
            raise InputError(
                f"{examples} are in different units, so --objective worst cannot compare them. "
                "Choose --metrics of one kind, or use --objective excess."
            )
        return ones
    spreads = last.within_scale(last.losses).var().groupby(units).mean() ** 0.5
    factors = units.map(spreads[units.mode()[0]] / spreads)
    return factors.where(np.isfinite(factors) & (factors > 0), 1.0)


def shares_of_variation(last: Runs, factors: pd.Series, objective: str) -> pd.Series:
    """Return each metric's share of the objective's variance at a fixed model size and length.

    `factors` are the metrics' weights in the objective, negated for scores. For "mean", a metric
    contributes its own variance. Otherwise it is credited with the runs in which it is the worst.
    """
    terms = last.losses * factors
    if objective == "mean":
        parts = last.within_scale(terms).var()
    else:
        terms = (last.within_scale(terms) if objective == "excess" else terms).fillna(-np.inf)
        terms.loc[:, factors == 0] = -np.inf
        worst = terms.max(axis=1).replace(-np.inf, np.nan).to_frame()
        squares = last.within_scale(worst).iloc[:, 0] ** 2
        parts = squares.groupby(terms.columns[terms.to_numpy().argmax(axis=1)]).sum()
    parts = parts.reindex(factors.index).fillna(0)
    return parts / (parts.sum() or 1)

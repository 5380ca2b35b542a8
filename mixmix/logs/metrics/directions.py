"""Whether higher or lower is better in each metric, and on what grounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.inputs import own_domains
from mixmix.logs.metrics.value_tests import benefit_of_variety, growth_with_scale
from mixmix.logs.parsing.column_names import Role, ends_as_a_metric, role_of, says
from mixmix.logs.parsing.run_rows import Runs

CLEAR = 3.0
"""A t statistic that chance does not explain."""
LARGEST_LOSS = 15.0
"""In nats or bits: more than guessing among a large vocabulary costs."""


class Direction(NamedTuple):
    higher_is_better: bool
    grounds: str


def directions(
    runs: Runs, metrics: Sequence[str], said_higher: Sequence[str], said_lower: Sequence[str]
) -> dict[str, Direction]:
    """By what the user or the files said, or else by the name, or else by the values.

    Raises:
        InputError: for columns that none of these settles.
    """
    if both := set(said_higher) & set(said_lower):
        raise InputError(f"{min(both)!r} is under both --higher-is-better and --lower-is-better.")
    found, belied = {}, _belied(runs, metrics)
    for name in metrics:
        if name in said_higher or name in said_lower:
            found[name] = Direction(name in said_higher, "as you said")
        elif name in runs.higher_is_better:
            found[name] = Direction(runs.higher_is_better[name], "as the results say")
        elif role_of(name) in (Role.LOWER, Role.HIGHER) and name not in belied:
            found[name] = Direction(role_of(name) is Role.HIGHER, "by its name")
    named = sum(direction.grounds != "as you said" for direction in found.values())
    if unknown := [name for name in metrics if name not in {*found, *belied}]:
        runs = replace(runs, losses=runs.losses[unknown])
        found |= _by_values(runs, named)
    if doubtful := [name for name in metrics if name not in found]:
        raise InputError(
            f"Is higher or lower better in {listed(doubtful)}? Say so with --higher-is-better or "
            "--lower-is-better, which take names, or patterns like '*'. Leave out what is no "
            "metric with --ignore."
        )
    return found


def _belied(runs: Runs, metrics: Sequence[str]) -> set[str]:
    """Those like `loss_spikes` or `loss_reduction`, which count something or run the wrong way."""
    names = [name for name in metrics if role_of(name) is Role.LOWER]
    own = own_domains(list(runs.weights), names)
    names = [n for n, row in zip(names, own, strict=True) if not (row.any() or ends_as_a_metric(n))]
    if not names:
        return set()
    last = replace(runs, losses=runs.losses[names]).last_checkpoints()
    worsening = np.maximum(growth_with_scale(last), benefit_of_variety(last))
    return set(last.losses.columns[((last.losses % 1).max() == 0) | (worsening > CLEAR)])


def _by_values(runs: Runs, named: int) -> dict[str, Direction]:
    """Values settle it for the losses on the domains, or for most of a log's metrics together.

    A few unknown columns among known metrics could be anything, so they are left in doubt.
    """
    last = runs.last_checkpoints()
    values, growth, variety = last.losses, growth_with_scale(runs), benefit_of_variety(last)
    top = values.quantile(0.9)
    is_measured = (values.min() >= 0) & ((values % 1).max() > 0)
    may_be_loss = is_measured & (top <= LARGEST_LOSS) & (growth < CLEAR)
    may_be_loss &= np.array([not says(name, "scores?|ratings?") for name in values])

    own = own_domains(list(last.weights), list(values))
    if own.any(axis=0).all():
        shares = pd.DataFrame(last.weights.to_numpy() @ own.T, values.index, values.columns)
        slopes = ((shares - shares.mean()) * (values - values.mean())).sum()
        if len(falling := values.columns[may_be_loss & (slopes < 0)]) > len(own.T) / 2:
            on_domains = values.columns[may_be_loss & own.any(axis=1)]
            if len(values.columns) - len(on_domains) <= len(falling) + named:
                return dict.fromkeys(on_domains, Direction(False, "falls with its domain's weight"))
    if len(top) <= named:
        return {}
    if len(top) >= 3 and (growth > CLEAR).mean() >= 0.8:
        whole = 1 if top.median() <= 1 else 100
        scores = values.columns[is_measured & (values.max() <= whole) & (growth > -CLEAR)]
        return dict.fromkeys(scores, Direction(True, "rises with size and length"))
    if top.between(1, LARGEST_LOSS, inclusive="right").mean() < 0.8 or variety.median() > CLEAR / 2:
        return {}
    losses = list(values.columns[may_be_loss & ((variety < CLEAR) | (growth < -CLEAR))])
    if len(losses) == len(top) and min(growth.median(), variety.median()) > -CLEAR:
        warn(f"Taken for losses by size alone: {listed(losses)}. If not, say --higher-is-better.")
    return dict.fromkeys(losses, Direction(False, "by its values"))

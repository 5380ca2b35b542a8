"""Decide whether higher or lower is better for each metric, and record the reason."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.inputs import match_domains
from mixmix.logs.metrics.value_tests import benefit_of_variety, growth_with_scale
from mixmix.logs.parsing.column_names import Role, ends_as_a_metric, has_word, role_of
from mixmix.logs.parsing.run_rows import Runs

SIGNIFICANT_T = 3.0
"""Threshold above which a t statistic counts as significant."""
LARGEST_LOSS = 15.0
"""Largest plausible loss in nats or bits: more than uniform guessing over a large vocabulary."""


class Direction(NamedTuple):
    higher_is_better: bool
    grounds: str
    """Reason for the direction, shown to the user."""


def directions(
    runs: Runs, metrics: Sequence[str], flagged_higher: Sequence[str], flagged_lower: Sequence[str]
) -> dict[str, Direction]:
    """Decide each metric's direction from the flags, the result files, its name or its values.

    The first of those that gives an answer wins.

    Raises:
        InputError: if a metric's direction cannot be decided, or the flags give it both directions.
    """
    if both := set(flagged_higher) & set(flagged_lower):
        raise InputError(
            f"{min(both)!r} matches both --higher-is-better and --lower-is-better. Remove it from "
            "one of them."
        )
    found, misnamed = {}, _misnamed_losses(runs, metrics)
    for name in metrics:
        if name in flagged_higher or name in flagged_lower:
            found[name] = Direction(name in flagged_higher, "as you said")
        elif name in runs.higher_is_better:
            found[name] = Direction(runs.higher_is_better[name], "as the results say")
        elif role_of(name) in (Role.LOWER, Role.HIGHER) and name not in misnamed:
            found[name] = Direction(role_of(name) is Role.HIGHER, "by its name")
    named = sum(direction.grounds != "as you said" for direction in found.values())
    if unknown := [name for name in metrics if name not in {*found, *misnamed}]:
        runs = replace(runs, losses=runs.losses[unknown])
        found |= _by_values(runs, named)
    if undecided := [name for name in metrics if name not in found]:
        raise InputError(
            f"Is higher or lower better in {listed(undecided)}? Say so with --higher-is-better or "
            "--lower-is-better, which take names, or patterns like '*'. If a column is not a "
            "metric, leave it out with --ignore."
        )
    return found


def _misnamed_losses(runs: Runs, metrics: Sequence[str]) -> set[str]:
    """Find columns named like a loss that do not behave like one, such as `loss_spikes`.

    They hold only integers, or they rise with scale or with a more even mixture, as
    `loss_reduction` does.
    """
    names = [name for name in metrics if role_of(name) is Role.LOWER]
    domain_match = match_domains(list(runs.weights), names)
    names = [n for n in compress(names, domain_match.sum(axis=1) == 0) if not ends_as_a_metric(n)]
    if not names:
        return set()
    last = replace(runs, losses=runs.losses[names]).last_checkpoints()
    worsening = np.maximum(growth_with_scale(last), benefit_of_variety(last))
    is_integer = (last.losses % 1).max() == 0
    return set(last.losses.columns[is_integer | (worsening > SIGNIFICANT_T)])


def _by_values(runs: Runs, named: int) -> dict[str, Direction]:
    """Infer from the metrics' values whether higher or lower is better.

    This works for per-domain losses, or for most of a log's metrics at once. `named` is the number
    of metrics whose direction came from their name or the files. A few unknown columns among many
    known metrics could be anything, so they are left undecided.
    """
    last = runs.last_checkpoints()
    values, growth, variety = last.losses, growth_with_scale(runs), benefit_of_variety(last)
    top = values.quantile(0.9)
    is_measured = (values.min() >= 0) & ((values % 1).max() > 0)
    may_be_loss = is_measured & (top <= LARGEST_LOSS) & (growth < SIGNIFICANT_T)
    may_be_loss &= np.array([not has_word(name, "scores?|ratings?") for name in values])

    domain_match = match_domains(list(last.weights), list(values))
    if domain_match.any(axis=0).all():
        shares = pd.DataFrame(
            last.weights.to_numpy() @ domain_match.T, values.index, values.columns
        )
        slopes = ((shares - shares.mean()) * (values - values.mean())).sum()
        falling = values.columns[may_be_loss & (slopes < 0)]
        if len(falling) > domain_match.shape[1] / 2:
            on_domains = values.columns[may_be_loss & domain_match.any(axis=1)]
            if len(values.columns) - len(on_domains) <= len(falling) + named:
                return dict.fromkeys(on_domains, Direction(False, "falls with its domain's weight"))
    if len(top) <= named:
        return {}
    if len(top) >= 3 and (growth > SIGNIFICANT_T).mean() >= 0.8:
        whole = 1 if top.median() <= 1 else 100
        scores = values.columns[is_measured & (values.max() <= whole) & (growth > -SIGNIFICANT_T)]
        return dict.fromkeys(scores, Direction(True, "rises with size and length"))
    is_in_range = top.between(1, LARGEST_LOSS, inclusive="right")
    if is_in_range.mean() < 0.8 or variety.median() > SIGNIFICANT_T / 2:
        return {}
    losses = list(
        values.columns[may_be_loss & ((variety < SIGNIFICANT_T) | (growth < -SIGNIFICANT_T))]
    )
    if len(losses) == len(top) and min(growth.median(), variety.median()) > -SIGNIFICANT_T:
        warn(
            "These metrics are assumed to be losses, only because their values are in a loss's "
            f"usual range: {listed(losses)}. If they are scores, give --higher-is-better."
        )
    return dict.fromkeys(losses, Direction(False, "by its values"))

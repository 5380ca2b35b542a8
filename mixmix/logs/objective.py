"""Choose a log's metrics, and give each a direction and a weight in the objective."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.fitting import MIN_RUNS
from mixmix.logs.log_options import require_matches
from mixmix.logs.metrics import units
from mixmix.logs.metrics.choosing import check_pooling, possible_metrics
from mixmix.logs.metrics.directions import directions
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.values import OlmixConfig, by_name
from mixmix.runs.fit_file import Account, MetricAccount


@dataclass(frozen=True)
class Objective:
    """Metrics to optimise, each with its direction, unit conversion and weight."""

    metrics: list[MetricAccount]

    @property
    def importance(self) -> dict[str, float]:
        """Weight of each metric in the objective, by label."""
        return {metric.label: metric.weight for metric in self.metrics}

    @property
    def scores(self) -> list[str]:
        """Labels of the metrics where higher is better."""
        return [metric.label for metric in self.metrics if metric.higher_is_better]

    def measured(self, runs: Runs) -> Runs:
        """Keep only the objective's metrics, converted and relabelled, and drop empty rows."""
        conversions = {one.name: one.conversion for one in self.metrics if one.conversion}
        losses = units.convert(runs.losses[[one.name for one in self.metrics]], conversions)
        runs = replace(runs, losses=losses.set_axis(list(self.importance), axis="columns"))
        is_empty = runs.losses.isna().all(axis=1)
        is_lost = is_empty.groupby(runs.scale["run"].to_numpy()).all()
        if is_lost.any():
            warn(
                "These runs were left out because they have no finite loss: "
                f"{listed(is_lost.index, is_lost)}."
            )
        return runs.rows(~is_empty)


def read_objective(
    flags: Namespace, runs: Runs, large: Runs | None, olmix: OlmixConfig, account: Account
) -> Objective:
    """Build the objective from the flags and the log's numeric columns.

    Records in `account` each chosen metric, and why each other column was left out.
    """
    columns = list(runs.losses)
    is_weighted = any("=" in word and word not in columns for word in flags.metrics)
    words = [word if "=" in word and word not in columns else f"{word}=1" for word in flags.metrics]
    requested = [word.rpartition("=")[0] for word in words]
    names = possible_metrics(
        runs, requested + flags.higher_is_better + flags.lower_is_better, account
    )
    if words:
        given = by_name(words, columns, "--metrics")
    else:
        given = {n: olmix.importance.get(n, 1.0) for n in names if n not in olmix.dropped}
    why = "not among --metrics" if words else "dropped by olmix's config"
    account.leave_out(why, *(name for name in names if name not in given))
    names = _with_enough_values([n for n in names if n in given], runs, large, bool(words), account)

    higher = require_matches(flags.higher_is_better, columns, "--higher-is-better")
    lower = require_matches(flags.lower_is_better, columns, "--lower-is-better")
    by_metric = directions(runs, names, higher, lower)
    check_pooling(runs, names)

    # Weights given by the user already account for the metrics' units.
    conversions = {} if is_weighted else units.choose_conversions(runs.losses[names])
    last = replace(runs, losses=units.convert(runs.losses[names], conversions)).last_checkpoints()
    factors = units.unit_factors(
        last, units.units_of(last.losses, by_metric), flags.objective, is_weighted
    )
    importance = factors * pd.Series(given)[names]
    scores = [name for name in names if by_metric[name].higher_is_better]
    signed = importance.mask(importance.index.isin(scores), -importance)
    shares = units.shares_of_variation(last, signed, flags.objective)
    if flags.objective == "mean" and not is_weighted and len(names) > 2 and shares.max() > 0.9:
        warn(
            f"{shares.idxmax()!r} supplies {shares.max():.0%} of the mean's variation, and so "
            "decides the answer. If that is not intended, weigh the metrics with --metrics."
        )
    account.metrics = [
        MetricAccount(
            name=name,
            higher_is_better=by_metric[name].higher_is_better,
            grounds=by_metric[name].grounds,
            conversion=conversions.get(name),
            weight=importance[name],
            share=shares[name],
        )
        for name in names
    ]
    return Objective(account.metrics)


def _with_enough_values(
    names: list[str], runs: Runs, large: Runs | None, are_requested: bool, account: Account
) -> list[str]:
    """Drop metrics that have values in too few runs, with a warning.

    Raises:
        InputError: if no metric remains, or if the user asked for one that would be dropped.
    """
    if not names:
        reasons = (f"{listed(columns)} ({why})" for why, columns in account.left_out.items())
        raise InputError(
            "The log has no metrics. These columns were left out: "
            f"{listed(reasons, separator='; ')}. To use one of them, give its full name to "
            "--metrics."
        )
    has_value = runs.losses[names].notna().groupby(runs.scale["run"].to_numpy()).any()
    usable = has_value.sum() >= min(MIN_RUNS, len(has_value))
    if large:
        usable &= np.isfinite(large.losses.reindex(columns=names)).any()
    if lacking := [name for name in names if not usable[name]]:
        where = f"fewer than {MIN_RUNS} runs{', or from no run of --large' if large else ''}"
        if are_requested or lacking == names:
            raise InputError(
                f"These metrics have values from {where}: {listed(lacking)}. Add values, or choose "
                "other --metrics."
            )
        warn(
            f"These metrics were left out because they have values from {where}: {listed(lacking)}."
        )
        account.leave_out("too few values", *lacking)
    return [name for name in names if usable[name]]

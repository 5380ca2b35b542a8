"""Which columns of numbers are metrics, and that no other column hides a difference among runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.inputs import own_domains
from mixmix.logs.log_options import fitting, typed_names
from mixmix.logs.metrics.value_tests import follows, is_an_average, moves_the_metrics
from mixmix.logs.parsing.column_names import (
    METRIC_ROLES,
    Role,
    ends_as_a_metric,
    is_held_out,
    is_on_training_data,
    leaf,
    role_of,
    says,
    words,
)
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.weight_columns import groups_of, results_in, varies_within
from mixmix.runs.fit_file import Account

TRAINING_LOSS = "measured on the run's own training data"
"""Such a loss only says which data is easy."""
CONSTANT = "the same in every run"


def possible_metrics(runs: Runs, said: Sequence[str], account: Account) -> list[str]:
    """The columns of numbers that neither their names nor their values rule out.

    `said` are the names and patterns that the user gave as metrics. A full name overrules all.
    """
    names, kept = list(runs.losses), []
    said = [*said, *typed_names(said)]
    certain = {name for word in said if "*" not in word for name in fitting(word, names)}
    likely = {name for word in said if word != "*" for name in fitting(word, names)}
    last = runs.last_checkpoints()
    derived = _derived(last.losses[results_in(last.losses)])
    derived |= dict.fromkeys(_training_losses(last), TRAINING_LOSS)
    for name in names:
        reason: str | None = role_of(name).value if role_of(name) not in METRIC_ROLES else None
        reason = CONSTANT if runs.losses[name].nunique() == 1 else reason
        reason = reason or derived.get(name)
        if not reason and role_of(name) is Role.UNKNOWN and name not in likely:
            reason = _ruled_out_by_values(last, last.losses[name])
        if reason and name not in certain:
            account.leave_out(reason, name)
        else:
            kept.append(name)
    for name, column in runs.labels.items():
        reason = Role.SEED.value if role_of(str(name)) is Role.SEED else "text"
        account.leave_out(CONSTANT if column.nunique() == 1 else reason, str(name))
    return kept


def _derived(results: pd.DataFrame) -> dict[str, str]:
    """Averages of other columns, and those named after one and far smaller, like `c4_loss_se`."""
    averages = [name for name in results if says(name, "avg|average|mean|macro|micro|overall")]
    parts = results.drop(columns=averages)
    found = {
        name: "an average of others" for name in averages if is_an_average(results[name], parts)
    }
    levels = results.median()
    metrics = {words(name): name for name in results if ends_as_a_metric(name)}
    for name in results:
        parent = metrics.get(words(name).rpartition(" ")[0])
        if parent and 0 <= levels[name] < levels[parent] / 10:
            found[name] = Role.SPREAD.value
    return found


def _training_losses(last: Runs) -> set[str]:
    """Those named so, a bare `loss` beside held-out ones, and the domains' losses as mixed.

    A training loss on one domain counts as a metric if nothing is held out.
    """
    names = results_in(last.losses)
    own = own_domains(list(last.weights), names)
    general = [name for name, domain in zip(names, own, strict=True) if not domain.any()]
    found = {name for name in general if is_on_training_data(name)}
    if any(map(is_held_out, names)):
        found |= set(filter(is_on_training_data, names))
        bare = [name for name in general if leaf(name) in ("loss", "lm loss")]
        found |= {name for name in bare if name.count("/") == 0 and not is_held_out(name)}
    if (own.sum(axis=0) == 1).all():
        by_domain = last.losses[names].to_numpy()[:, own.argmax(axis=0)]
        mixed = (last.weights.to_numpy() * by_domain).sum(axis=1)
        mixed = last.within_scale(pd.DataFrame(mixed)).to_numpy()
        others = last.within_scale(last.losses[[n for n in general if not is_held_out(n)]])
        found |= {name for name in others if follows(others[name], mixed, 0.99)}
    return found


def _ruled_out_by_values(last: Runs, column: pd.Series) -> str | None:
    values, weights = column.dropna(), last.weights.to_numpy()
    distinct, scales = values.nunique(), pd.Series(last.scales)
    if len(values) < 5:
        return None
    if scales.nunique() <= len(scales) / 2 and not varies_within(column, scales):
        return "set by the size and the length"
    amounts = weights * last.scale[["length"]].fillna(1).to_numpy()
    if values.min() >= 0 and follows(column, np.c_[weights, amounts], 0.9999):
        return "restates a weight"
    if (values % 1 == 0).all() and distinct == len(values) == np.ptp(values) + 1:
        return "counts the runs"
    is_round = all(value % 1 == 0 or float(f"{value:.2g}") == value for value in values.unique())
    return Role.SETTING.value if distinct <= min(3, len(values) / 3) and is_round else None


def check_pooling(runs: Runs, metrics: Sequence[str]) -> None:
    """Refuse if the metrics depend on a column that the law does not know, such as an optimiser."""
    last = runs.last_checkpoints()
    unused = [name for name in last.losses if role_of(name) not in (Role.LOWER, Role.HIGHER)]
    others = pd.concat(
        [last.labels, last.losses[unused].drop(columns=metrics, errors="ignore")], axis=1
    )
    last = replace(last, losses=last.losses[list(metrics)])
    mixtures, scales = groups_of(last.weights), pd.Series(last.scales)
    tables = last.scale["table"]
    if varies_within(tables, scales) and moves_the_metrics(last, tables):
        warn(
            "The tables' metrics differ whatever the mixture, and are pooled. If their models "
            "differ, give each one's size in a column or in its file's name."
        )
    for name, column in others.items():
        kinds = pd.Series(pd.factorize(column)[0])
        if role_of(str(name)) in (Role.SEED, Role.SPREAD) or not varies_within(kinds, scales):
            continue
        is_crossed = (kinds.groupby(mixtures.to_numpy()).nunique() == kinds.nunique()).all()
        is_balanced = is_crossed and role_of(str(name)) is not Role.UNKNOWN
        if kinds.nunique() > min(len(kinds) / 3, 200) or is_balanced:
            continue
        if moves_the_metrics(last, kinds):
            values = [
                f"{one:g}" if isinstance(one, float) else one for one in column.dropna().unique()
            ]
            raise InputError(
                f"The runs differ in {name!r} ({listed(values, most=3)}), and so do their metrics, "
                f"whatever the mixture. Keep one kind with --where {name}={values[0]}; say what it "
                "is with --size-column, --length-column or --metric-column; or pool them with "
                f"--ignore {name}."
            )

"""Choose which numeric columns are metrics, and detect other columns that confound the runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.inputs import match_domains
from mixmix.logs.log_options import match_pattern, split_commas
from mixmix.logs.metrics.value_tests import affects_metrics, correlates_with, is_an_average
from mixmix.logs.parsing.column_names import (
    METRIC_ROLES,
    Role,
    ends_as_a_metric,
    has_word,
    is_held_out,
    is_on_training_data,
    leaf,
    role_of,
    words,
)
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.weight_columns import group_ids, result_columns, varies_within
from mixmix.runs.fit_file import Account

TRAINING_LOSS = "measured on the run's own training data"
"""Reason for leaving out a training loss, which only shows which data is easy."""
CONSTANT = "the same in every run"


def possible_metrics(runs: Runs, requested: Sequence[str], account: Account) -> list[str]:
    """Return the numeric columns that neither their names nor their values rule out as metrics.

    `requested` holds the names and patterns that the user gave as metrics. A column requested by
    its full name is always kept. Reasons for leaving out the others are recorded in `account`.
    """
    names, kept = list(runs.losses), []
    requested = [*requested, *split_commas(requested)]
    certain = {name for word in requested if "*" not in word for name in match_pattern(word, names)}
    likely = {name for word in requested if word != "*" for name in match_pattern(word, names)}
    last = runs.last_checkpoints()
    derived = _derived_columns(last.losses[result_columns(last.losses)])
    derived |= dict.fromkeys(_training_losses(last), TRAINING_LOSS)
    for name in names:
        reason = derived.get(name)
        if runs.losses[name].nunique() == 1:
            reason = CONSTANT
        elif role_of(name) not in METRIC_ROLES and name not in runs.weights:
            reason = role_of(name).value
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


def _derived_columns(results: pd.DataFrame) -> dict[str, str]:
    """Find columns derived from other metrics, and map each to the reason for leaving it out.

    These are averages of other columns, and error bars such as `c4_loss_se`: named after a metric
    and far smaller than it.
    """
    averages = [name for name in results if has_word(name, "avg|average|mean|macro|micro|overall")]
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
    """Find the columns that measure loss on the run's own training data.

    These are columns named as training losses, a bare `loss` beside held-out metrics, and columns
    that track the mixture-weighted average of the domains' losses. A training loss on one domain
    still counts as a metric if the log has no held-out metrics.
    """
    names = result_columns(last.losses)
    domain_match = match_domains(list(last.weights), names)
    general = [name for name, domain in zip(names, domain_match, strict=True) if not domain.any()]
    found = {name for name in general if is_on_training_data(name)}
    if any(map(is_held_out, names)):
        found |= set(filter(is_on_training_data, names))
        bare = [name for name in general if leaf(name) in ("loss", "lm loss")]
        found |= {name for name in bare if name.count("/") == 0 and not is_held_out(name)}
    if (domain_match.sum(axis=0) == 1).all():
        by_domain = last.losses[names].to_numpy()[:, domain_match.argmax(axis=0)]
        mixed = (last.weights.to_numpy() * by_domain).sum(axis=1)
        mixed = last.within_scale(pd.DataFrame(mixed)).to_numpy()
        others = last.within_scale(last.losses[[n for n in general if not is_held_out(n)]])
        found |= {name for name in others if correlates_with(others[name], mixed, 0.99)}
    return found


def _ruled_out_by_values(last: Runs, column: pd.Series) -> str | None:
    """Return the reason why a column's values show that it is not a metric, or None."""
    values, weights = column.dropna(), last.weights.to_numpy()
    distinct, scales = values.nunique(), pd.Series(last.scales)
    if len(values) < 5:
        return None
    if scales.nunique() <= len(scales) / 2 and not varies_within(column, scales):
        return "set by the size and the length"
    amounts = weights * last.scale[["length"]].fillna(1).to_numpy()
    if values.min() >= 0 and correlates_with(column, np.c_[weights, amounts], 0.9999):
        return "restates a weight"
    if (values % 1 == 0).all() and distinct == len(values) == np.ptp(values) + 1:
        return "counts the runs"
    is_round = all(value % 1 == 0 or float(f"{value:.2g}") == value for value in values.unique())
    return Role.SETTING.value if distinct <= min(3, len(values) / 3) and is_round else None


def check_pooling(runs: Runs, metrics: Sequence[str]) -> None:
    """Refuse runs whose metrics depend on a column that the law ignores, such as the optimiser.

    If the metrics differ systematically between the input tables, warn instead of refusing.
    """
    last = runs.last_checkpoints()
    unused = [name for name in last.losses if role_of(name) not in (Role.LOWER, Role.HIGHER)]
    others = pd.concat(
        [last.labels, last.losses[unused].drop(columns=metrics, errors="ignore")], axis=1
    )
    last = replace(last, losses=last.losses[list(metrics)])
    mixtures, scales = group_ids(last.weights), pd.Series(last.scales)
    tables = last.scale["table"]
    if varies_within(tables, scales) and affects_metrics(last, tables):
        warn(
            "The tables' metrics differ by more than their mixtures explain, but the tables are "
            "fitted together. If they come from different model sizes, give each size in a column "
            "or in the file name."
        )
    for name, column in others.items():
        kinds = pd.Series(pd.factorize(column)[0])
        if role_of(str(name)) in (Role.SEED, Role.SPREAD) or not varies_within(kinds, scales):
            continue
        is_crossed = (kinds.groupby(mixtures.to_numpy()).nunique() == kinds.nunique()).all()
        is_balanced = is_crossed and role_of(str(name)) is not Role.UNKNOWN
        if kinds.nunique() > min(len(kinds) / 3, 200) or is_balanced:
            continue
        if affects_metrics(last, kinds):
            values = [
                f"{one:g}" if isinstance(one, float) else one for one in column.dropna().unique()
            ]
            raise InputError(
                f"The runs differ in {name!r} ({listed(values, most=3)}), which changes their "
                "metrics independently of the mixture. Keep one value with "
                f"--where {name}={values[0]}; declare the column as --size-column, --length-column "
                f"or --metric-column; or fit all the runs together with --ignore {name}."
            )

"""Combine the rows of all tables, and group them into runs and their checkpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.parsing.column_names import has_word
from mixmix.logs.parsing.compound_cells import size_and_tokens, without_steps
from mixmix.logs.parsing.scales import SAME_SCALE_RATIO, scales_differ
from mixmix.logs.parsing.weight_columns import group_ids, result_columns
from mixmix.runs.fit_file import Account


@dataclass(frozen=True)
class Runs:
    """Parallel data frames with one row per checkpoint, indexed by the log's names for the rows."""

    weights: pd.DataFrame
    """Mixture weights, with one column per domain. Each row sums to 1."""
    losses: pd.DataFrame
    """Candidate metrics: every numeric column with no other role, until the metrics are chosen."""
    labels: pd.DataFrame
    """Text columns that have no other role."""
    scale: pd.DataFrame
    """Run identity, model size and training progress of each row.

    `run` is a unique run name, `size` the parameter count, `length` the training done so far, and
    `final` the run's planned length. `in_tokens` is 1 if lengths count tokens and 0 if they count
    steps. A numeric column may be all NaN.
    """
    higher_is_better: dict[str, bool] = field(default_factory=dict)
    """Direction of each metric for which the input files state one."""

    def rows(self, chosen: pd.Series | np.ndarray) -> Runs:
        """Select rows by a boolean mask or by position."""
        chosen = np.asarray(chosen)
        frames = ("weights", "losses", "labels", "scale")
        return replace(self, **{name: getattr(self, name).iloc[chosen] for name in frames})

    def last_checkpoints(self) -> Runs:
        """Keep each run's last checkpoint. If most runs finished, drop those that did not."""
        ends = self.scale.groupby("run")["length"].transform("max")
        is_last = ~(self.scale["length"] < ends)
        is_final = is_last & ~(SAME_SCALE_RATIO * ends < self.scale["final"])
        return self.rows(is_final if 2 * is_final.sum() > is_last.sum() else is_last)

    @cached_property
    def scales(self) -> np.ndarray:
        """Group number of each row, shared by rows of about equal model size and run length."""
        logs = np.log(self.scale[["size", "length"]].astype(float))
        return group_ids(((logs.max() - logs) / np.log(SAME_SCALE_RATIO**2)).round()).to_numpy()

    def within_scale(self, values: pd.DataFrame) -> pd.DataFrame:
        """Subtract from each value the mean over the rows of its model size and run length."""
        return values - values.groupby(self.scales).transform("mean").to_numpy()

    @property
    def counts_tokens(self) -> bool:
        return bool(self.scale["in_tokens"].max() == 1)


def combine_runs(parts: Sequence[Runs], sources: Sequence[list[Path]], account: Account) -> Runs:
    """Concatenate the runs of several tables, name them, and drop unusable rows.

    Columns are sorted, so that their order in a file cannot change the result.
    """
    parts = _add_sizes_from_file_names(parts, sources, account)
    weights, losses, labels, scale = (
        pd.concat([getattr(part, name) for part in parts]).sort_index(axis=1)
        for name in ("weights", "losses", "labels", "scale")
    )
    scale["table"] = np.repeat(range(len(parts)), [len(part.scale) for part in parts])
    if (is_new := weights.isna().any()).any():
        missing = listed(list(weights), is_new.to_numpy())
        warn(f"These domains are missing from some tables, and get weight 0 there: {missing}.")
    if scale["in_tokens"].nunique() > 1:
        raise InputError(
            "Some tables count tokens and others count steps. Use the same unit in every table."
        )
    stated = {
        name: is_higher for part in parts for name, is_higher in part.higher_is_better.items()
    }
    runs = Runs(weights.fillna(0), losses, labels, scale, stated)
    return _drop_truncated_runs(_name_runs(_fill_missing_scales(runs)))


def _add_sizes_from_file_names(
    parts: Sequence[Runs], sources: Sequence[list[Path]], account: Account
) -> list[Runs]:
    """Take model sizes from file names such as `losses_60m.csv`, if no table has a size."""
    named = [
        [path.name for path in paths if size_and_tokens(path.name)[0] > 0] for paths in sources
    ]
    if not all(named) or any(part.scale["size"].notna().any() for part in parts):
        return list(parts)
    account.use("model size", *(f"the name {names[0]}" for names in named))
    return [
        replace(part, scale=part.scale.assign(size=size_and_tokens(names[0])[0]))
        for part, names in zip(parts, named, strict=True)
    ]


def _fill_missing_scales(runs: Runs) -> Runs:
    """Fill in a missing model size or run length if all other rows agree, or else drop the row.

    Rows from before training began are dropped too.
    """
    scale = runs.scale.copy()
    for column in ("size", "length"):
        if not scales_differ(scale[column]):
            scale[column] = scale[column].max()
    is_start = scale["length"] <= 0  # the model before any training
    is_missing = scale[["size", "length"]].isna()
    is_unknown = (is_missing & ~is_missing.all()).any(axis=1)
    if is_unknown.any():
        names = listed(scale.index[is_unknown].unique())
        warn(
            "Rows of these runs were left out because they have no model size or run length, "
            f"although other rows do: {names}."
        )
    return replace(runs, scale=scale).rows(~(is_start | is_unknown))


def _name_runs(runs: Runs) -> Runs:
    """Group rows into runs, and put a unique name for each in the `run` column.

    Rows belong to one run if they agree in name, mixture, size, seed and planned length.
    """
    scale = runs.scale.reset_index(drop=True)
    traits = [scale[["name", "seed", "size", "final"]], runs.weights.reset_index(drop=True)]
    run = group_ids(pd.concat(traits, axis=1))
    checkpoint = group_ids(pd.DataFrame({"run": run, "length": scale["length"]}))
    if checkpoint.duplicated().any():
        runs, is_kept = _merge_duplicates(runs, checkpoint.to_numpy())
        run, checkpoint = run[is_kept], checkpoint[is_kept]
        repeat = checkpoint.groupby(checkpoint).cumcount()
        is_repeat = runs.scale.assign(at=checkpoint.to_numpy()).duplicated(["table", "at"])
        if (is_named := is_repeat & (runs.scale["name"] != "")).any():
            name = runs.scale.index[is_named][0]
            warn(
                f"There are several rows for run {name!r}, and they count as repeated runs. If "
                "they are checkpoints, give the column of steps as --length-column."
            )
        run = group_ids(pd.DataFrame({"run": run, "repeat": repeat}))
    names = without_steps(pd.Series(runs.scale.index)).groupby(run.to_numpy()).first()
    copies = names.groupby(names).cumcount()
    names = names.mask(copies > 0, names + " (" + (copies + 1).astype(str) + ")")
    return replace(runs, scale=runs.scale.assign(run=run.map(names).to_numpy()))


def _merge_duplicates(runs: Runs, checkpoint: np.ndarray) -> tuple[Runs, np.ndarray]:
    """Merge the rows of each checkpoint whose metrics are split across rows or logged twice.

    Rows with conflicting values stay separate. Returns the runs, and a mask of the rows kept.
    """
    losses = runs.losses.reset_index(drop=True)
    tally = "nunique" if scales_differ(runs.scale["length"]) else "count"  # runs may be repeated
    agrees = losses[result_columns(losses)].groupby(checkpoint).transform(tally).max(axis=1) <= 1
    losses.loc[agrees] = losses.groupby(checkpoint).transform("first")
    is_kept = ~(agrees & pd.Series(checkpoint).duplicated()).to_numpy()
    return replace(runs, losses=losses.set_axis(runs.losses.index)).rows(is_kept), is_kept


def _drop_truncated_runs(runs: Runs) -> Runs:
    """Set each run's planned length, and drop runs that stopped early and have only one row.

    A stopped run's checkpoints are still useful, but a single row would look like a final result.
    """
    if not scales_differ(runs.scale["length"]):
        return replace(runs, scale=runs.scale.assign(final=runs.scale["length"]))
    scale = runs.scale.assign(final=_planned_lengths(runs).to_numpy())
    lengths = scale.groupby("run")["length"]
    is_short = SAME_SCALE_RATIO * lengths.transform("max") < scale["final"]
    scale["final"] = scale["final"].where(is_short, lengths.transform("max"))
    is_stub = is_short & (lengths.transform("size") == 1)
    if is_stub.any():
        names = listed(scale["run"], is_stub)
        warn(f"These runs were left out because they stopped early and have only one row: {names}.")
    kept = replace(runs, scale=scale).rows(~is_stub)
    return _fill_missing_scales(kept)


def _planned_lengths(runs: Runs) -> pd.Series:
    """Return the planned length of each row's run: as logged, or else inferred.

    By default it is the length at the run's last checkpoint. But a run may have stopped early: it
    ends before most runs of its model size, and either few runs end where it does or its learning
    rate has decayed less than theirs. Such a run gets their length as its planned length.
    """
    scale, rates = runs.scale, _final_rates(runs)
    ends = scale.groupby("run")[["size", "length"]].max()
    for _, peers in ends.groupby("size", dropna=False)["length"]:
        ordered = np.sort(peers)
        low, high = peers / SAME_SCALE_RATIO, peers * SAME_SCALE_RATIO
        similar_count = ordered.searchsorted(high) - ordered.searchsorted(low)
        usual = peers.iloc[similar_count.argmax()]
        if 2 * similar_count.max() > len(peers):
            is_rare = similar_count <= max(1, len(peers) // 8)
            is_undecayed = rates[peers.index] > rates[peers.index].median() + 0.1
            ends.loc[peers.index[(is_rare | is_undecayed) & (peers < usual)], "length"] = usual
    return scale["final"].where(scale["final"].notna(), scale["run"].map(ends["length"]).to_numpy())


def _final_rates(runs: Runs) -> pd.Series:
    """Return each run's last learning rate as a fraction of its peak, or NaN if not logged."""
    ordered = runs.rows(runs.scale["length"].argsort())
    names = [name for name in runs.losses if has_word(name, "lr|learning rate")]
    rates = ordered.losses[names].groupby(ordered.scale["run"].to_numpy())
    return (rates.last() / rates.max()).min(axis=1)

"""The rows of all the tables, sorted into runs and their checkpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.parsing.column_names import says
from mixmix.logs.parsing.compound_cells import size_and_tokens, without_steps
from mixmix.logs.parsing.scales import ALIKE, differs
from mixmix.logs.parsing.weight_columns import groups_of, results_in
from mixmix.runs.fit_file import Account


@dataclass(frozen=True)
class Runs:
    """Frames with a row for each checkpoint, indexed by the names that the log gives them."""

    weights: pd.DataFrame
    """Each row sums to 1."""
    losses: pd.DataFrame
    """Every column of numbers that has no other role, until the metrics are chosen."""
    labels: pd.DataFrame
    """Every such column of text."""
    scale: pd.DataFrame
    """`run`, a name of the run's own; its `size`; the row's `length`, and the `final` one of the
    run's schedule; and `in_tokens`, which is 0 if those count steps. Numbers may be all NaN."""
    higher_is_better: dict[str, bool] = field(default_factory=dict)
    """Where the files say."""

    def rows(self, chosen: pd.Series | np.ndarray) -> Runs:
        chosen = np.asarray(chosen)
        frames = ("weights", "losses", "labels", "scale")
        return replace(self, **{name: getattr(self, name).iloc[chosen] for name in frames})

    def last_checkpoints(self) -> Runs:
        """Of the runs that reached their end, if enough did."""
        ends = self.scale.groupby("run")["length"].transform("max")
        is_last = ~(self.scale["length"] < ends)
        is_final = is_last & ~(ALIKE * ends < self.scale["final"])
        return self.rows(is_final if 2 * is_final.sum() > is_last.sum() else is_last)

    @cached_property
    def scales(self) -> np.ndarray:
        """A number for each row, which rows of about the same size and length share."""
        logs = np.log(self.scale[["size", "length"]].astype(float))
        return groups_of(((logs.max() - logs) / np.log(ALIKE**2)).round()).to_numpy()

    def within_scale(self, values: pd.DataFrame) -> pd.DataFrame:
        """Less their mean over the rows of the same size and length."""
        return values - values.groupby(self.scales).transform("mean").to_numpy()

    @property
    def counts_tokens(self) -> bool:
        return bool(self.scale["in_tokens"].max() == 1)


def gathered(parts: Sequence[Runs], sources: Sequence[list[Path]], account: Account) -> Runs:
    """Columns are sorted, so that their order in a file cannot change the answer."""
    parts = _sized_by_file(parts, sources, account)
    weights, losses, labels, scale = (
        pd.concat([getattr(part, name) for part in parts]).sort_index(axis=1)
        for name in ("weights", "losses", "labels", "scale")
    )
    scale["table"] = np.repeat(range(len(parts)), [len(part.scale) for part in parts])
    if (is_new := weights.isna().any()).any():
        missing = listed(list(weights), is_new.to_numpy())
        warn(f"Not in every table, and taken as 0 where it is absent: {missing}.")
    if scale["in_tokens"].nunique() > 1:
        raise InputError("Some tables count tokens and others steps. Give all the same column.")
    stated = {name: said for part in parts for name, said in part.higher_is_better.items()}
    runs = Runs(weights.fillna(0), losses, labels, scale, stated)
    return _without_stubs(_identified(_with_known_scales(runs)))


def _sized_by_file(
    parts: Sequence[Runs], sources: Sequence[list[Path]], account: Account
) -> list[Runs]:
    """As in `losses_1m.csv` and `losses_60m.csv`, if the tables themselves give no size."""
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


def _with_known_scales(runs: Runs) -> Runs:
    """A size or a length that is missing is that of the others, if they agree."""
    scale = runs.scale.copy()
    for column in ("size", "length"):
        if not differs(scale[column]):
            scale[column] = scale[column].max()
    is_start = scale["length"] <= 0  # the model before any training
    is_unknown = (scale[["size", "length"]].isna() & scale[["size", "length"]].notna().any()).any(
        axis=1
    )
    if is_unknown.any():
        names = listed(scale.index[is_unknown].unique())
        warn(f"Left out, having no size or length where other rows have one: run {names}.")
    return replace(runs, scale=scale).rows(~(is_start | is_unknown))


def _identified(runs: Runs) -> Runs:
    """Rows are one run's if they agree in name, mixture, size, seed and planned length."""
    scale = runs.scale.reset_index(drop=True)
    traits = [scale[["name", "seed", "size", "final"]], runs.weights.reset_index(drop=True)]
    run = groups_of(pd.concat(traits, axis=1))
    checkpoint = groups_of(pd.DataFrame({"run": run, "length": scale["length"]}))
    if checkpoint.duplicated().any():
        runs, is_kept = _merged(runs, checkpoint.to_numpy())
        run, checkpoint = run[is_kept], checkpoint[is_kept]
        repeat = checkpoint.groupby(checkpoint).cumcount()
        is_repeat = runs.scale.assign(at=checkpoint.to_numpy()).duplicated(["table", "at"])
        if (is_named := is_repeat & (runs.scale["name"] != "")).any():
            name = runs.scale.index[is_named][0]
            warn(
                f"There are several rows for run {name!r}, and they count as repeated runs. If "
                "they are checkpoints, give their step's column as --length-column."
            )
        run = groups_of(pd.DataFrame({"run": run, "repeat": repeat}))
    names = without_steps(pd.Series(runs.scale.index)).groupby(run.to_numpy()).first()
    copies = names.groupby(names).cumcount()
    names = names.mask(copies > 0, names + " (" + (copies + 1).astype(str) + ")")
    return replace(runs, scale=runs.scale.assign(run=run.map(names).to_numpy()))


def _merged(runs: Runs, checkpoint: np.ndarray) -> tuple[Runs, np.ndarray]:
    """A checkpoint's metrics may be spread over several rows or tables, or be written twice."""
    losses = runs.losses.reset_index(drop=True)
    tally = "nunique" if differs(runs.scale["length"]) else "count"  # whole runs may be repeated
    agrees = losses[results_in(losses)].groupby(checkpoint).transform(tally).max(axis=1) <= 1
    losses.loc[agrees] = losses.groupby(checkpoint).transform("first")
    is_kept = ~(agrees & pd.Series(checkpoint).duplicated()).to_numpy()
    return replace(runs, losses=losses.set_axis(runs.losses.index)).rows(is_kept), is_kept


def _without_stubs(runs: Runs) -> Runs:
    """A run that stopped short still gives checkpoints, but one row would pass for a result."""
    if not differs(runs.scale["length"]):
        return replace(runs, scale=runs.scale.assign(final=runs.scale["length"]))
    scale = runs.scale.assign(final=_planned_lengths(runs).to_numpy())
    lengths = scale.groupby("run")["length"]
    is_short = ALIKE * lengths.transform("max") < scale["final"]
    scale["final"] = scale["final"].where(is_short, lengths.transform("max"))
    is_stub = is_short & (lengths.transform("size") == 1)
    if is_stub.any():
        warn(f"Left out, having stopped short: run {listed(scale['run'], is_stub)}.")
    kept = replace(runs, scale=scale).rows(~is_stub)
    return _with_known_scales(kept)


def _planned_lengths(runs: Runs) -> pd.Series:
    """What the log says, or else the run's own end.

    A run that ends before most others of its size stopped short of them, if few end where it does
    or if its learning rate has not decayed as theirs has.
    """
    scale, rates = runs.scale, _final_rates(runs)
    ends = scale.groupby("run")[["size", "length"]].max()
    for _, peers in ends.groupby("size", dropna=False)["length"]:
        ordered = np.sort(peers)
        company = ordered.searchsorted(peers * ALIKE) - ordered.searchsorted(peers / ALIKE)
        usual = peers.iloc[company.argmax()]
        if 2 * company.max() > len(peers):
            is_rare = company <= max(1, len(peers) // 8)
            is_undecayed = rates[peers.index] > rates[peers.index].median() + 0.1
            ends.loc[peers.index[(is_rare | is_undecayed) & (peers < usual)], "length"] = usual
    return scale["final"].where(scale["final"].notna(), scale["run"].map(ends["length"]).to_numpy())


def _final_rates(runs: Runs) -> pd.Series:
    """Each run's last learning rate as a share of its highest. NaN if the log has none."""
    ordered = runs.rows(runs.scale["length"].argsort())
    names = [name for name in runs.losses if says(name, "lr|learning rate")]
    rates = ordered.losses[names].groupby(ordered.scale["run"].to_numpy())
    return (rates.last() / rates.max()).min(axis=1)

"""How far one method's worst-group loss is below another's, and how much of that may be noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mixmix.errors import InputError
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import ExampleLosses, Result

_RESAMPLES = 2000
_TEXT_BLOCKS = 32
_BLOCKS = 200


@dataclass(frozen=True)
class Gain:
    baseline: str
    loss: float
    baseline_loss: float
    interval: tuple[float, float] | None
    """A 95% interval for `amount`. None if the run has no test losses to resample."""

    @property
    def amount(self) -> float:
        return self.baseline_loss - self.loss

    @property
    def beyond_noise(self) -> bool:
        if self.interval is None:
            return False
        return self.interval[0] > 0 if self.amount > 0 else self.interval[1] < 0


def gain_over_best_baseline(result: Result, folder: RunFolder) -> Gain | None:
    """A baseline is any other method that has weights and is no form of MixMax."""
    baselines = {
        name: method.worst_loss
        for name, method in result.methods.items()
        if method.weights and name != result.lead and not name.startswith("mixmax")
    }
    if not baselines:
        return None
    best = min(baselines, key=baselines.__getitem__)
    try:
        ours, theirs = folder.test_losses(result.lead), folder.test_losses(best)
        interval = gain_interval(ours, theirs, in_runs=result.unit == "tokens")
    except InputError:  # result.json alone still makes a report
        interval = None
    return Gain(best, result.methods[result.lead].worst_loss, baselines[best], interval)


def gain_interval(
    ours: ExampleLosses, theirs: ExampleLosses, in_runs: bool
) -> tuple[float, float] | None:
    """A paired bootstrap, within each group, of their worst-group loss minus ours.

    It resamples blocks of examples, so a large test set costs no more than a small one. With
    `in_runs` a block is a run of neighbours: windows cut from one document are not independent.
    """
    if not len(ours.group) or not np.array_equal(ours.group, theirs.group):
        return None
    random = np.random.default_rng(0)
    worst = np.full((2, _RESAMPLES), -np.inf)
    by_group = np.argsort(ours.group, kind="stable")
    for members in np.split(by_group, np.flatnonzero(np.diff(ours.group[by_group])) + 1):
        members = members[ours.size[members] > 0]
        if not len(members):
            continue
        blocks = min(len(members), _TEXT_BLOCKS if in_runs else _BLOCKS)
        position = np.arange(len(members))
        block = position * blocks // len(members) if in_runs else position % blocks
        drawn = random.integers(blocks, size=(_RESAMPLES, blocks))
        for row, losses in zip(worst, (ours, theirs), strict=True):
            loss, size = (
                np.bincount(block, values[members])[drawn].sum(axis=1)
                for values in (losses.loss, losses.size)
            )
            np.maximum(row, loss / size, out=row)
    if not np.isfinite(worst).all():
        return None
    low, high = np.quantile(worst[1] - worst[0], [0.025, 0.975])
    return float(low), float(high)

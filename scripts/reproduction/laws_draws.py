"""Draws of small runs to fit on, each with the larger runs that judge the fit."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmix import MixingLaw, MixmixWarning
from reproduction.ladder import LADDERS, train_ladder
from reproduction.laws import Runs, data_of, load, read_regmix
from reproduction.trials import Study

SMALLEST_RUNG, OTHER_RUNGS = 12, 6
"""How many of a ladder's mixtures are drawn at each size and length."""


class Draw(NamedTuple):
    small: Runs
    sizes: pd.DataFrame
    """For each of its rows, the further arguments of `MixingLaw.fit`."""
    large: Runs
    large_size: dict[str, float]
    """The arguments of `MixingLaw.at`."""

    def fit(self, seed: int) -> MixingLaw:
        with warnings.catch_warnings(action="ignore", category=MixmixWarning):
            law = MixingLaw(seed=seed).fit(*self.small, **self.sizes.to_dict("list"))
            return law.at(**self.large_size)


def from_ladder(study: Study, name: str, seed: int) -> list[Draw]:
    """With every checkpoint of the three smaller sizes. The largest has a draw for each length."""
    log, rng = train_ladder(study, LADDERS[name]), np.random.default_rng(seed)
    is_largest = log.parameters == log.parameters.max()
    rungs = [rung for _, rung in log[~is_largest].groupby(["parameters", "final_tokens"])]
    drawn: list[pd.DataFrame] = []
    for rung in rungs:
        count = OTHER_RUNGS if drawn else SMALLEST_RUNG
        drawn.append(rung[rung.run.isin(rng.choice(rung.run.unique(), count, replace=False))])
    small = pd.concat(drawn).rename(columns={"run": "runs"})
    sizes = small[["parameters", "run_tokens", "final_tokens", "runs"]]
    finished = log[is_largest & (log.run_tokens == log.final_tokens)]
    return [
        Draw(_runs(small), sizes, _runs(large), {"parameters": size, "run_tokens": length})
        for (size, length), large in finished.groupby(["parameters", "run_tokens"])
    ]


def regmix_to_1b(study: Study, seed: int) -> Draw:
    """32 runs at 1M and 8 at 60M, all of 1B tokens. The runs at 1B have 25B."""
    data, rng = data_of(study), np.random.default_rng(seed)
    parts = (
        _some(read_regmix(data, "train", "1m"), 32, rng),
        _some(read_regmix(data, "test", "60m"), 8, rng),
    )
    small = Runs(*(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True)))
    sizes = pd.DataFrame({"parameters": np.repeat([1e6, 6e7], [32, 8]), "run_tokens": 1e9})
    large = read_regmix(data, "test", "1B")
    return Draw(small, sizes, large, {"parameters": 1e9, "run_tokens": 25e9})


def regmix_to_60m(study: Study, seed: int, noise: float = 0.0) -> Draw:
    """32 runs at 1M, whose mixtures were trained at 60M too. `noise` is in standard deviations."""
    data, rng = data_of(study), np.random.default_rng(seed)
    weights, losses = _some(read_regmix(data, "test", "1m"), 32, rng)
    losses += noise * losses.std().to_numpy() * rng.normal(size=losses.shape)
    return Draw(Runs(weights, losses), pd.DataFrame(), read_regmix(data, "test", "60m"), {})


def from_olmix(study: Study, seed: int, table: str) -> Draw:
    """Two runs for each domain, with a fifth of the metrics. With one size, all runs judge."""
    pool, tests, _ = load(data_of(study), table)
    weights, losses = (pd.concat(parts) for parts in zip(pool, tests["same"], strict=True))
    runs = Runs(weights, losses.iloc[:, seed % 5 :: 5])
    return Draw(
        _some(runs, 2 * weights.shape[1], np.random.default_rng(seed)), pd.DataFrame(), runs, {}
    )


def _some(runs: Runs, count: int, rng: np.random.Generator) -> Runs:
    return runs.take(rng.permutation(len(runs.weights))[:count])


def _runs(log: pd.DataFrame) -> Runs:
    weights = log.filter(like="weight:").rename(columns=lambda name: name.removeprefix("weight:"))
    return Runs(weights, log.filter(like="loss:"))

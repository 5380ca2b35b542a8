"""Sample small runs to fit a law on, together with the larger runs to test it on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from reproduction.ladder import LADDER, train_ladder
from reproduction.laws import Runs, data_of, load, read_regmix
from reproduction.trials import Study

SMALLEST_RUNG, OTHER_RUNGS = 12, 6
"""The number of mixtures to sample at the ladder's smallest rung, and at each other rung."""
SIZE = ["parameters", "run_tokens"]


class Draw(NamedTuple):
    small: Runs
    sizes: pd.DataFrame
    """The size arguments of `MixingLaw.fit`, with one row per row of `small`."""
    tests: list[tuple[Runs, dict[str, float]]]
    """Sets of larger test runs, each with its arguments for `MixingLaw.at`."""

    def with_large(self, count: int, rng: np.random.Generator) -> Draw:
        """Move `count` random runs from the last test set to the training runs."""
        large, size = self.tests[-1]
        order = rng.permutation(len(large.weights))
        names = [f"large-{run}" for run in range(count)]
        rows = pd.DataFrame({**size, "final_tokens": size["run_tokens"], "runs": names})
        return Draw(
            _joined(self.small, large.take(order[:count])),
            pd.concat([self.sizes, rows[self.sizes.columns]], ignore_index=True),
            [*self.tests[:-1], (large.take(order[count:]), size)],
        )


def from_ladder(study: Study, rng: np.random.Generator) -> Draw:
    """Sample the smaller models' runs, with all checkpoints. Test on the largest at each length."""
    log = train_ladder(study, LADDER)
    is_largest = log.parameters == log.parameters.max()
    drawn: list[pd.DataFrame] = []
    for _, rung in log[~is_largest].groupby(["parameters", "final_tokens"]):
        count = OTHER_RUNGS if drawn else SMALLEST_RUNG
        drawn.append(rung[rung.runs.isin(rng.choice(rung.runs.unique(), count, replace=False))])
    small = pd.concat(drawn, ignore_index=True)
    finished = log[is_largest & (log.run_tokens == log.final_tokens)]
    tests = [(_runs(large), large[SIZE].iloc[0].to_dict()) for _, large in finished.groupby(SIZE)]
    return Draw(_runs(small), small[[*SIZE, "final_tokens", "runs"]], tests)


def regmix_to_1b(study: Study, rng: np.random.Generator) -> Draw:
    """Sample 32 runs at 1M parameters and 8 at 60M (1B tokens each). Test at 1B (25B tokens)."""
    data = data_of(study)
    small = _joined(
        _sample(read_regmix(data, "train", "1m"), 32, rng),
        _sample(read_regmix(data, "test", "60m"), 8, rng),
    )
    sizes = pd.DataFrame({"parameters": np.repeat([1e6, 6e7], [32, 8]), "run_tokens": 1e9})
    large = read_regmix(data, "test", "1B")
    return Draw(small, sizes, [(large, {"parameters": 1e9, "run_tokens": 25e9})])


def regmix_to_60m(study: Study, rng: np.random.Generator, noise: float = 0.0) -> Draw:
    """Sample 32 runs at 1M parameters, and test on a set at 60M that includes their mixtures.

    `noise` is added to the log losses, in units of each metric's standard deviation.
    """
    data = data_of(study)
    weights, losses = _sample(read_regmix(data, "test", "1m"), 32, rng)
    losses *= np.exp(noise * np.log(losses.to_numpy()).std(axis=0) * rng.normal(size=losses.shape))
    return Draw(Runs(weights, losses), pd.DataFrame(), [(read_regmix(data, "test", "60m"), {})])


def from_olmix(study: Study, rng: np.random.Generator, table: str) -> Draw:
    """Sample two runs per domain and a tenth of the metrics. All runs are one size: test on all."""
    pool, tests, _ = load(data_of(study), table)
    weights, losses = _joined(pool, tests["same"])
    runs = Runs(weights, losses.sample(frac=0.1, axis="columns", random_state=rng))
    return Draw(_sample(runs, 2 * weights.shape[1], rng), pd.DataFrame(), [(runs, {})])


TABLES: dict[str, Callable[[Study, np.random.Generator], Draw]] = {
    "ladder": from_ladder,
    "RegMix to 1B": regmix_to_1b,
    "RegMix to 60M": regmix_to_60m,
    "the same, noisy": partial(regmix_to_60m, noise=1.0),
    "olmix, 24 domains": partial(from_olmix, table="dclm"),
    "olmix, 64 domains": partial(from_olmix, table="full_recomputation"),
}


def draw(study: Study, table: str, seed: int, large_runs: int = 0) -> Draw:
    rng = np.random.default_rng(seed)
    drawn = TABLES[table](study, rng)
    return drawn.with_large(large_runs, rng) if large_runs else drawn


def _sample(runs: Runs, count: int, rng: np.random.Generator) -> Runs:
    return runs.take(rng.permutation(len(runs.weights))[:count])


def _joined(*parts: Runs) -> Runs:
    return Runs(*(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True)))


def _runs(log: pd.DataFrame) -> Runs:
    weights = log.filter(like="weight:").rename(columns=lambda name: name.removeprefix("weight:"))
    return Runs(weights, log.filter(like="loss:"))

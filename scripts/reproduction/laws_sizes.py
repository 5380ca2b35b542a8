"""Mixing laws judged at a larger size: their error, and the regret of the run that they pick."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import sem
from sklearn.linear_model import RidgeCV

from mixmix import MixingLaw, MixmixWarning
from mixmix.law.arrays import Array
from mixmix.law.peers import fit_trees
from reproduction.laws_draws import SIZE, TABLES, Draw, draw
from reproduction.trials import Study

OBJECTIVES = ("mean", "worst")
LARGE_RUNS = (0, 4)
DRAWS = {"quick": 10, "full": 40}


def by_law(drawn: Draw, seed: int) -> Iterator[Array]:
    """For each judge, the predicted losses and the two ends of their intervals."""
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        law = MixingLaw(seed=seed).fit(*drawn.small, **drawn.sizes.to_dict("list"))
        for large, size in drawn.judges:
            moved = law.at(**size)
            yield np.array([moved.predict(large.weights), *moved.predict_interval(large.weights)])


def by_ridge(drawn: Draw, seed: int) -> Iterator[Array]:
    """Leaving one run out chooses each metric's penalty, and the weights or their roots."""
    weights, losses, sizes = _finished(drawn)
    fits = {
        power: RidgeCV(np.geomspace(1e-4, 100, 13), alpha_per_target=True).fit(
            np.c_[weights**power, np.log(sizes)], np.log(losses)
        )
        for power in (0.5, 1)
    }
    power = max(fits, key=lambda power: fits[power].best_score_.sum())
    for large, size in drawn.judges:
        yield np.exp(fits[power].predict(_features(large.weights**power, size)))[None]


def by_trees(drawn: Draw, seed: int) -> Iterator[Array]:
    weights, losses, sizes = _finished(drawn)
    trees = fit_trees(np.c_[weights, np.log(sizes)], np.log(losses), seed)
    for large, size in drawn.judges:
        yield np.exp(trees(_features(large.weights, size)))[None]


METHODS = {"MixingLaw": by_law, "ridge": by_ridge, "LightGBM": by_trees}


def _finished(drawn: Draw) -> tuple[Array, Array, Array]:
    """The weights, losses and sizes of each run's last checkpoint."""
    sizes = drawn.sizes.reindex(range(len(drawn.small.weights)))
    rows = sizes.run_tokens == sizes.final_tokens if "final_tokens" in sizes else sizes.index >= 0
    weights, losses, known = (part.to_numpy()[rows] for part in (*drawn.small, sizes.filter(SIZE)))
    return weights, losses, known


def _features(weights: pd.DataFrame, size: dict[str, float]) -> Array:
    return np.c_[weights, np.tile(np.log(list(size.values())), (len(weights), 1))]


def _objectives(losses: Array) -> Array:
    """(runs, 2 + metrics): the mean, the worst, and each metric."""
    return np.c_[losses.mean(axis=1), losses.max(axis=1), losses]


def _regret(ranked: Array, observed: Array) -> Array:
    """For each objective, how much worse the run that is ranked first is than the best."""
    return observed[ranked.argmin(axis=0), np.arange(ranked.shape[1])] / observed.min(axis=0) - 1


def _judged(
    study: Study, table: str, method: str, seed: int, large_runs: int = 0
) -> list[tuple[Array, Array]]:
    """For each judge of one draw, what the method said and the losses that were observed."""
    drawn = draw(study, table, seed, large_runs)

    def law_draw(**_: object) -> dict[str, Any]:
        return {"said": [said.tolist() for said in METHODS[method](drawn, seed)]}

    outcome = study.once(law_draw, table=table, method=method, seed=seed, large_runs=large_runs)
    pairs = zip(outcome["said"], drawn.judges, strict=True)
    return [(np.array(said), large.losses.to_numpy()) for said, (large, _) in pairs]


def _regret_of_copying(drawn: Draw) -> Array:
    """Of the small run that is furthest below its size's median, or of the nearest larger run."""
    weights, losses, sizes = _finished(drawn)
    values = pd.DataFrame(_objectives(losses))
    best = (values / values.groupby(sizes.prod(axis=1)).transform("median")).idxmin()
    regrets = []
    for large, _ in drawn.judges:
        distances = abs(large.weights.to_numpy()[:, None] - weights[best]).sum(axis=2)
        regrets.append(_regret(distances, _objectives(large.losses.to_numpy())))
    return np.mean(regrets, axis=0)


def _regret_of(judged: list[tuple[Array, Array]]) -> Array:
    return np.mean([_regret(_objectives(said[0]), _objectives(seen)) for said, seen in judged], 0)


def sizes(study: Study) -> None:
    for table in ("ladder", "RegMix to 1B"):
        study.table(f"law-sizes-{table.split()[0].lower()}", *size_table(study, table))


def size_table(study: Study, table: str) -> tuple[list[str], list[list[str]]]:
    columns, covered = [], []
    for count in LARGE_RUNS:
        draws = [_judged(study, table, "MixingLaw", s, count) for s in study.seeds(**DRAWS)]
        pairs = [pair for judged in draws for pair in judged]
        errors = [abs(_objectives(said[0]) / _objectives(seen) - 1).mean(0) for said, seen in pairs]
        for figures in (np.mean(errors, 0), np.mean([_regret_of(one) for one in draws], 0)):
            columns.append([*figures, figures[len(OBJECTIVES) :].mean()])
        share = np.mean([((low <= seen) & (seen <= high)).mean() for (_, low, high), seen in pairs])
        covered += [f"{share:.1%}", ""]
    names = [*OBJECTIVES, *draw(study, table, 0).small.losses, "all metrics"]
    rows = [
        [name, *(f"{figure:.2%}" for figure in figures)]
        for name, *figures in zip(names, *columns, strict=True)
    ]
    header = [f"{what}, {count} large" for count in LARGE_RUNS for what in ("error", "regret")]
    return ["", *header], [*rows, ["in the 90% interval", *covered]]


def regret(study: Study) -> None:
    rows = [row for table in TABLES for row in regret_rows(study, table)]
    study.table("law-regret", ["table", "objective", *METHODS, "best small run"], rows)


def regret_rows(study: Study, table: str) -> Iterator[list[str]]:
    """In percent, as the mean over draws ± its standard error."""
    regrets = 100 * np.array(
        [
            [
                *(_regret_of(_judged(study, table, method, seed)) for method in METHODS),
                _regret_of_copying(draw(study, table, seed)),
            ]
            for seed in study.seeds(**DRAWS)
        ]
    )
    for objective, by_method in zip(OBJECTIVES, regrets.T, strict=False):
        yield [table, objective, *(f"{one.mean():.2f}±{sem(one):.2f}" for one in by_method)]

"""Test mixing laws on larger models: their prediction error, and the regret of their pick."""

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
    """Yield the law's predicted losses and their interval bounds, for each test set."""
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        law = MixingLaw(seed=seed).fit(*drawn.small, **drawn.sizes.to_dict("list"))
        for large, size in drawn.tests:
            scaled_law = law.at(**size)
            yield np.array(
                [scaled_law.predict(large.weights), *scaled_law.predict_interval(large.weights)]
            )


def by_ridge(drawn: Draw, seed: int) -> Iterator[Array]:
    """Yield a ridge regression's predictions for each test set.

    Leave-one-out validation chooses each metric's penalty, and whether to use the weights or
    their square roots as features.
    """
    weights, losses, sizes = _finished(drawn)
    fits = {
        power: RidgeCV(np.geomspace(1e-4, 100, 13), alpha_per_target=True).fit(
            np.c_[weights**power, np.log(sizes)], np.log(losses)
        )
        for power in (0.5, 1)
    }
    power = max(fits, key=lambda power: fits[power].best_score_.sum())
    for large, size in drawn.tests:
        yield np.exp(fits[power].predict(_features(large.weights**power, size)))[None]


def by_trees(drawn: Draw, seed: int) -> Iterator[Array]:
    weights, losses, sizes = _finished(drawn)
    trees = fit_trees(np.c_[weights, np.log(sizes)], np.log(losses), seed)
    for large, size in drawn.tests:
        yield np.exp(trees(_features(large.weights, size)))[None]


METHODS = {"MixingLaw": by_law, "ridge": by_ridge, "LightGBM": by_trees}


def _finished(drawn: Draw) -> tuple[Array, Array, Array]:
    """Return the weights, losses and sizes at each run's last checkpoint."""
    sizes = drawn.sizes.reindex(range(len(drawn.small.weights)))
    rows = sizes.run_tokens == sizes.final_tokens if "final_tokens" in sizes else sizes.index >= 0
    weights, losses, known = (part.to_numpy()[rows] for part in (*drawn.small, sizes.filter(SIZE)))
    return weights, losses, known


def _features(weights: pd.DataFrame, size: dict[str, float]) -> Array:
    return np.c_[weights, np.tile(np.log(list(size.values())), (len(weights), 1))]


def _objectives(losses: Array) -> Array:
    """Return each run's mean loss, worst loss and separate losses: shape (runs, 2 + metrics)."""
    return np.c_[losses.mean(axis=1), losses.max(axis=1), losses]


def _regret(ranked: Array, observed: Array) -> Array:
    """Return, for each objective, the relative gap between the top-ranked run and the best run."""
    picked = observed[ranked.argmin(axis=0), np.arange(ranked.shape[1])]
    return picked / observed.min(axis=0) - 1


def _evaluate(
    study: Study, table: str, method: str, seed: int, large_runs: int = 0
) -> list[tuple[Array, Array]]:
    """Return the predicted and observed losses for each test set of one draw."""
    drawn = draw(study, table, seed, large_runs)

    def law_draw(**_: object) -> dict[str, Any]:
        return {"said": [predicted.tolist() for predicted in METHODS[method](drawn, seed)]}

    settings = {"table": table, "method": method, "seed": seed, "large_runs": large_runs}
    outcome = study.once(law_draw, data=str(study.data), **settings)
    pairs = zip(outcome["said"], drawn.tests, strict=True)
    return [(np.array(predicted), large.losses.to_numpy()) for predicted, (large, _) in pairs]


def _regret_of_copying(drawn: Draw) -> Array:
    """Return the regret of the larger run whose mixture is nearest to the best small run's.

    The best small run has the lowest loss relative to the median of the runs of its size.
    """
    weights, losses, sizes = _finished(drawn)
    values = pd.DataFrame(_objectives(losses))
    best = (values / values.groupby(sizes.prod(axis=1)).transform("median")).idxmin()
    regrets = []
    for large, _ in drawn.tests:
        distances = abs(large.weights.to_numpy()[:, None] - weights[best]).sum(axis=2)
        regrets.append(_regret(distances, _objectives(large.losses.to_numpy())))
    return np.mean(regrets, axis=0)


def _regret_of(results: list[tuple[Array, Array]]) -> Array:
    return np.mean(
        [_regret(_objectives(predicted[0]), _objectives(actual)) for predicted, actual in results],
        0,
    )


def sizes(study: Study) -> None:
    for table in ("ladder", "RegMix to 1B"):
        study.table(f"law-sizes-{table.split()[0].lower()}", *size_table(study, table))


def size_table(study: Study, table: str) -> tuple[list[str], list[list[str]]]:
    columns, covered = [], []
    for count in LARGE_RUNS:
        draws = [_evaluate(study, table, "MixingLaw", s, count) for s in study.seeds(**DRAWS)]
        pairs = [pair for results in draws for pair in results]
        errors = [
            abs(_objectives(predicted[0]) / _objectives(actual) - 1).mean(0)
            for predicted, actual in pairs
        ]
        for figures in (np.mean(errors, 0), np.mean([_regret_of(one) for one in draws], 0)):
            columns.append([*figures, figures[len(OBJECTIVES) :].mean()])
        share = np.mean(
            [((low <= actual) & (actual <= high)).mean() for (_, low, high), actual in pairs]
        )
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
    """Yield each objective's regrets in percent, as the mean over draws ± its standard error."""
    regrets = 100 * np.array(
        [
            [
                *(_regret_of(_evaluate(study, table, method, seed)) for method in METHODS),
                _regret_of_copying(draw(study, table, seed)),
            ]
            for seed in study.seeds(**DRAWS)
        ]
    )
    for objective, by_method in zip(OBJECTIVES, regrets.T, strict=False):
        yield [table, objective, *(f"{one.mean():.2f}±{sem(one):.2f}" for one in by_method)]

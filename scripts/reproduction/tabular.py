"""Reproduce the paper's twelve XGBoost settings, adding natural weights and mixmix's default.

`--data` names a folder with acs_income*.csv[.gz], and list_attr_celeba.txt or celeba.csv[.zip].
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mixmix.errors import InputError, MixmixWarning
from mixmix.experiments.run_config import load_config
from mixmix.experiments.tables.table_comparison import measure
from mixmix.experiments.tables.table_config import TabularConfig
from mixmix.mixture import Learner, Mixture, solve_paper
from mixmix.tabular.base import generator_for
from mixmix.tabular.boosting import Boosting
from mixmix.tabular.dataset import Dataset, load
from mixmix.tabular.features import describe, encode
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.rules import FixedWeights
from mixmix.tabular.table_experiment import PAPER_TREES, fit, oracle_predictions, predictions_of
from reproduction.tabular_paper import SETTINGS, STEPS, Setting
from reproduction.tabular_results import Outcome, publish
from reproduction.trials import Study

FILES = {"acs_income": ("acs_income*",), "celeba": ("list_attr_celeba.*", "celeba.csv*")}
GRID = [
    {"max_depth": depth, "n_estimators": trees, "learning_rate": rate}
    for depth, trees, rate in product((6, 8, 10), (100, 200, 300), (0.01, 0.1))
]


def run(study: Study) -> None:
    files = {table: _find(study.data, patterns) for table, patterns in FILES.items()}
    grid = GRID if study.full else [PAPER_TREES]
    outcomes: dict[Setting, list[Outcome]] = {setting: [] for setting in SETTINGS}
    for seed, setting in product(study.seeds(quick=5, full=5), SETTINGS):
        file = str(files[setting.table])
        default = study.once(default_trial, file=file, setting=setting, seed=seed)
        outcomes[setting].append(tuned(study, file, setting, seed, grid) | default)
    publish(study, outcomes)


def tuned(study: Study, file: str, setting: Setting, seed: int, grid: list[dict]) -> Outcome:
    """Return each method's test metrics, at its best grid point on validation data."""

    def trial(params: dict, validate: bool) -> Outcome:
        return study.once(
            paper_trial, file=file, setting=setting, seed=seed, params=params, validate=validate
        )

    if len(grid) == 1:
        return trial(grid[0], validate=False)
    tried = [trial(params, validate=True) for params in grid]
    outcome: Outcome = {method: {} for method in tried[0]}
    for method, (metric, best) in product(outcome, [("loss", min), ("accuracy", max)]):
        values = [point[method][metric] for point in tried]
        params = grid[values.index(best(values))]
        outcome[method][metric] = trial(params, validate=False)[method][metric]
    return outcome


def paper_trial(file: str, setting: Setting, seed: int, params: dict, validate: bool) -> Outcome:
    """Evaluate the paper's methods and natural weights, with a fixed number of trees."""
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        train, test = _split(file, setting, seed)
        if validate:
            train, test = train.split(0.2, seed)
        steps = STEPS if setting.is_swept else STEPS[:1]
        predictions = _predict(train, test, steps, {**params, "stages": 1, "random_state": seed})
    return _worst_group(predictions, test)


def default_trial(file: str, setting: Setting, seed: int) -> Outcome:
    """Evaluate mixmax's default, selecting by loss and by accuracy, and its two baselines.

    The baselines use the same early stopping and averaging. All four estimators would grow the
    same trees, so they share one fit.
    """
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        train, test = _split(file, setting, seed)
        features = describe(train.X)
        rows = EncodedRows(encode(features, train.X), train.y, train.groups, tuple(train.names))
        boosting = Boosting(rows, features, 2, {"random_state": seed}, None, generator_for(seed))
        selection, blends = boosting.select(boosting.adapt(None))
        chosen = {
            "stopped natural": [(boosting.natural, 1.0)],
            "stopped balanced": [(boosting.balanced, 1.0)],
            "by loss": blends[selection.best("loss")],
            "by accuracy": blends[selection.best("accuracy")],
        }
        X = encode(features, test.X)
    return _worst_group({name: boosting.model(b).predict(X) for name, b in chosen.items()}, test)


def _split(file: str, setting: Setting, seed: int) -> tuple[Dataset, Dataset]:
    """Split by row, ignoring clusters, as the paper does."""
    dataset = _dataset(file, setting.table, setting.group)
    return replace(dataset, X=dataset.X.iloc[:, : setting.width], clusters=None).split(0.2, seed)


def _worst_group(predictions: dict[str, NDArray], test: Dataset) -> Outcome:
    results = {method: measure(p, test, {})[0] for method, p in predictions.items()}
    return {
        method: {"loss": result.worst_loss, "accuracy": min((result.test_accuracy or {}).values())}
        for method, result in results.items()
    }


def _predict(
    train: Dataset, test: Dataset, steps: tuple[int, ...], params: dict[str, Any]
) -> dict[str, NDArray]:
    sweep = StepSweep(steps)
    ensemble = fit(train, method="mixmax-paper", ensemble=True, callback=sweep, **params)

    def retrained(**arguments: Any) -> NDArray:
        return predictions_of(fit(train, **arguments, **params), test)

    return {
        "oracle": oracle_predictions(train, test, **params),
        "balanced": retrained(method="balanced"),
        "natural": retrained(method="natural"),
        "ensembled": predictions_of(ensemble, test),
        **{
            f"{count} steps": retrained(callback=FixedWeights(mixture), select_by=None)
            for count, mixture in sweep.mixtures.items()
        },
    }


@dataclass
class StepSweep:
    """A stage rule that runs Algorithm 1 for each step count, and returns the first mixture."""

    steps: tuple[int, ...]
    mixtures: dict[int, Mixture] = field(default_factory=dict)

    def on_stage_end(self, learner: Learner) -> Mixture:
        for count in self.steps:
            self.mixtures[count] = solve_paper(learner.scores(), step_size=0.1, steps=count)
        return self.mixtures[self.steps[0]]


@cache
def _dataset(file: str, table: str, group: str) -> Dataset:
    config = load_config(f"{table}.yaml", ["--data.path", file, "--data.group", group])
    assert isinstance(config, TabularConfig)
    return load(config.data)


def _find(folder: Path | None, patterns: tuple[str, ...]) -> Path:
    for pattern in patterns:
        if folder and (found := sorted(folder.rglob(pattern))):
            return found[0]
    raise InputError(f"Give --data a folder that holds {' or '.join(patterns)}.")

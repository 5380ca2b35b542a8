"""The paper's twelve XGBoost settings, with natural weights and mixmix's default beside them.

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
from mixmix.mixture import Learner, Mixture, solve_paper
from mixmix.tabular.dataset import Dataset, load
from mixmix.tabular.evaluation import fit, oracle_predictions, predictions_of
from mixmix.tracks.config import load_config
from mixmix.tracks.tabular.config import TabularConfig
from mixmix.tracks.tabular.measure import measure
from reproduction.tabular_paper import SETTINGS, STEPS, Setting
from reproduction.tabular_results import Outcome, publish
from reproduction.trials import Study

FILES = {"acs_income": ("acs_income*",), "celeba": ("list_attr_celeba.*", "celeba.csv*")}
QUICK = {"max_depth": 6, "n_estimators": 100, "learning_rate": 0.1}
GRID = [
    dict(zip(QUICK, values, strict=True))
    for values in product((6, 8, 10), (100, 200, 300), (0.01, 0.1))
]


def run(study: Study) -> None:
    files = {table: _find(study.data, patterns) for table, patterns in FILES.items()}
    grid = GRID if study.full else [QUICK]
    outcomes: dict[Setting, list[Outcome]] = {setting: [] for setting in SETTINGS}
    for seed, setting in product(study.seeds(quick=5, full=5), SETTINGS):
        outcomes[setting].append(tuned(study, str(files[setting.table]), setting, seed, grid))
    publish(study, outcomes)


def tuned(study: Study, file: str, setting: Setting, seed: int, grid: list[dict]) -> Outcome:
    """Each method's test figures, at the grid point that was best for it on validation rows."""

    def trial(params: dict, validate: bool) -> Outcome:
        return study.once(
            xgboost_trial, file=file, setting=setting, seed=seed, params=params, validate=validate
        )

    if len(grid) == 1:
        return trial(grid[0], validate=False)
    tried = [trial(params, validate=True) for params in grid]
    outcome: Outcome = {method: {} for method in tried[0]}
    for method, (metric, best) in product(outcome, [("loss", min), ("accuracy", max)]):
        figures = [point[method][metric] for point in tried]
        params = grid[figures.index(best(figures))]
        outcome[method][metric] = trial(params, validate=False)[method][metric]
    return outcome


def xgboost_trial(file: str, setting: Setting, seed: int, params: dict, validate: bool) -> Outcome:
    """Every method's worst-group loss and accuracy on one random 80:20 split."""
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        dataset = _dataset(file, setting.table, setting.group)
        train, test = replace(dataset, X=dataset.X.iloc[:, : setting.width]).split(0.2, seed)
        if validate:
            train, test = train.split(0.2, seed)
        steps = STEPS if setting.is_swept else STEPS[:1]
        predictions = _predict(train, test, steps, {**params, "random_state": seed})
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
    default = fit(train, **params)
    # Both choices read one cross-validation, so select_by="accuracy" needs only its final fit.
    selection = default._selection
    assert selection is not None
    by_candidate = {selection.best("loss"): predictions_of(default, test)}

    def retrained(mixture: Mixture) -> NDArray:
        return predictions_of(fit(train, callback=Fixed(mixture), select_by=None, **params), test)

    for name in {"natural", "balanced", selection.best("accuracy")} - by_candidate.keys():
        by_candidate[name] = retrained(selection.candidates[name])
    return {
        "oracle": oracle_predictions(train, test, **params),
        "balanced": by_candidate["balanced"],
        "natural": by_candidate["natural"],
        "by loss": by_candidate[selection.best("loss")],
        "by accuracy": by_candidate[selection.best("accuracy")],
        "ensembled": predictions_of(ensemble, test),
        **{f"{count} steps": retrained(mixture) for count, mixture in sweep.mixtures.items()},
    }


@dataclass
class StepSweep:
    """Algorithm 1 for several numbers of steps on one set of scores. It answers with the first."""

    steps: tuple[int, ...]
    mixtures: dict[int, Mixture] = field(default_factory=dict)

    def on_stage_end(self, learner: Learner) -> Mixture:
        for count in self.steps:
            self.mixtures[count] = solve_paper(learner.scores(), step_size=0.1, steps=count)
        return self.mixtures[self.steps[0]]


@dataclass
class Fixed:
    mixture: Mixture

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self.mixture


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

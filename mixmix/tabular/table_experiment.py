"""What a method of the tabular track works with."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.boosting import Boosting
from mixmix.tabular.boosting_plan import can_boost
from mixmix.tabular.clusters import Clusters
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.estimators import MixMaxClassifier, MixMaxRegressor
from mixmix.tabular.features import Feature, describe, encode
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.threads import threads_for
from mixmix.tabular.weighted_fit import Fitter, Model, xgboost


def oracle_predictions(
    train: Dataset,
    test: Dataset,
    stages: int | None = None,
    folds: int | None = None,
    **params: Any,
) -> NDArray:
    """Each test row's prediction by a model trained on the row's own group alone.

    The arguments are the estimators', so each model is stopped and averaged as theirs are.
    """
    features, n_classes = describe(train.X), len(train.classes) if train.classes else None
    fitter = Fitter(xgboost(features, n_classes is not None, params), n_classes)
    seen, unseen = encode(features, train.X), encode(features, test.X)
    all_rows = EncodedRows(seen, train.y, train.groups, tuple(train.names), None, train.clusters)
    predictions = np.empty((len(test.y), n_classes) if n_classes else len(test.y))
    for group in np.unique(test.groups):
        own, tested = train.groups == group, test.groups == group
        rows = replace(all_rows[own], groups=np.zeros(own.sum(), np.intp), names=("all",))
        with threads_for(rows.X.size):
            model = _fit_group(rows, features, fitter, params, stages, folds)
            predictions[tested] = model.predict(unseen[tested])
    return predictions


def _fit_group(
    rows: EncodedRows,
    features: list[Feature],
    fitter: Fitter,
    params: dict[str, Any],
    stages: int | None,
    folds: int | None,
) -> Model:
    """A model of one group's rows, which may lack some of the classes."""
    seen, targets, n_seen = None, rows.y, None
    if fitter.n_classes is not None:
        seen, targets = np.unique(rows.y, return_inverse=True)
        n_seen = len(seen)
    if stages is not None or not can_boost(rows, n_seen, params):
        return fitter.fit(rows.X, rows.y)
    rng = np.random.default_rng(params.get("random_state"))
    boosting = Boosting(replace(rows, y=targets), features, n_seen, params, folds, rng)
    return replace(boosting.model([(boosting.natural, 1.0)]), fitter=fitter, seen=seen)


PAPER_TREES = {"n_estimators": 100, "max_depth": 6, "learning_rate": 0.1}
"""One point of the paper's grid. Its method has no early stopping, so it needs a size."""


@dataclass(frozen=True)
class TableOutcome:
    predictions: NDArray
    """For the test rows."""
    model: MixMaxEstimator | None = None
    """None where a method has no single model to save."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further fields of the method's `MethodResult`."""


@dataclass(frozen=True)
class TableExperiment:
    """Trains on one split of a table, with the settings that all of a run's methods share."""

    training_rows: Dataset
    test_rows: Dataset
    selection: dict[str, Any]
    """The estimators' own arguments, such as `folds`."""
    xgboost: dict[str, Any]

    def train(self, **arguments: Any) -> TableOutcome:
        """Fit a MixMax estimator with these further arguments."""
        settings = self.selection | self.xgboost | arguments
        if settings.get("method") == "mixmax-paper" and settings["stages"] is None:
            settings = PAPER_TREES | settings
        model = fit(self.training_rows, **settings)
        return TableOutcome(predictions_of(model, self.test_rows), model)

    def train_per_group(self) -> TableOutcome:
        settings = {name: self.selection[name] for name in ("stages", "folds")} | self.xgboost
        return TableOutcome(oracle_predictions(self.training_rows, self.test_rows, **settings))


def fit(train: Dataset, **settings: Any) -> MixMaxEstimator:
    kind = MixMaxRegressor if train.classes is None else MixMaxClassifier
    together = Clusters(train.clusters)
    return kind(**settings).fit(train.X, train.y, groups=train.labels, keep_together=together)


def predictions_of(model: Any, test: Dataset) -> NDArray:
    return model.predict(test.X) if test.classes is None else model.predict_proba(test.X)

"""Give the tabular track's methods one way to train on a split and predict its test rows."""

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
from mixmix.tabular.features import describe, encode
from mixmix.tabular.frames import as_sample_weight
from mixmix.tabular.parameters import move_class_weight_to_rows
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
    """Predict each test row with a model trained only on that row's group.

    The arguments are those of `MixMaxClassifier`, and each model is stopped and averaged likewise.
    """
    features, n_classes = describe(train.X), len(train.classes) if train.classes else None
    params, weights = move_class_weight_to_rows(params, train.y, n_classes, None)
    fitter = Fitter(xgboost(features, n_classes is not None, params), n_classes)

    def fit_group(rows: EncodedRows) -> Model:
        """Fit a model on one group's rows, which may lack some of the classes."""
        seen, targets, n_seen = None, rows.y, None
        if n_classes is not None:
            seen, targets = np.unique(rows.y, return_inverse=True)
            n_seen = len(seen)
        if stages is not None or not can_boost(rows, n_seen, params):
            return fitter.fit(rows.X, rows.y, rows.sample_weight)
        rng = np.random.default_rng(params.get("random_state"))
        boosting = Boosting(replace(rows, y=targets), features, n_seen, params, folds, rng)
        return replace(boosting.model([(boosting.natural, 1.0)]), fitter=fitter, seen=seen)

    train_matrix, test_matrix = encode(features, train.X), encode(features, test.X)
    all_rows = EncodedRows(
        train_matrix, train.y, train.groups, tuple(train.names), None, train.clusters
    )
    predictions = np.empty((len(test.y), n_classes) if n_classes else len(test.y))
    for group in np.unique(test.groups):
        in_train, in_test = train.groups == group, test.groups == group
        rows = replace(all_rows[in_train], groups=np.zeros(in_train.sum(), np.intp), names=("all",))
        if weights is not None:
            rows = replace(rows, sample_weight=as_sample_weight(weights[in_train], len(rows.y)))
        with threads_for(rows.X.size):
            predictions[in_test] = fit_group(rows).predict(test_matrix[in_test])
    return predictions


PAPER_TREES = {"n_estimators": 100, "max_depth": 6, "learning_rate": 0.1}
"""Default XGBoost settings for mixmax-paper, which has no early stopping. From the paper's grid."""


@dataclass(frozen=True)
class TableOutcome:
    predictions: NDArray
    """Predictions for the test rows."""
    model: MixMaxEstimator | None = None
    """Fitted estimator, or None if the method has no single model to save."""
    details: dict[str, Any] = field(default_factory=dict)
    """Extra fields to set on the method's `MethodResult`."""


@dataclass(frozen=True)
class TableExperiment:
    """Train on one split of a table, with the settings that all of a run's methods share."""

    training_rows: Dataset
    test_rows: Dataset
    selection: dict[str, Any]
    """Estimator arguments that are not XGBoost parameters, such as `folds`."""
    xgboost: dict[str, Any]

    def train(self, **arguments: Any) -> TableOutcome:
        """Fit a MixMax estimator with these extra arguments, and predict the test rows."""
        settings = self.selection | self.xgboost | arguments
        if settings.get("method") == "mixmax-paper" and settings["stages"] is None:
            settings = PAPER_TREES | settings
        model = fit(self.training_rows, **settings)
        return TableOutcome(predictions_of(model, self.test_rows), model)

    def train_per_group(self) -> TableOutcome:
        settings = {name: self.selection[name] for name in ("stages", "folds")} | self.xgboost
        return TableOutcome(oracle_predictions(self.training_rows, self.test_rows, **settings))


def fit(train: Dataset, **settings: Any) -> MixMaxEstimator:
    estimator_class = MixMaxRegressor if train.classes is None else MixMaxClassifier
    together = Clusters(train.clusters)
    return estimator_class(**settings).fit(
        train.X, train.y, groups=train.labels, keep_together=together
    )


def predictions_of(model: Any, test: Dataset) -> NDArray:
    return model.predict(test.X) if test.classes is None else model.predict_proba(test.X)

"""What a method of the tabular track works with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.clusters import Clusters
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.estimators import MixMaxClassifier, MixMaxRegressor
from mixmix.tabular.oracle import oracle_predictions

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

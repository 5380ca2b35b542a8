"""What a method of the tabular track works with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.evaluation import fit, oracle_predictions, predictions_of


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
        model = fit(self.training_rows, **self.selection | self.xgboost | arguments)
        return TableOutcome(predictions_of(model, self.test_rows), model)

    def train_per_group(self) -> TableOutcome:
        return TableOutcome(oracle_predictions(self.training_rows, self.test_rows, **self.xgboost))

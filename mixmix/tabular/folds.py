"""One XGBoost booster per fold, advanced together."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from xgboost import Booster, DMatrix, QuantileDMatrix

from mixmix.mixture import Mixture
from mixmix.tabular.rows import UNWEIGHTED, EncodedRows
from mixmix.tabular.weighted_fit import constant_prediction


class Folds:
    """A table's folds in XGBoost's own format, built once for all the boosters that use them.

    Args:
        fold: (N,) each row's fold.
        count: how many of the folds are held out. Rows of the others are always trained on.
        estimator: an unfitted XGBoost estimator, whose parameters say how to read the rows.
    """

    def __init__(
        self, rows: EncodedRows, n_classes: int | None, fold: NDArray, count: int, estimator: Any
    ) -> None:
        self.rows, self.n_classes = rows, n_classes
        self.trained_on = [fold != number for number in range(count)]
        measured = rows.groups != UNWEIGHTED
        held = [np.flatnonzero((fold == number) & measured) for number in range(count)]
        self.held_out = rows[np.concatenate(held)]

        reading = {
            "feature_types": estimator.feature_types,
            "enable_categorical": True,
            "missing": estimator.missing,
            "nthread": estimator.n_jobs,
        }
        self.validation = [DMatrix(rows.X[part], **reading) for part in held]
        kind: type[DMatrix] = DMatrix
        if estimator.tree_method in (None, "auto", "hist"):
            kind, reading["max_bin"] = QuantileDMatrix, estimator.max_bin
        self.training = [
            kind(rows.X[part], rows.y[part], feature_weights=estimator.feature_weights, **reading)
            for part in self.trained_on
        ]


class FoldBoosters:
    """The boosters of one fit. Row weights are stored in the folds, so fits must take turns."""

    def __init__(self, folds: Folds, estimator: Any) -> None:
        self.boosters: list[Booster] = []
        self.rounds = 0
        self._folds, self._estimator = folds, estimator

    def advance(self, rounds: int, mixture: Mixture) -> NDArray:
        """Add rounds on these weights, and return the predictions for the held-out rows."""
        folds = self._folds
        weights = folds.rows.weights_for(mixture)
        # Uneven weights carry less evidence. Scaling them to their effective sample size lets
        # XGBoost's regularisation see that.
        weights *= weights.sum() / (weights @ weights)
        self.boosters = self.boosters or self._new_boosters(weights)
        parts = []
        for booster, rows, training, validation in zip(
            self.boosters, folds.trained_on, folds.training, folds.validation, strict=True
        ):
            training.set_weight(weights[rows])
            for number in range(self.rounds, self.rounds + rounds):
                booster.update(training, number)
            parts.append(booster.predict(validation, validate_features=False))
        self.rounds += rounds
        predictions = np.concatenate(parts, dtype=np.float64)
        if folds.n_classes == 2:
            return np.column_stack([1 - predictions, predictions])
        return predictions

    def _new_boosters(self, weights: NDArray) -> list[Booster]:
        folds, params = self._folds, self._estimator.get_xgb_params()
        params = {name: value for name, value in params.items() if value is not None}
        params.pop("eval_metric", None)
        if folds.n_classes is not None:
            # From all the rows, since a fold that lacks a rare class would rule it out.
            prior = constant_prediction(folds.rows.y, folds.n_classes, weights)
            if folds.n_classes == 2:
                params = {"base_score": prior[1]} | params | {"objective": "binary:logistic"}
            else:
                params = {"base_score": str(np.log(prior).tolist())} | params
                params |= {"objective": "multi:softprob", "num_class": folds.n_classes}
        seed = params.pop("random_state", 0)
        return [
            Booster(params | {"seed": seed + number}, matrices)
            for number, matrices in enumerate(zip(folds.training, folds.validation, strict=True))
        ]

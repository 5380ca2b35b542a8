"""Train one XGBoost booster per fold, all in lockstep."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from xgboost import Booster, DMatrix, QuantileDMatrix

from mixmix.mixture import Mixture
from mixmix.tabular.rows import UNWEIGHTED, EncodedRows
from mixmix.tabular.weighted_fit import constant_prediction


class Folds:
    """Training and validation DMatrices for each fold, built once and shared by all fits.

    Args:
        fold: (N,) each row's fold.
        count: number of folds to hold out. Rows in the other folds are always trained on.
        estimator: an unfitted XGBoost estimator, whose parameters configure the DMatrices.
    """

    def __init__(
        self, rows: EncodedRows, n_classes: int | None, fold: NDArray, count: int, estimator: Any
    ) -> None:
        self.rows, self.n_classes = rows, n_classes
        self.trained_on = [fold != number for number in range(count)]
        is_weighted = rows.groups != UNWEIGHTED
        held_rows = [np.flatnonzero((fold == number) & is_weighted) for number in range(count)]
        self.held_out = rows[np.concatenate(held_rows)]

        options = {
            "feature_types": estimator.feature_types,
            "enable_categorical": True,
            "missing": estimator.missing,
            "nthread": estimator.n_jobs,
        }
        self.validation = [DMatrix(rows.X[part], **options) for part in held_rows]
        matrix_class: type[DMatrix] = DMatrix
        if estimator.tree_method in (None, "auto", "hist"):
            matrix_class, options["max_bin"] = QuantileDMatrix, estimator.max_bin
        self.training = [
            matrix_class(
                rows.X[part], rows.y[part], feature_weights=estimator.feature_weights, **options
            )
            for part in self.trained_on
        ]


class FoldBoosters:
    """One fit's boosters, one per fold.

    Row weights are stored in the shared `Folds`, so two fits must not run at the same time.
    """

    def __init__(self, folds: Folds, estimator: Any) -> None:
        self.boosters: list[Booster] = []
        self.rounds = 0
        self._folds, self._estimator = folds, estimator

    def advance(self, rounds: int, mixture: Mixture) -> NDArray:
        """Boost for `rounds` more rounds on this mixture, and return the held-out predictions."""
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
            # Use all rows for the prior: a fold that lacks a rare class would rule that class out.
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

"""Define scikit-learn estimators that train XGBoost, or another model, for the worst group."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from mixmix.errors import InputError
from mixmix.tabular.base import MixMaxEstimator


class MixMaxClassifier(ClassifierMixin, MixMaxEstimator):
    """A classifier trained on the group weights that give the best worst-group performance.

    By default it trains one XGBoost booster per fold. During boosting, weight moves to the groups
    with the highest held-out loss. The boosters are stopped early and averaged into one model.

    Args:
        estimator: a classifier to use in place of XGBoost. It must accept `sample_weight` and have
            `predict_proba`.
        method: "mixmax" finds weights and checks them on validation data. "mixmax-paper" is the
            paper's algorithm. "balanced" and "natural" are baselines with fixed weights.
        select_by: the worst-group metric, "loss" or "accuracy", by which the proposed weights are
            checked against the baselines on validation data. None skips the check.
        ensemble: train one model per group, and predict with their weighted mix.
        callback: the rule that sets the weights: a `MixMaxCallback`, whose floors and caps are
            kept, or any object with `on_stage_end`.
        stages: the number of weight updates, each based on fully trained models. One final model
            is then trained on all rows without early stopping. By default (None), the weights are
            instead updated every few boosting rounds.
        folds: the number of cross-validation folds. The default depends on the number of rows.
        random_state: the seed of the folds and of XGBoost.
        **xgboost_params: XGBoost parameters, such as `max_depth` and `n_jobs`. `n_estimators`
            fixes the number of rounds, which turns early stopping off. With two classes,
            `scale_pos_weight` multiplies the `sample_weight` of the second class's rows.

    Attributes:
        weights_: {group: share} that the model was trained on.
        proposed_weights_: {group: share} that the callback proposed, before the validation check.
        candidates_: a DataFrame with a row for each candidate that was checked: its `worst`
            group's score, its `gain` over natural weights, the `noise` in that gain, and whether
            it was `chosen`. None without a check.
        verdict_: the outcome of the check, in a sentence. None without a check.
        history_: the starting `Mixture`, followed by each one that the callback returned.
        features_: each column's name, kind, categories and notation, used to parse later inputs.
        feature_importances_: a Series of the final model's importances, by column.
        estimator_: the final model, which takes `encode(X)`. None for an ensemble.

    >>> X = np.arange(400).reshape(-1, 1) % 2
    >>> groups = np.repeat(["large", "small"], [360, 40])
    >>> y = X[:, 0] ^ (groups == "small")  # the small group's labels are the other way round
    >>> model = MixMaxClassifier(random_state=0, n_estimators=20).fit(X, y, groups=groups)
    >>> {group: round(share, 1) for group, share in model.weights_.items()}
    {'large': 0.5, 'small': 0.5}
    """

    def predict_proba(self, X: Any) -> NDArray:
        """Predict class probabilities. Group labels are not needed.

        Args:
            X: rows with the same columns as in `fit`.

        Returns:
            (N, C) probabilities, in the order of `classes_`.

        Raises:
            ValueError: if X lacks a training column.
        """
        return self._predict(X)

    def predict(self, X: Any) -> NDArray:
        """Predict the most probable class of each row.

        Args:
            X: rows with the same columns as in `fit`.

        Returns:
            (N,) class labels.
        """
        likeliest = self._predict(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, int]:
        labels = _check_targets(y)
        if labels.dtype == object and not isinstance(labels[0], str):
            labels = np.array(labels.tolist())  # pandas' nullable integers and booleans
        check_classification_targets(labels)
        self.classes_, numbers = np.unique(labels, return_inverse=True)
        return numbers, len(self.classes_)


class MixMaxRegressor(RegressorMixin, MixMaxEstimator):
    """A regressor trained on the group weights that give the lowest worst-group squared error.

    Its arguments and attributes are those of `MixMaxClassifier`, without `select_by="accuracy"`.
    """

    def predict(self, X: Any) -> NDArray:
        """Predict the target value of each row. Group labels are not needed.

        Args:
            X: rows with the same columns as in `fit`.

        Returns:
            (N,) predicted values.
        """
        return self._predict(X)

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, None]:
        targets = check_array(_check_targets(y), ensure_2d=False, dtype=np.float64, input_name="y")
        return targets, None


def _check_targets(y: ArrayLike) -> NDArray:
    """Return y as a 1-D array, and raise InputError if any value is missing."""
    missing = np.flatnonzero(pd.isna(np.asarray(y)))
    if missing.size:
        raise InputError(
            f"y is missing (NaN) in {missing.size:,} rows, first in row {missing[0]}. Drop them."
        )
    return column_or_1d(y, warn=True)

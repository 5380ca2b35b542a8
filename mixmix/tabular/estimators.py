"""XGBoost, or any estimator that takes sample weights, trained for its worst group."""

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
    """A classifier trained on the group weights that serve its worst group best.

    By default it grows XGBoost on several folds at once. The weights follow the groups' held-out
    losses while the trees grow, validation decides when to stop, and the folds are averaged.

    Args:
        estimator: a classifier to use in place of XGBoost. It must take sample weights and give
            probabilities.
        method: "mixmax" finds weights and checks them on validation data. "mixmax-paper" is the
            paper's algorithm. "balanced" and "natural" are baselines with fixed weights.
        select_by: whether that check compares the worst group's "loss" or its "accuracy". None
            skips the check.
        ensemble: train one model per group, and predict with their weighted mix.
        callback: the rule that sets the weights: a `MixMaxCallback`, whose floors and caps are
            kept, or any object with `on_stage_end`.
        stages: by default the callback is asked every few boosting rounds. With a number, it is
            asked that many times about whole models, and one model is then trained on all the
            rows without early stopping.
        folds: how many parts the rows are cut into for validation. By default it suits their
            number.
        random_state: the seed of the folds and of XGBoost.
        **xgboost_params: such as `max_depth` and `n_jobs`. `n_estimators` fixes the number of
            rounds.

    Attributes:
        weights_: {group: share} that the model was trained on.
        proposed_weights_: {group: share} that the callback arrived at, before the check.
        candidates_: a DataFrame with a row for each candidate that was checked: its `worst`
            group's score, its `gain` over natural weights, the `noise` in that gain, and whether
            it was `chosen`.
        verdict_: the outcome of the check, in a sentence. Both are None without a check.
        history_: the starting `Mixture`, and then each of the callback's answers.
        features_: each column's name, kind, categories and notation, by which X is read later.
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
        """(N, C) probabilities, in the order of `classes_`. No groups are needed.

        Raises:
            ValueError: if X lacks a column of training.
        """
        return self._predict(X)

    def predict(self, X: Any) -> NDArray:
        """(N,) each row's likeliest class."""
        likeliest = self._predict(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, int]:
        labels = _complete(y)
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
        """(N,) each row's predicted value. No groups are needed."""
        return self._predict(X)

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, None]:
        return check_array(_complete(y), ensure_2d=False, dtype=np.float64, input_name="y"), None


def _complete(y: ArrayLike) -> NDArray:
    if (missing := np.flatnonzero(pd.isna(np.asarray(y)))).size:
        raise InputError(
            f"y is missing (NaN) in {missing.size:,} rows, first in row {missing[0]}. Drop them."
        )
    return column_or_1d(y, warn=True)

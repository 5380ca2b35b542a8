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

    Args:
        estimator: any classifier that takes sample weights and gives probabilities. XGBoost by
            default.
        method: "mixmax" proposes weights from out-of-fold proxies and tests them on validation
            data. "mixmax-paper" is the paper's form. "balanced" and "natural" are baselines.
        select_by: what that test compares: the worst group's "loss" or "accuracy". None takes
            the proposal as it is.
        ensemble: predict with the mix of the per-group proxies, and train no final model.
        callback: what proposes the weights: a `MixMaxCallback`, or any object with `on_stage_end`.
        stages: how many times the callback is asked.
        folds: of the cross-validation behind the proposal and the test.
        random_state: for the folds and for XGBoost.
        **xgboost_params: such as `n_estimators`, `max_depth` and `n_jobs`.

    Attributes:
        weights_: {group: share} that the model was trained on.
        proposed_weights_: {group: share} before the test.
        candidates_: a DataFrame of the weights tested: each one's `worst` group, its `gain` over
            plain training, the `noise` in that gain, and whether it was `chosen`.
        verdict_: the outcome of the test, in a sentence. Both are None without a test.
        history_: the `Mixture` of each stage, starting from balanced.
        features_: each column's name, kind and categories.
        estimator_: the final model. None for an ensemble.

    >>> X = np.arange(400).reshape(-1, 1) % 2
    >>> groups = np.repeat(["large", "small"], [360, 40])
    >>> y = X[:, 0] ^ (groups == "small")  # the small group's labels are the other way round
    >>> model = MixMaxClassifier(random_state=0, n_estimators=20).fit(X, y, groups=groups)
    >>> {group: round(share, 1) for group, share in model.weights_.items()}
    {'large': 0.5, 'small': 0.5}
    """

    def predict_proba(self, X: Any) -> NDArray:
        """(N, C) in the order of `classes_`. No groups are needed."""
        return self._predict(X)

    def predict(self, X: Any) -> NDArray:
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
        """(N,) No groups are needed."""
        return self._predict(X)

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, None]:
        return check_array(_complete(y), ensure_2d=False, dtype=np.float64, input_name="y"), None


def _complete(y: ArrayLike) -> NDArray:
    if (missing := np.flatnonzero(pd.isna(np.asarray(y)))).size:
        raise InputError(
            f"y is missing (NaN) in {missing.size:,} rows, first in row {missing[0]}. Drop them."
        )
    return column_or_1d(y, warn=True)

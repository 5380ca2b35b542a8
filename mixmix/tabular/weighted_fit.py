"""Fit XGBoost or a custom estimator with row weights, even if the rows lack some classes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from xgboost import XGBClassifier, XGBRegressor
from xgboost.core import XGBoostError

from mixmix.errors import InputError
from mixmix.mixture import Vector
from mixmix.tabular.features import Feature, decode
from mixmix.tabular.parameters import by_position

MIN_PROBABILITY = 1e-7  # about where float32 rounds to 0


@dataclass(frozen=True)
class Fitter:
    """Fit fresh clones of one estimator on subsets of a table."""

    estimator: BaseEstimator
    n_classes: int | None
    """Number of classes in the whole table, or None for regression."""
    frame_of: list[Feature] | None = None
    """Column schema, if the estimator takes DataFrames. None if it takes the encoded matrix."""

    def fit(self, X: NDArray, y: NDArray, weights: Vector | None = None) -> Model:
        seen, estimator = None, clone(self.estimator)
        if self.n_classes is not None:
            seen, y = np.unique(y, return_inverse=True)
            if len(seen) == 1:
                return Model(self, None, seen, len(y))
            _adapt_to_class_count(estimator, len(seen))
        arguments = {} if weights is None else {weight_argument(self.estimator): weights}
        with xgboost_errors(), config_context(enable_metadata_routing=False):
            fitted = estimator.fit(self.to_input(X), y, **arguments)
        return Model(self, fitted, seen, len(y))

    def to_input(self, X: NDArray) -> Any:
        """Convert an encoded matrix to the estimator's input format."""
        if self.frame_of is None:
            return X
        return decode({feature.name: feature.categories for feature in self.frame_of}, X)


@dataclass(frozen=True)
class Model:
    """A fitted estimator that predicts over all the table's classes, even ones it never saw."""

    fitter: Fitter
    estimator: Any
    """Fitted estimator, or None if the training rows had only one class."""
    seen: NDArray | None
    """Classes present in the training rows. The estimator numbers them 0, 1, ..."""
    n_rows: int

    def predict(self, X: NDArray) -> NDArray:
        """Predict (N, C) class probabilities, or (N,) regression values."""
        X, n_classes = self.fitter.to_input(X), self.fitter.n_classes
        if self.seen is None or n_classes is None:
            return np.asarray(self.estimator.predict(X), np.float64)
        # A class that these rows lack is rare, not impossible: Laplace's rule of succession.
        rare = 1 / (self.n_rows + n_classes)
        known = 1.0 if self.estimator is None else self.estimator.predict_proba(X)
        probabilities = np.full((X.shape[0], n_classes), rare)
        probabilities[:, self.seen] = known
        return probabilities / probabilities.sum(axis=1, keepdims=True)


def _adapt_to_class_count(estimator: BaseEstimator, count: int) -> None:
    """Adapt an XGBoost classifier's multiclass settings to rows that have only `count` classes."""
    if not isinstance(estimator, XGBClassifier):
        return
    (getattr(estimator, "kwargs", None) or {}).pop("num_class", None)
    if count == 2 and str(estimator.objective).startswith("multi:"):
        estimator.set_params(objective="binary:logistic", eval_metric=None)


def row_losses(predictions: NDArray, y: NDArray) -> Vector:
    """Compute each row's loss: cross-entropy (nats) for (N, C) predictions, else squared error."""
    if predictions.ndim == 1:
        return (predictions - y) ** 2
    return -np.log(np.maximum(predictions[np.arange(len(y)), y], MIN_PROBABILITY))


def constant_prediction(
    y: NDArray, n_classes: int | None, weights: Vector | None = None
) -> NDArray:
    """Return the best prediction that ignores the features: (C,) class shares, or the mean."""
    if n_classes is None:
        return np.asarray(np.average(y, weights=weights))
    counts = np.bincount(y, weights, minlength=n_classes) + 0.5  # no class is impossible
    return counts / counts.sum()


@contextmanager
def xgboost_errors() -> Iterator[None]:
    """Re-raise XGBoost errors as InputError, without XGBoost's stack trace."""
    try:
        yield
    except XGBoostError as error:
        reason = str(error).split("Stack trace")[0].strip()
        raise InputError(f"XGBoost refused its parameters or the data: {reason}") from error


def weight_argument(estimator: BaseEstimator) -> str:
    """Return the name of the `fit` argument for sample weights, or raise InputError if none."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{weight_argument(last)}"
    if not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(
            f"{type(estimator).__name__}.fit takes no sample_weight, so it cannot be trained on "
            "a mixture. Choose an estimator that does."
        )
    return "sample_weight"


def xgboost(features: list[Feature], classify: bool, params: Mapping[str, Any]) -> BaseEstimator:
    """Create an unfitted XGBoost estimator for a matrix encoded with `features`."""
    estimator_class = XGBClassifier if classify else XGBRegressor
    return estimator_class(**by_position(features, params))

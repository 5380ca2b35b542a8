"""One weighted fit of XGBoost or of the user's estimator, whichever classes its rows lack."""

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
    """What every fit of one table shares."""

    estimator: BaseEstimator
    n_classes: int | None
    """None for a regression."""
    frame_of: list[Feature] | None = None
    """Set for an estimator that is handed DataFrames."""

    def fit(self, X: NDArray, y: NDArray, weights: Vector | None = None) -> Model:
        seen, estimator = None, clone(self.estimator)
        if self.n_classes is not None:
            seen, y = np.unique(y, return_inverse=True)
            if len(seen) == 1:
                return Model(self, None, seen, len(y))
            _suit_classes(estimator, len(seen))
        arguments = {} if weights is None else {weight_argument(self.estimator): weights}
        with xgboost_errors(), config_context(enable_metadata_routing=False):
            fitted = estimator.fit(self.present(X), y, **arguments)
        return Model(self, fitted, seen, len(y))

    def present(self, X: NDArray) -> Any:
        if self.frame_of is None:
            return X
        return decode({feature.name: feature.categories for feature in self.frame_of}, X)


@dataclass(frozen=True)
class Model:
    fitter: Fitter
    estimator: Any
    """None if the rows had one class."""
    seen: NDArray | None
    """The classes among the rows, which the estimator knows as 0, 1, ..."""
    n_rows: int

    def predict(self, X: NDArray) -> NDArray:
        """(N, C) probabilities, or (N,) values."""
        X, n_classes = self.fitter.present(X), self.fitter.n_classes
        if self.seen is None or n_classes is None:
            return np.asarray(self.estimator.predict(X), np.float64)
        # A class that these rows lack is rare, not impossible: Laplace's rule of succession.
        rare = 1 / (self.n_rows + n_classes)
        known = 1.0 if self.estimator is None else self.estimator.predict_proba(X)
        probabilities = np.full((X.shape[0], n_classes), rare)
        probabilities[:, self.seen] = known
        return probabilities / probabilities.sum(axis=1, keepdims=True)


def _suit_classes(estimator: BaseEstimator, count: int) -> None:
    """XGBoost's settings for many classes fail on rows that have fewer."""
    if not isinstance(estimator, XGBClassifier):
        return
    (getattr(estimator, "kwargs", None) or {}).pop("num_class", None)
    if count == 2 and str(estimator.objective).startswith("multi:"):
        estimator.set_params(objective="binary:logistic", eval_metric=None)


def row_losses(predictions: NDArray, y: NDArray) -> Vector:
    """Cross-entropy in nats of (N, C) probabilities, or squared error of (N,) values."""
    if predictions.ndim == 1:
        return (predictions - y) ** 2
    return -np.log(np.maximum(predictions[np.arange(len(y)), y], MIN_PROBABILITY))


def constant_prediction(
    y: NDArray, n_classes: int | None, weights: Vector | None = None
) -> NDArray:
    """The best prediction that ignores the features: (C,) class shares, or the mean."""
    if n_classes is None:
        return np.asarray(np.average(y, weights=weights))
    counts = np.bincount(y, weights, minlength=n_classes) + 0.5  # no class is impossible
    return counts / counts.sum()


@contextmanager
def xgboost_errors() -> Iterator[None]:
    """Report XGBoost's refusals as input errors, without its stack trace."""
    try:
        yield
    except XGBoostError as error:
        reason = str(error).split("Stack trace")[0].strip()
        raise InputError(f"XGBoost refused its parameters or the data: {reason}") from error


def weight_argument(estimator: BaseEstimator) -> str:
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
    """An unfitted XGBoost for the matrix that `features` encode."""
    kind = XGBClassifier if classify else XGBRegressor
    return kind(**by_position(features, params))

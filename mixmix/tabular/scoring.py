"""Score a model by its worst group's loss or accuracy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import MetadataRequest

from mixmix.data.row_labels import number_groups
from mixmix.errors import InputError
from mixmix.mixture import Vector
from mixmix.tabular.frames import as_sample_weight
from mixmix.tabular.group_labels import ROUTING_HINT
from mixmix.tabular.rows import group_means
from mixmix.tabular.weighted_fit import MIN_PROBABILITY, row_losses

Metric = Literal["loss", "accuracy"]


def row_scores(metric: Metric, predictions: NDArray, y: NDArray) -> Vector:
    """Score each row so that higher is better: the negated loss, or 1 for a correct class."""
    if metric == "loss":
        return -row_losses(predictions, y)
    return (predictions.argmax(axis=1) == y).astype(np.float64)


def check_metric(metric: object, classify: bool, name: str) -> None:
    if metric not in ("loss", "accuracy"):
        raise InputError(f"{name} is {metric!r}; choose 'loss' or 'accuracy'.")
    if metric == "accuracy" and not classify:
        raise InputError(f"{name} is 'accuracy', which a regression does not have. Use 'loss'.")


@dataclass(frozen=True)
class WorstGroupScorer:
    """A scikit-learn scorer that returns the worst group's accuracy or negated loss.

    Pass it as `scoring=`. It scores any estimator, and requests `groups` and `sample_weight`
    through metadata routing.

    Args:
        metric: "loss" or "accuracy". The loss is cross-entropy for a classifier and squared error
            for a regressor.

    Raises:
        InputError: if it is called without groups, or asked for a regressor's accuracy.
    """

    metric: Metric = "loss"

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        check_metric(self.metric, is_classifier(estimator), "metric")
        if groups is None:
            raise InputError(f"WorstGroupScorer was given no groups. {ROUTING_HINT}")
        targets = np.ravel(y)
        numbers, labels = number_groups(groups, len(targets))
        if self.metric == "accuracy":
            scores = (estimator.predict(X) == targets).astype(np.float64)
        elif is_classifier(estimator):
            classes = pd.Index(estimator.classes_).get_indexer(targets)
            scores = row_scores("loss", estimator.predict_proba(X), classes)
            scores[classes < 0] = np.log(MIN_PROBABILITY)  # a class that training never saw
        else:
            scores = row_scores("loss", estimator.predict(X), targets)
        weights = as_sample_weight(sample_weight, len(targets))
        has_weight = np.bincount(numbers, weights) > 0
        return float(group_means(scores, numbers, len(labels), weights)[has_weight].min())

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("groups", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

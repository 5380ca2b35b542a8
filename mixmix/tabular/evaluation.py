"""Fitting the estimators on a `Dataset`, and predicting its test rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Learner, Mixture, Scores
from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.boosting import Boosting
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.estimators import MixMaxClassifier, MixMaxRegressor
from mixmix.tabular.features import Feature, describe, encode
from mixmix.tabular.models import Fitter, Model, xgboost
from mixmix.tabular.plan import can_boost
from mixmix.tabular.rows import EncodedRows, group_means
from mixmix.tabular.rules import NoiseScaledAscent
from mixmix.tabular.threads import threads_for


class ReportingRule(NoiseScaledAscent):
    """The default rule, keeping each proxy's loss on each group for the report."""

    proxy_loss: dict[str, dict[str, float]] | None = None

    def on_stage_end(self, learner: Learner) -> Mixture:
        self.proxy_loss = self.proxy_loss or _proxy_losses(learner.scores())
        return super().on_stage_end(learner)


def _proxy_losses(scores: Scores) -> dict[str, dict[str, float]]:
    names, values = scores.names, scores.values.T
    losses = -values if scores.targets is None else (values - scores.targets) ** 2
    return {
        proxy: dict(zip(names, group_means(own, scores.groups, len(names)), strict=True))
        for proxy, own in zip(names, losses, strict=True)
    }


def fit(train: Dataset, **settings: Any) -> MixMaxEstimator:
    kind = MixMaxRegressor if train.classes is None else MixMaxClassifier
    return kind(**settings).fit(train.X, train.y, groups=train.labels)


def predictions_of(model: Any, test: Dataset) -> NDArray:
    return model.predict(test.X) if test.classes is None else model.predict_proba(test.X)


def oracle_predictions(
    train: Dataset,
    test: Dataset,
    stages: int | None = None,
    folds: int | None = None,
    **params: Any,
) -> NDArray:
    """Each test row's prediction by a model trained on the row's own group alone.

    The arguments are the estimators', so each model is stopped and averaged as theirs are.
    """
    features, n_classes = describe(train.X), len(train.classes) if train.classes else None
    fitter = Fitter(xgboost(features, n_classes is not None, params), n_classes)
    seen, unseen = encode(features, train.X), encode(features, test.X)
    predictions = np.empty((len(test.y), n_classes) if n_classes else len(test.y))
    for group in np.unique(test.groups):
        own, tested = train.groups == group, test.groups == group
        X, y = seen[own], train.y[own]
        with threads_for(X.size):
            model = _boost(X, y, features, fitter, params, folds) if stages is None else None
            predictions[tested] = (model or fitter.fit(X, y)).predict(unseen[tested])
    return predictions


def _boost(
    X: NDArray,
    y: NDArray,
    features: list[Feature],
    fitter: Fitter,
    params: dict[str, Any],
    folds: int | None,
) -> Model | None:
    """A stopped and averaged model of one group, which may lack some classes, if there can be."""
    seen = n_seen = None
    if fitter.n_classes is not None:
        seen, y = np.unique(y, return_inverse=True)
        n_seen = len(seen)
    rows = EncodedRows(X, y, np.zeros(len(y), np.intp), ("all",))
    if not can_boost(rows, n_seen, params):
        return None
    rng = np.random.default_rng(params.get("random_state"))
    boosting = Boosting(rows, features, n_seen, params, folds, rng)
    return replace(boosting.model([(boosting.natural, 1.0)]), fitter=fitter, seen=seen)

"""Fitting the estimators on a `Dataset`, and predicting its test rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Learner, MixMaxRule, Mixture
from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.estimators import MixMaxClassifier, MixMaxRegressor
from mixmix.tabular.features import describe, encode
from mixmix.tabular.models import Fitter, xgboost
from mixmix.tabular.scoring import group_means


class ReportingRule(MixMaxRule):
    """The default rule, keeping each proxy's loss on each group for the report."""

    proxy_loss: dict[str, dict[str, float]] | None = None

    def on_stage_end(self, learner: Learner) -> Mixture:
        scores = learner.scores()
        names, values = scores.names, scores.values.T
        losses = -values if scores.targets is None else (values - scores.targets) ** 2
        self.proxy_loss = {
            proxy: dict(zip(names, group_means(own, scores.groups, len(names)), strict=True))
            for proxy, own in zip(names, losses, strict=True)
        }
        return super().on_stage_end(learner)


def fit(train: Dataset, **settings: Any) -> MixMaxEstimator:
    kind = MixMaxRegressor if train.classes is None else MixMaxClassifier
    return kind(**settings).fit(train.X, train.y, groups=train.labels)


def predictions_of(model: Any, test: Dataset) -> NDArray:
    return model.predict(test.X) if test.classes is None else model.predict_proba(test.X)


def oracle_predictions(train: Dataset, test: Dataset, **params: Any) -> NDArray:
    """Each test row's prediction by a model trained on the row's own group alone."""
    features, n_classes = describe(train.X), len(train.classes) if train.classes else None
    fitter = Fitter(xgboost(features, n_classes is not None, params), n_classes)
    seen, unseen = encode(features, train.X), encode(features, test.X)
    predictions = np.empty((len(test.y), n_classes) if n_classes else len(test.y))
    for group in np.unique(test.groups):
        own, tested = train.groups == group, test.groups == group
        predictions[tested] = fitter.fit(seen[own], train.y[own]).predict(unseen[tested])
    return predictions

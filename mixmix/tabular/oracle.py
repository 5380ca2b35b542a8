"""The oracle: a model for each group, which is told the group of each test row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.tabular.boosting import Boosting
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.features import Feature, describe, encode
from mixmix.tabular.models import Fitter, Model, xgboost
from mixmix.tabular.plan import can_boost
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.threads import threads_for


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
    all_rows = EncodedRows(seen, train.y, train.groups, tuple(train.names), None, train.clusters)
    predictions = np.empty((len(test.y), n_classes) if n_classes else len(test.y))
    for group in np.unique(test.groups):
        own, tested = train.groups == group, test.groups == group
        rows = replace(all_rows[own], groups=np.zeros(own.sum(), np.intp), names=("all",))
        with threads_for(rows.X.size):
            model = _fit_group(rows, features, fitter, params, stages, folds)
            predictions[tested] = model.predict(unseen[tested])
    return predictions


def _fit_group(
    rows: EncodedRows,
    features: list[Feature],
    fitter: Fitter,
    params: dict[str, Any],
    stages: int | None,
    folds: int | None,
) -> Model:
    """A model of one group's rows, which may lack some of the classes."""
    seen, targets, n_seen = None, rows.y, None
    if fitter.n_classes is not None:
        seen, targets = np.unique(rows.y, return_inverse=True)
        n_seen = len(seen)
    if stages is not None or not can_boost(rows, n_seen, params):
        return fitter.fit(rows.X, rows.y)
    rng = np.random.default_rng(params.get("random_state"))
    boosting = Boosting(replace(rows, y=targets), features, n_seen, params, folds, rng)
    return replace(boosting.model([(boosting.natural, 1.0)]), fitter=fitter, seen=seen)

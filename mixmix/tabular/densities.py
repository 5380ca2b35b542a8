"""Estimate each group's input density log p_k(x), up to a term shared by all groups."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.metrics import pairwise_distances_chunked
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from mixmix.errors import InputError
from mixmix.tabular.features import Feature
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.weighted_fit import MIN_PROBABILITY, Fitter, xgboost

KDE_ROWS = 4000
"""Maximum rows per group used as kernel centres and for scoring. The cost is quadratic."""


class GroupClassifier:
    """Estimate group densities with a classifier of groups, as p_k(x) ∝ P(k | x) / P(k).

    The mixed model f_λ needs only density ratios, so one small classifier is enough.
    """

    def __init__(
        self,
        rows: EncodedRows,
        features: list[Feature],
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        count = len(rows.names)
        # A round costs rows × groups, so more groups get fewer rows each.
        rows = rows[rows.sample(max(500, 200_000 // count**2), rng)]
        trees = xgboost(features, True, {"n_estimators": 40, "max_depth": 4, "n_jobs": n_jobs})
        self._model = Fitter(trees, count).fit(rows.X, rows.groups, rows.sample_weight)
        self._prior = rows.natural().weights

    def log_density(self, X: NDArray) -> NDArray:
        return np.log(np.maximum(self._model.predict(X), MIN_PROBABILITY) / self._prior)


class GaussianKernels:
    """Estimate group densities as the paper does: Gaussian KDE with Scott's bandwidth.

    Columns are standardised over all groups together, since one may be constant within a group.
    """

    _weights: list[NDArray] | None = None

    def __init__(self, rows: EncodedRows, features: list[Feature]) -> None:
        if issparse(rows.X):
            raise InputError(
                "mixmax-paper uses kernel density estimates, which need dense features, and X is "
                "a large sparse matrix. Use the default method, or fewer columns."
            )
        self._scale = make_column_transformer(
            (
                OneHotEncoder(max_categories=20, handle_unknown="ignore", sparse_output=False),
                [i for i, feature in enumerate(features) if feature.categories],
            ),
            remainder=make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler()),
        ).set_output(transform="default")
        points = self._scale.fit_transform(rows.X.astype(np.float64))
        members = [rows.groups == group for group in range(len(rows.names))]
        self._centres = [points[in_group] for in_group in members]
        if rows.sample_weight is not None:
            self._weights = [rows.sample_weight[in_group] for in_group in members]

    def log_density(self, X: NDArray) -> NDArray:
        points = self._scale.transform(X.astype(np.float64))
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        groups = zip_longest(self._centres, self._weights or ())
        return np.column_stack([_log_kde(distinct, *group) for group in groups])[inverse]


def _log_kde(points: NDArray, centres: NDArray, weights: NDArray | None = None) -> NDArray:
    """Evaluate the log density of a Gaussian KDE with these centres at each point."""
    count, dimensions = centres.shape
    variance = count ** (-2 / (dimensions + 4))
    centres, centre_ids = np.unique(centres, axis=0, return_inverse=True)
    centre_weights = np.bincount(centre_ids, weights)

    def log_sum(squared: NDArray, _start: int) -> NDArray:
        nearest = squared.min(axis=1)
        squared -= nearest[:, None]
        squared /= -2 * variance
        return np.log(np.exp(squared, out=squared) @ centre_weights) - nearest / (2 * variance)

    sums = pairwise_distances_chunked(
        points, centres, reduce_func=log_sum, working_memory=8, squared=True
    )
    return (
        np.concatenate(list(sums))
        - np.log(centre_weights.sum())
        - dimensions / 2 * np.log(2 * np.pi * variance)
    )

"""Predict each row's pair of group and label by multinomial regression, on all folds at once.

One pass over the features serves every fold, and L-BFGS runs in coordinates that undo the
features' correlations. That keeps wide features quick, and they are never copied.
"""

from __future__ import annotations

from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.utils import gen_batches
from threadpoolctl import ThreadpoolController

BLOCK_ROWS = 2048
MAX_STEPS = 200
TOLERANCE = 1e-4
"""L-BFGS stops when a step lowers the loss by less than this fraction."""


class PairFit(NamedTuple):
    coef: NDArray
    """(P, D) weights of the model that was fitted on every row."""
    intercept: NDArray
    """(P,)"""
    out_of_fold: NDArray
    """(N, P) log-probabilities of the pairs, each from a model that did not see the row."""


class PairRegression:
    """Fits the regression at one penalty after another, each from the solution before.

    Args:
        features: (N, D) float32.
        pairs: (N,) each row's pair, from 0 to P − 1.
        row_weights: (N,) how much each row counts. They sum to 1.
        folds: (N,) the fold that holds each row out.
    """

    def __init__(
        self, features: NDArray, pairs: NDArray, row_weights: NDArray, folds: NDArray
    ) -> None:
        self._features, self._pairs, self._folds = features, pairs, folds
        # A model for each fold, and a last one that holds nothing out.
        models = np.arange(folds.max() + 2)
        weights = row_weights[:, None] * (folds[:, None] != models)
        self._weights = (weights / weights.sum(0)).astype(np.float32)
        self._shape = len(models), pairs.max() + 1
        self._mean = row_weights.astype(np.float32) @ features
        self._variances, self._axes = self._principal_axes(row_weights)
        self._blas = ThreadpoolController().select(user_api="blas")
        self._threads = min((pool["num_threads"] for pool in self._blas.info()), default=1)
        # A row for each principal axis, and one for the intercept.
        self._solution = np.zeros((features.shape[1] + 1, np.prod(self._shape)))

    def fit(self, penalty: float) -> PairFit:
        """Minimise the mean cross-entropy plus `penalty` / 2 times the squared weights."""
        penalties = np.append(np.full(len(self._variances), penalty), 0)[:, None]
        curvatures = np.append(self._variances, 1)[:, None] / (2 * self._shape[1]) + penalties
        scale = curvatures**-0.5

        def objective(scaled: NDArray, pool: Executor) -> tuple[float, NDArray]:
            solution = scaled.reshape(self._solution.shape) * scale
            loss, gradient = self._loss_and_gradient(solution, pool)
            loss += (penalties * solution**2).sum() / 2
            return loss, ((gradient + penalties * solution) * scale).ravel()

        options = {"maxiter": MAX_STEPS, "ftol": TOLERANCE}
        start = (self._solution / scale).ravel()
        # Our own threads replace BLAS's, since NumPy's and SciPy's pools would fight for the cores.
        with self._blas.limit(limits=1), ThreadPoolExecutor(self._threads) as pool:
            found = minimize(objective, start, (pool,), "L-BFGS-B", jac=True, options=options)
        self._solution = found.x.reshape(self._solution.shape) * scale

        coef, intercept = self._in_feature_space(self._solution)
        logits = (self._features @ coef + intercept).reshape(-1, *self._shape)
        held_out = logits[np.arange(len(logits)), self._folds].astype(float)
        last = slice(-self._shape[1], None)
        return PairFit(coef[:, last].T.copy(), intercept[last], log_softmax(held_out, axis=1))

    def _principal_axes(self, row_weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return the variance along each axis, and the axes, scaled to a total variance of 1."""
        covariance = np.zeros((len(self._mean),) * 2, np.float32)
        for rows in gen_batches(len(row_weights), BLOCK_ROWS):
            centred = self._features[rows] - self._mean
            centred *= np.sqrt(row_weights[rows, None])
            covariance += centred.T @ centred
        total = covariance.trace() or np.float32(1)
        variances, axes = eigh(covariance / total, driver="evd")
        return variances.clip(0), axes / np.sqrt(total)

    def _in_feature_space(self, solution: NDArray) -> tuple[NDArray, NDArray]:
        solution = solution.astype(np.float32)
        coef = self._axes @ solution[:-1]
        return coef, solution[-1] - self._mean @ coef

    def _loss_and_gradient(self, solution: NDArray, pool: Executor) -> tuple[float, NDArray]:
        """Return the sum of the models' cross-entropies, and its gradient in `solution`."""
        coef, intercept = self._in_feature_space(solution)
        loss, by_coef, by_intercept = 0.0, np.zeros_like(coef.T), np.zeros_like(intercept)
        blocks = gen_batches(len(self._pairs), BLOCK_ROWS)
        for terms in pool.map(partial(self._terms_of_rows, coef, intercept), blocks):
            loss += terms[0]
            by_coef += terms[1]
            by_intercept += terms[2]
        by_axis = (by_coef - np.outer(by_intercept, self._mean)) @ self._axes
        return loss, np.vstack([by_axis.T, by_intercept])

    def _terms_of_rows(
        self, coef: NDArray, intercept: NDArray, rows: slice
    ) -> tuple[float, NDArray, NDArray]:
        """Return these rows' part of the loss, and of its gradients in `coef.T` and `intercept`."""
        features, weights, pairs = self._features[rows], self._weights[rows].T, self._pairs[rows]
        # The shape is (models, P, rows), because NumPy is slow to reduce along a short last axis.
        logits = np.ascontiguousarray((features @ coef + intercept).T).reshape(*self._shape, -1)
        log_p = log_softmax(logits, axis=1)
        observed = slice(None), pairs, np.arange(len(pairs))
        residuals = np.exp(log_p)
        residuals[observed] -= 1
        residuals = (residuals * weights[:, None]).reshape(-1, len(pairs))
        loss = -(log_p[observed] * weights).sum(dtype=float)
        return loss, residuals @ features, residuals.sum(1)

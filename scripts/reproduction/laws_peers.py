"""The benefit-and-harm baseline: φ + exp(c − Σ α_j b(E_j) + Σ β_j h(E_j)), with α, β ≥ 0."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import nnls

from mixmix.law.arrays import Array
from mixmix.law.optimise import Losses

SHAPES: dict[str, tuple[Any, ...]] = {
    "ridge": (0.03, 0.001, 0.01, 0.1, 0.3, 1, 3),
    "by_size": (0, 0.5, 1),
    "rate": (0.3, 0.03, 0.1, 1, 3),
    "power": (0.6, 0.4, 0.8, 1),
    "floor": (1, 0.1, 0.3, 5),
    "onset": (4, 2, 6, 20),
}
"""The hyperparameter grid. Cross-validation tunes one at a time, starting from the first values."""
FOLDS = 5
METRICS = 14
"""All metrics share the hyperparameters, which are tuned on about this many metrics."""


def fit_benefit_and_harm(weights: Array, losses: Array, sizes: Array) -> Losses:
    """Tune and fit the baseline, and return its predictor. `sizes` are domain token shares."""
    tuning_losses = losses[:, :: max(1, losses.shape[1] // METRICS)]
    folds, errors = np.arange(len(weights)) % FOLDS, {}

    def error(shape: dict[str, Any]) -> float:
        key = tuple(shape.values())
        if key not in errors:
            held_out = np.empty_like(tuning_losses)
            for fold in range(FOLDS):
                in_fold = folds == fold
                predict = _fit(weights[~in_fold], tuning_losses[~in_fold], sizes, **shape)
                held_out[in_fold] = predict(weights[in_fold])
            errors[key] = (abs(held_out - tuning_losses) / tuning_losses.std(axis=0)).mean()
        return errors[key]

    shape = {name: values[0] for name, values in SHAPES.items()}
    for name, values in [*SHAPES.items()] * 2:
        shape = min((shape | {name: value} for value in values), key=error)
    return _fit(weights, losses, sizes, **shape)


def _fit(weights: Array, losses: Array, sizes: Array, **shape: float) -> Losses:
    def features(mixtures: Array) -> Array:
        passes = mixtures * len(sizes) / (sizes * len(sizes)) ** shape["by_size"]
        benefit = -np.expm1(-((shape["rate"] * passes) ** shape["power"]))
        harm = np.logaddexp(0, np.log1p(passes) - shape["onset"]) ** 2
        return np.hstack([-benefit, harm])

    floor = losses.min(axis=0) - shape["floor"] * losses.std(axis=0)
    x, y = features(weights), np.log(losses - floor)
    centre, level = x.mean(axis=0), y.mean(axis=0)
    x -= centre
    root = np.linalg.cholesky(x.T @ x + shape["ridge"] * np.eye(x.shape[1]))
    targets = np.linalg.solve(root, x.T @ (y - level))
    slopes = np.column_stack([nnls(root.T, target, maxiter=10_000)[0] for target in targets.T])
    return lambda new: floor + np.exp(level + (features(new) - centre) @ slopes)

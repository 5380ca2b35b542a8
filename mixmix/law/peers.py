"""Implement the published RegMix and olmix methods, which find weights from a table of runs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import huber

from mixmix.errors import InputError
from mixmix.law.arrays import Array
from mixmix.law.optimise import Losses, kl_divergence, minimise, project_to_bounds
from mixmix.mixture import Bounds

HUBER = 0.02
OLMIX_KL = 0.05
"""Coefficient of olmix's KL penalty."""
Score = Callable[[Array], Array]
"""Function from (mixtures, metrics) losses to (mixtures, terms), whose maximum is minimised."""


def mean_score(losses: Array) -> Array:
    return losses.mean(axis=1, keepdims=True)


def dirichlet_mixtures(prior: Array, count: int, seed: int = 0) -> Array:
    """Draw RegMix's training mixtures: Dirichlet around `prior`, with concentration 0.1 to 5."""
    rng = np.random.default_rng(seed)
    return np.array([rng.dirichlet(prior * rng.uniform(0.1, 5)) for _ in range(count)])


def regmix_weights(
    weights: Array,
    losses: Array,
    prior: Array,
    bounds: Bounds,
    score: Score = mean_score,
    seed: int = 0,
) -> Array:
    """Find weights as RegMix does (Liu et al. 2024).

    LightGBM scores 100,000 Dirichlet draws, and the 128 best are averaged.
    """
    candidates = np.random.default_rng(seed).dirichlet(prior, 100_000)
    predicted = score(fit_trees(weights, losses, seed)(candidates)).max(axis=1)
    # Rank draws outside the bounds last, ordered by how far outside they are.
    beyond = abs(candidates - candidates.clip(bounds.floors, bounds.caps)).sum(axis=1)
    best = np.lexsort([predicted, np.maximum(beyond, np.quantile(beyond, 0.05))])[:128]
    return project_to_bounds(candidates[best].mean(axis=0), bounds)


def olmix_weights(
    weights: Array,
    losses: Array,
    prior: Array,
    bounds: Bounds,
    score: Score = mean_score,
    seed: int = 0,
) -> Array:
    """Find weights as Ai2's olmix does: minimise log-linear laws plus a KL penalty to `prior`."""
    law = fit_log_linear(weights, losses, seed)
    return minimise(lambda w: score(law(w)) + OLMIX_KL * kl_divergence(w, prior), bounds, [prior])


def fit_trees(weights: Array, losses: Array, seed: int = 0) -> Losses:
    """Fit LightGBM to each metric with RegMix's settings, and return the prediction function.

    RegMix trains 1,000 rounds at a learning rate of 0.01. LightGBM's default of 20 runs per leaf
    allows no split of a small table, so small tables get smaller leaves.
    """
    try:
        import lightgbm
    except ImportError:
        raise InputError(
            "RegMix's method needs LightGBM. Install it with `pip install lightgbm`."
        ) from None
    settings = {
        "objective": "regression",
        "learning_rate": 0.01,
        "min_data_in_leaf": int(np.clip(len(weights) // 12, 2, 20)),
        "min_data_in_bin": 1,
        "num_threads": 1,
        "seed": seed,
        "verbosity": -1,
    }
    boosters = [lightgbm.train(settings, lightgbm.Dataset(weights, y), 1000) for y in losses.T]
    return lambda new: np.column_stack([one.predict(new, num_threads=1) for one in boosters])


def fit_log_linear(weights: Array, losses: Array, seed: int = 0) -> Losses:
    """Fit exp(c) + exp(t·λ) to each metric, and return the prediction function.

    The fit minimises the Huber loss from several starting points.
    """
    rng, fits = np.random.default_rng(seed), []
    for share in (0.2, 0.7, 0.95):
        floor = share * losses.min(axis=0)[:, None]
        rest = np.log(losses.mean(axis=0)[:, None] - floor) + 0.1 * rng.random(weights.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            fits.append(_descend(weights, losses.T, np.hstack([np.log(floor), rest])))
    costs, parameters = map(np.array, zip(*fits, strict=True))
    found = parameters[costs.argmin(axis=0), np.arange(losses.shape[1])]
    return lambda new: _log_linear(new, found).T


def _log_linear(weights: Array, parameters: Array) -> Array:
    return np.exp(parameters[:, :1]) + np.exp(np.minimum(parameters[:, 1:] @ weights.T, 50))


def _descend(weights: Array, observed: Array, parameters: Array) -> tuple[Array, Array]:
    """Run Levenberg–Marquardt on all metrics at once. Return each metric's cost and parameters."""

    def cost(trial: Array) -> Array:
        return huber(HUBER, _log_linear(weights, trial) - observed).sum(axis=1)

    damping, identity = np.ones(len(parameters)), np.eye(parameters.shape[1])
    for _ in range(40):
        predicted, floor = _log_linear(weights, parameters), np.exp(parameters[:, :1])
        by_floor = np.broadcast_to(floor, predicted.shape)
        slopes = np.dstack([by_floor, (predicted - floor)[..., None] * weights])
        errors = (observed - predicted)[..., None]
        weighted = (slopes * HUBER / np.maximum(abs(errors), HUBER)).mT
        curvature = weighted @ slopes + damping[:, None, None] * identity
        trial = parameters + np.linalg.solve(curvature, weighted @ errors)[..., 0]
        is_lower = cost(trial) < cost(parameters)
        parameters = np.where(is_lower[:, None], trial, parameters)
        damping = np.clip(damping * np.where(is_lower, 0.5, 4), 1e-6, 1e6)
    return cost(parameters), parameters

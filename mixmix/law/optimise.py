"""Minimise the largest of several smooth losses over mixtures within floors and caps."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, rel_entr

from mixmix.law.arrays import Array
from mixmix.mixture import Bounds

Losses = Callable[[Array], Array]
"""Function from (mixtures, domains) weights to (mixtures, losses) values."""

STEP = 1e-7
"""Step size for finite differences."""


def minimise(losses: Losses, bounds: Bounds, starts: Iterable[Array]) -> Array:
    """Find the mixture whose largest loss is lowest, by a local search from each of `starts`."""
    inside = [project_to_bounds(start, bounds) for start in starts]
    found = np.array([*inside, *(_descend(losses, bounds, start) for start in inside)])
    return found[np.nanargmin(losses(found).max(axis=1))]


def project_to_bounds(weights: Array, bounds: Bounds) -> Array:
    """Project weights onto the mixtures that satisfy the floors and caps."""
    return bounds.project(np.log(np.maximum(weights, 1e-12)))


def kl_divergence(weights: Array, prior: Array) -> Array:
    """Return KL(weights ‖ prior) for each row of `weights`, as a (mixtures, 1) column."""
    return rel_entr(weights, np.maximum(prior, 1e-12)).sum(axis=1, keepdims=True)


def soft_worst(losses: Array, hedge: float) -> Array:
    """Return a smooth maximum of each row (log-sum-exp at temperature `hedge`), as a column.

    It estimates the worst loss if each loss shifts at random by about `hedge`. Equalising a small
    model's losses exactly would starve the domains that only the small model finds easy. If `hedge`
    is 0, `losses` is returned unchanged.
    """
    return hedge * logsumexp(losses / hedge, axis=1, keepdims=True) if hedge else losses


def _descend(losses: Losses, bounds: Bounds, start: Array) -> Array:
    """Minimise the largest loss by SLSQP, from one starting mixture.

    The variables are the square roots of the weights, in which a law's slope at 0 is finite,
    followed by an upper bound on the losses.
    """
    count = len(start)
    nearby = losses(np.vstack([start, 0.8 * start + 0.2 * np.eye(count)]))
    base, unit = nearby[0].max(), max(np.ptp(nearby, axis=0).max(), 1e-12)

    def headroom(x: Array) -> Array:
        return x[-1] - (losses(x[None, :-1] ** 2)[0] - base) / unit

    def slopes(x: Array) -> Array:
        values = losses((x[:-1] + STEP * np.eye(count + 1, count, -1)) ** 2)
        return np.c_[(values[0] - values[1:]).T / (STEP * unit), np.ones(values.shape[1])]

    result = minimize(
        lambda x: x[-1],
        np.r_[np.sqrt(start), 0],
        jac=lambda x: np.eye(count + 1)[-1],
        method="SLSQP",
        bounds=[*zip(np.sqrt(bounds.floors), np.sqrt(bounds.caps), strict=True), (None, None)],
        constraints=[
            {"type": "ineq", "fun": headroom, "jac": slopes},
            {
                "type": "eq",
                "fun": lambda x: x[:-1] @ x[:-1] - 1,
                "jac": lambda x: np.r_[2 * x[:-1], 0],
            },
        ],
        options={"maxiter": 200, "ftol": 1e-8},
    )
    return project_to_bounds(np.nan_to_num(result.x[:-1]) ** 2, bounds)

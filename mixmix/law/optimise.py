"""The allowed mixture with the lowest mean or worst of some smooth losses."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, rel_entr

from mixmix.law.arrays import Array
from mixmix.mixture import Bounds

Losses = Callable[[Array], Array]
"""From (mixtures, domains) to (mixtures, losses)."""

STEP = 1e-7


def minimise(losses: Losses, bounds: Bounds, starts: Iterable[Array]) -> Array:
    """The mixture whose largest loss is least: the best of a local search from each start."""
    inside = [allowed(start, bounds) for start in starts]
    found = np.array([*inside, *(_descend(losses, bounds, start) for start in inside)])
    return found[np.nanargmin(losses(found).max(axis=1))]


def allowed(weights: Array, bounds: Bounds) -> Array:
    return bounds.project(np.log(np.maximum(weights, 1e-12)))


def kl_divergence(weights: Array, prior: Array) -> Array:
    """KL(weights ‖ prior), as a column."""
    return rel_entr(weights, np.maximum(prior, 1e-12)).sum(axis=1, keepdims=True)


def soft_worst(losses: Array, hedge: float) -> Array:
    """The worst loss to expect if each one's level moves by chance, by about `hedge`, as a column.

    Levelling a small model's losses exactly starves the domains that only it finds easy. With no
    hedge, the losses come back as they are.
    """
    return hedge * logsumexp(losses / hedge, axis=1, keepdims=True) if hedge else losses


def _descend(losses: Losses, bounds: Bounds, start: Array) -> Array:
    """SLSQP on the square roots of the weights, in which a law's slope at 0 is finite.

    The last variable is a ceiling on the losses.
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
    return allowed(np.nan_to_num(result.x[:-1]) ** 2, bounds)

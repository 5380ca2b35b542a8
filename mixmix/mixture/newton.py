"""Find the mixture at which no group can gain weight from another.

With exact proxies that is the maximum of a concave function. With learned ones the group losses
are the gradient of nothing, so this solves the equilibrium conditions themselves, by a
primal-dual interior-point method with a Jacobian that need not be symmetric.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixmix.mixture.bounds import SLACK, Bounds
from mixmix.mixture.mixture import Vector
from mixmix.mixture.objectives import Objective

TO_BOUNDARY = 0.995
"""How much of the way to a floor or cap one step may go."""
CENTRING = 0.1
"""The share of the best gap so far that a step aims to leave."""
MODEL_ERROR = 0.7
"""How far the linear model may miss, against the gap, before a step is halved."""
NEAR = 0.01
"""Below this share of the first gap, the model is allowed as large a miss as there. Losses follow
the logarithm of a tiny weight, so a stricter test would let such a weight fall only by a crawl."""
MAX_HALVINGS = 12


class Point(NamedTuple):
    weights: Vector
    pull: Vector
    jacobian: Vector
    gap: float


def equilibrium(objective: Objective, bounds: Bounds, tolerance: float, max_steps: int) -> Point:
    """The first point whose gap is within `tolerance`, or else the best one seen."""

    def visit(weights: Vector) -> Point:
        pull, jacobian = objective.evaluate(weights)
        return Point(weights, pull, jacobian, bounds.gap(weights, pull))

    point = best = visit(bounds.centre())
    # A cap of 1 follows from the floors, so its barrier is moved out of the way.
    limits = np.stack([bounds.floors, np.where(bounds.caps < 1, bounds.caps, 2.0)])
    free = np.abs(point.weights - limits).min(axis=0) > SLACK
    if free.sum() < 2:
        return point
    signs = np.array([[1.0], [-1.0]])  # the floors' side, then the caps'
    slacks = (signs * (point.weights - limits))[:, free]
    duals, near = point.gap / slacks.size / slacks, NEAR * point.gap

    for _ in range(max_steps):
        if best.gap <= tolerance:
            break
        barrier = CENTRING * best.gap / slacks.size
        move = _newton_move(
            point.jacobian[np.ix_(free, free)],
            stiffness=(duals / slacks).sum(axis=0),
            force=point.pull[free] + (signs * barrier / slacks).sum(axis=0),
            room=slacks.min(axis=0),
        )
        dual_move = (barrier - duals * signs * move) / slacks - duals
        length, allowed = _longest_step(slacks, signs * move), MODEL_ERROR * max(point.gap, near)
        for _ in range(MAX_HALVINGS):
            step = np.zeros_like(point.weights)
            step[free] = length * move
            trial = visit(point.weights + step)
            miss = trial.pull - point.pull - point.jacobian @ step
            if trial.gap < point.gap or bounds.gap(trial.weights, miss) < allowed:
                break
            length /= 2
        point, slacks = trial, slacks + signs * step[free]
        duals = duals + _longest_step(duals, dual_move) * dual_move
        best = min(best, point, key=lambda candidate: candidate.gap)
    return best


def _newton_move(jacobian: Vector, stiffness: Vector, force: Vector, room: Vector) -> Vector:
    """Solve (diag(stiffness) − jacobian) move = force − ν, for the ν that makes it sum to 0."""
    scale = np.sqrt(room)
    matrix = (np.diag(stiffness) - jacobian) * np.outer(scale, scale)
    basis = np.linalg.qr(scale[:, None], mode="complete")[0][:, 1:]  # moves that sum to 0
    reduced = basis.T @ matrix @ basis
    # Poor proxies can make a loss rise with its own weight. Newton's method would then head for
    # a minimum, so such directions are damped until they point uphill.
    lowest = 0.0 if _is_positive_definite(reduced) else np.linalg.eigvals(reduced).real.min()
    reduced += max(-2 * lowest, 0.0) * np.eye(len(reduced))
    centred = force - force @ room / room.sum()
    return scale * (basis @ np.linalg.solve(reduced, basis.T @ (scale * centred)))


def _is_positive_definite(matrix: Vector) -> bool:
    try:
        np.linalg.cholesky(matrix + matrix.T)
    except np.linalg.LinAlgError:
        return False
    return True


def _longest_step(values: Vector, change: Vector) -> float:
    """The longest step, up to 1, that keeps `values` positive."""
    return TO_BOUNDARY / max(float((-change / values).max()), TO_BOUNDARY)

"""Solve for the equilibrium mixture, at which all groups inside their bounds have equal loss.

With exact proxies that is the maximum of a concave function. With learned ones the group losses
are not the gradient of any function, so this solves the equilibrium conditions directly, by a
primal-dual interior-point method whose Jacobian need not be symmetric.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixmix.mixture.bounds import SLACK, Bounds
from mixmix.mixture.mixture import Vector
from mixmix.mixture.objectives import Objective

TO_BOUNDARY = 0.995
"""Maximum fraction of the distance to a floor or cap that one step may cover."""
CENTRING = 0.1
"""Duality gap that a step aims for, as a fraction of the best gap so far."""
MODEL_ERROR = 0.7
"""Maximum error of the linearised losses, as a fraction of the gap, before a step is halved."""
NEAR = 0.01
"""Fraction of the initial gap below which the allowed linearisation error stops shrinking.

Losses follow the logarithm of a tiny weight, so a stricter test would let it fall only very slowly.
"""
MAX_HALVINGS = 12


class Point(NamedTuple):
    """One iterate of the solver. `pull` and `jacobian` are the result of `Objective.evaluate`."""

    weights: Vector
    pull: Vector
    jacobian: Vector
    gap: float


def equilibrium(objective: Objective, bounds: Bounds, tolerance: float, max_steps: int) -> Point:
    """Run Newton steps until the gap is within `tolerance`, and return the best point found."""

    def evaluate_at(weights: Vector) -> Point:
        pull, jacobian = objective.evaluate(weights)
        return Point(weights, pull, jacobian, bounds.gap(weights, pull))

    point = best = evaluate_at(bounds.centre())
    # A cap of 1 follows from the floors, so its barrier is moved out of the way.
    limits = np.stack([bounds.floors, np.where(bounds.caps < 1, bounds.caps, 2.0)])
    free = np.abs(point.weights - limits).min(axis=0) > SLACK
    if free.sum() < 2:
        return point
    signs = np.array([[1.0], [-1.0]])  # the floors' side, then the caps'
    slacks = (signs * (point.weights - limits))[:, free]
    duals = point.gap / slacks.size / slacks
    near = NEAR * point.gap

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
        length = _longest_step(slacks, signs * move)
        allowed_error = MODEL_ERROR * max(point.gap, near)
        for _ in range(MAX_HALVINGS):
            step = np.zeros_like(point.weights)
            step[free] = length * move
            trial = evaluate_at(point.weights + step)
            linear_error = trial.pull - point.pull - point.jacobian @ step
            if trial.gap < point.gap or bounds.gap(trial.weights, linear_error) < allowed_error:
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
    """Return the longest step along `change`, up to 1, that keeps `values` positive."""
    return TO_BOUNDARY / max(float((-change / values).max()), TO_BOUNDARY)

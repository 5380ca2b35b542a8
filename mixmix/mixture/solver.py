"""Solve for mixture weights from the proxies' scores."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mixmix.errors import InputError, warn
from mixmix.mixture.blocks import exponentiate
from mixmix.mixture.bounds import Bounds, Limits
from mixmix.mixture.mixture import Mixture, Vector, group_names, in_order, warn_if_collapsed
from mixmix.mixture.newton import equilibrium
from mixmix.mixture.objectives import GroupLosses, Objective, SampledObjective, TargetLoss
from mixmix.mixture.scores import Scores, as_matrix

TOLERANCE = 1e-6
MAX_STEPS = 300

Reference = Mapping[str, float] | ArrayLike | None


def solve(
    scores: ArrayLike | Scores,
    groups: ArrayLike | None = None,
    *,
    reference: Reference = None,
    floors: Limits = None,
    caps: Limits = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    bootstrap: int = 0,
    seed: int = 0,
) -> Mixture:
    """Find the mixture on which training gives the lowest worst-group loss.

    Args:
        scores: (N, K) each proxy's log-likelihood of each row. Pass a `Scores` for group names,
            squared error or covariate shift.
        groups: (N,) each row's group, from 0 to K − 1. Omit it when passing a `Scores`.
        reference: a loss per group. If given, minimise the worst excess loss over it.
        floors: minimum weights: one number for all groups, or a mapping for some by name.
        caps: maximum weights, in the same forms as `floors`.
        tolerance: the duality gap at which to stop. For squared error, it is scaled down by the
            size of the losses if they are below 1.
        max_steps: Newton steps before the solver gives up, with a warning.
        bootstrap: number of resamples for a 95% interval on each weight, or 0 for no interval.
        seed: random seed for the resamples.

    Returns:
        A Mixture with its `group_losses`, its `gap`, whether it `converged`, and any `interval`.

    Raises:
        InputError: if a score is NaN or +inf, a group has no rows, or no mixture satisfies the
            floors and caps.

    >>> rolls = np.log([[0.9, 0.2], [0.1, 0.8]])  # two coins' probabilities of heads and of tails
    >>> solve(rolls[[0] * 9 + [1] * 9 + [0] * 2], [0] * 10 + [1] * 10).weights.round(3)
    array([0.429, 0.571])
    """
    scores = _as_scores(scores, groups)
    bounds = Bounds(scores.names, floors, caps)
    objective = GroupLosses.of(scores, reference_losses(reference, scores.names))
    if scores.targets is not None:
        # Squared error has the targets' unit, so a fixed gap could be trivial or out of reach.
        typical = float((objective.evaluate(bounds.centre())[0] + objective.reference).max())
        tolerance = max(tolerance * min(typical, 1.0), typical * 1e-12)
    weights, excess, gap = _converge(objective, bounds, tolerance, max_steps)
    mixture = Mixture(
        weights,
        scores.names,
        group_losses=excess + objective.reference,
        gap=gap,
        converged=gap <= tolerance,
        interval=_bootstrap_interval(objective, bounds, tolerance, bootstrap, seed),
    )
    warn_if_collapsed(mixture)
    return mixture


def solve_target(
    scores: ArrayLike,
    *,
    names: Iterable[str] | None = None,
    floors: Limits = None,
    caps: Limits = None,
    tolerance: float = TOLERANCE,
    bootstrap: int = 0,
    seed: int = 0,
) -> Mixture:
    """Find the mixture with the lowest loss on a target set (MixMin, Thudi et al. 2025).

    Args:
        scores: (N, K) each proxy's log-likelihood of each target row.
        names: (K,) the group names, in column order.
        floors: minimum weights: one number for all groups, or a mapping for some by name.
        caps: maximum weights, in the same forms as `floors`.
        tolerance: the duality gap at which to stop.
        bootstrap: number of resamples for a 95% interval on each weight, or 0 for no interval.
        seed: random seed for the resamples.

    Returns:
        A Mixture with its `gap`, whether it `converged`, and any `interval`.

    Raises:
        InputError: if a score is NaN or +inf, or no mixture satisfies the floors and caps.
    """
    values = as_matrix(scores, "scores")
    names = group_names(names, values.shape[1])
    bounds = Bounds(names, floors, caps)
    objective = TargetLoss(exponentiate([values], np.arange(len(values)), names, "scores")[0])
    weights, _, gap = _converge(objective, bounds, tolerance, MAX_STEPS)
    interval = _bootstrap_interval(objective, bounds, tolerance, bootstrap, seed)
    return Mixture(weights, names, gap=gap, converged=gap <= tolerance, interval=interval)


def solve_paper(
    scores: ArrayLike | Scores,
    groups: ArrayLike | None = None,
    *,
    step_size: float,
    steps: int,
    batch_size: int | None = None,
    reference: Reference = None,
    floors: Limits = None,
    caps: Limits = None,
    seed: int = 0,
) -> Mixture:
    """Run the paper's Algorithm 1: a fixed number of mirror ascent steps on the MixMax objective.

    Each step uses the full gradient, including the effect of the weights on the mixed model.
    `scores`, `groups`, `reference`, `floors` and `caps` are as in `solve`.

    Args:
        step_size: η, the step size of mirror ascent.
        steps: number of steps.
        batch_size: rows to sample from every group for each step. By default all rows are used.
        seed: random seed for those samples.

    Returns:
        A Mixture whose `gap` and `converged` say how far it still is from the optimum.

    Raises:
        InputError: if `step_size`, `steps` or `batch_size` is out of range, or for any input that
            `solve` refuses.
    """
    if not 0 < step_size < np.inf or steps < 0 or (batch_size is not None and batch_size < 1):
        raise InputError("step_size and batch_size must be above 0, and steps 0 or more.")
    scores = _as_scores(scores, groups)
    bounds = Bounds(scores.names, floors, caps)
    objective = GroupLosses.of(scores, reference_losses(reference, scores.names))
    rng = np.random.default_rng(seed)
    weights = bounds.project(np.zeros(len(scores.names)))
    first_gap = bounds.gap(weights, objective.evaluate(weights)[0])
    for _ in range(steps):
        sample = objective if batch_size is None else objective.resample(rng, batch_size)
        losses, jacobian = sample.evaluate(weights)
        gradient = losses + weights @ jacobian
        weights = bounds.project(np.log(np.maximum(weights, 1e-300)) + step_size * gradient)
    excess = objective.evaluate(weights)[0]
    gap = bounds.gap(weights, excess)
    if steps and gap > max(0.99 * first_gap, 0.1):
        warn(
            f"Algorithm 1 has not converged: its gap went from {first_gap:.2g} to {gap:.2g}. "
            "Try another step size, or use the default solver, which needs no step size."
        )
    mixture = Mixture(
        weights,
        scores.names,
        group_losses=excess + objective.reference,
        gap=gap,
        converged=gap <= TOLERANCE,
    )
    warn_if_collapsed(mixture)
    return mixture


def reference_losses(reference: Reference, names: Sequence[str]) -> Vector:
    """Convert `reference` to a (K,) array of finite losses, which are all 0 if it is None."""
    losses = in_order(0.0 if reference is None else reference, names, "reference")
    if not (is_finite := np.isfinite(losses)).all():
        group = int(is_finite.argmin())
        raise InputError(
            f"reference: group {names[group]!r} has the loss {losses[group]}; it must be finite."
        )
    return losses


def _as_scores(scores: ArrayLike | Scores, groups: ArrayLike | None) -> Scores:
    if isinstance(scores, Scores) and groups is None:
        return scores
    if isinstance(scores, Scores) or groups is None:
        raise InputError("Give a matrix of scores and each row's group, or one Scores object.")
    return Scores(scores, groups)


def _converge(
    objective: Objective, bounds: Bounds, tolerance: float, max_steps: int
) -> tuple[Vector, Vector, float]:
    if not tolerance >= 0:
        raise InputError(f"The tolerance is {tolerance}; it must be 0 or more.")
    point = equilibrium(objective, bounds, tolerance, max_steps)
    if point.gap > tolerance:
        warn(
            "The solver has not converged: its gap (a measure of how far the weights are from "
            f"optimal) is {point.gap:.2g}, above the tolerance of {tolerance:.2g}. Check that on "
            "each group, that group's own proxy has the lowest loss."
        )
    return point.weights, point.pull, point.gap


def _bootstrap_interval(
    objective: SampledObjective, bounds: Bounds, tolerance: float, resamples: int, seed: int
) -> Vector | None:
    if resamples < 0:
        raise InputError(f"bootstrap is {resamples}; it must be a number of resamples, or 0.")
    if not resamples:
        return None
    rng = np.random.default_rng(seed)
    draws = [
        equilibrium(objective.resample(rng), bounds, tolerance, MAX_STEPS).weights
        for _ in range(resamples)
    ]
    return np.quantile(draws, [0.025, 0.975], axis=0).T

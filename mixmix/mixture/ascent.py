"""The staged rule: mirror ascent with the model in training standing in for f_λ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture.mixture import Mixture, Vector

SMOOTHING = 0.02
"""The share of every stage that is spread evenly, so that no group is forgotten."""
MAX_MOVE = 0.5
"""The most that one stage adds to a group's log-weight, or takes from it."""


def ascend(
    history: Sequence[Mixture],
    losses: Vector,
    reference: Vector,
    step_size: float,
    ignored: NDArray[np.bool_] | None = None,
    *,
    noise: Vector | float = 1.0,
    anchor: Vector | None = None,
    pull: float = SMOOTHING,
) -> Vector:
    """The next weights: λ ∝ λ·exp(step · advantage), where advantage = L − λ·L.

    A model takes several stages to respond to a new mixture, so a fixed step overshoots when the
    groups differ a lot. Moves are therefore capped, and a group's step shrinks each time its
    advantage changes sign.

    Args:
        history: every stage so far. Each but the first holds the losses that led to it.
        losses: (K,) the group losses at the end of the last stage.
        reference: (K,) subtracted from every stage's losses.
        step_size: the change in log-weight per unit of advantage.
        ignored: groups that do not count towards λ·L. One that cannot be helped would make all
            the others look easy.
        noise: the unit of advantage, such as each group's standard error.
        anchor: the weights that the result is pulled towards. By default, equal ones for the
            groups that have any.
        pull: the share of the result that is `anchor`.

    Returns:
        (K,) weights that sum to 1. No bounds are applied.
    """
    weights = history[-1].weights
    seen = [mixture.group_losses for mixture in history[1:]] + [losses]
    advantages = np.array(
        [
            (stage - reference) - _mean(stage - reference, before.weights, ignored)
            for before, stage in zip(history, seen, strict=True)
            if stage is not None
        ]
    )
    reversals = (advantages[1:] * advantages[:-1] < 0).sum(axis=0)
    wanted = step_size * advantages[-1] / noise
    moved = weights * np.exp(MAX_MOVE * np.tanh(wanted / MAX_MOVE) / np.sqrt(1 + reversals))
    pulled = pull * (weights > 0) / (weights > 0).sum() if anchor is None else pull * anchor
    return (1 - pull) * moved / moved.sum() + pulled


def _mean(losses: Vector, weights: Vector, ignored: NDArray[np.bool_] | None) -> float:
    if ignored is not None and ignored.any() and weights[~ignored].any():
        return float(np.average(losses[~ignored], weights=weights[~ignored]))
    return float(weights @ losses)


def settled(history: Sequence[Mixture]) -> Mixture:
    """The mean of the later half of the stages: the fixed mixture to train another model on."""
    later = history[len(history) // 2 :]
    return Mixture(np.mean([mixture.weights for mixture in later], axis=0), later[0].names)

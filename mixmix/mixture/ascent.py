"""Update the weights by mirror ascent on the group losses of the model being trained.

That model stands in for the paper's f_λ, the best model for the mixture λ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture.mixture import Mixture, Vector

SMOOTHING = 0.02
"""Fraction of each stage's weight that is spread uniformly, so that no group is forgotten."""
MAX_MOVE = 0.5
"""Maximum change in a group's log-weight in one stage."""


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
    """Compute the next stage's weights: λ ∝ λ·exp(step · advantage), where advantage = L − λ·L.

    A model takes several stages to respond to a new mixture, so a fixed step overshoots when the
    groups differ a lot. Moves are therefore capped, and a group's step shrinks each time its
    advantage changes sign.

    Args:
        history: the mixture of every stage so far. All but the first carry the group losses from
            which they were computed.
        losses: (K,) the group losses at the end of the last stage.
        reference: (K,) subtracted from every stage's losses.
        step_size: the change in log-weight per unit of advantage.
        ignored: mask of the groups to leave out of the mean λ·L. A group whose high loss cannot
            be lowered would make all the others look easy.
        noise: the divisor of the advantage, such as each group's standard error.
        anchor: the weights that the result is smoothed towards. By default, uniform over the
            groups with non-zero weight.
        pull: the fraction of the result that comes from `anchor`.

    Returns:
        (K,) weights that sum to 1. No bounds are applied.
    """
    weights = history[-1].weights
    stage_losses = [mixture.group_losses for mixture in history[1:]] + [losses]
    advantages = np.array(
        [
            (stage - reference) - _weighted_mean(stage - reference, before.weights, ignored)
            for before, stage in zip(history, stage_losses, strict=True)
            if stage is not None
        ]
    )
    reversals = (advantages[1:] * advantages[:-1] < 0).sum(axis=0)
    raw_step = step_size * advantages[-1] / noise
    capped_step = MAX_MOVE * np.tanh(raw_step / MAX_MOVE)
    moved = weights * np.exp(capped_step / np.sqrt(1 + reversals))
    pulled = pull * (weights > 0) / (weights > 0).sum() if anchor is None else pull * anchor
    return (1 - pull) * moved / moved.sum() + pulled


def _weighted_mean(losses: Vector, weights: Vector, ignored: NDArray[np.bool_] | None) -> float:
    if ignored is not None and ignored.any() and weights[~ignored].any():
        return float(np.average(losses[~ignored], weights=weights[~ignored]))
    return float(weights @ losses)


def settled(history: Sequence[Mixture]) -> Mixture:
    """Average the later half of the stages into a fixed mixture for training another model."""
    later = history[len(history) // 2 :]
    return Mixture(np.mean([mixture.weights for mixture in later], axis=0), later[0].names)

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
) -> Vector:
    """The next weights: λ ∝ λ·exp(step · advantage), where advantage = L − λ·L.

    A model takes several stages to respond to a new mixture, so a fixed step overshoots when the
    groups differ a lot. Moves are therefore capped, and a group's step shrinks each time its
    advantage changes sign.

    `ignored` groups do not count towards λ·L: one that cannot be helped would make all the others
    look easy. No bounds are applied.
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
    move = MAX_MOVE * np.tanh(step_size * advantages[-1] / MAX_MOVE) / np.sqrt(1 + reversals)
    moved = weights * np.exp(move)
    return (1 - SMOOTHING) * moved / moved.sum() + SMOOTHING / len(weights)


def _mean(losses: Vector, weights: Vector, ignored: NDArray[np.bool_] | None) -> float:
    if ignored is not None and ignored.any() and weights[~ignored].any():
        return float(np.average(losses[~ignored], weights=weights[~ignored]))
    return float(weights @ losses)


def settled(history: Sequence[Mixture]) -> Mixture:
    """The mean of the later half of the stages: the fixed mixture to train another model on."""
    later = history[len(history) // 2 :]
    return Mixture(np.mean([mixture.weights for mixture in later], axis=0), later[0].names)

"""When to stop boosting, judged by noisy held-out losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Vector

PATIENCE = 15
"""Rounds without progress before boosting stops."""
OVERRUN = 1.15
"""A mean of boosters overfits later than each one does, so it keeps this multiple of the rounds."""
MEAN_SHARE = 0.2
"""The mean loss's part in the score, so that a group of pure noise cannot stop the others."""
TOLERANCE = 2e-4
"""A relative fall in the score that is smaller than this is not progress."""
PRIOR_ROWS = 10
"""A group's variance is shrunk towards the pooled one, as if by this many rows."""
SPREAD, SPREAD_ERRORS = 0.2, 8
"""How far groups' true losses are expected to lie from the overall loss: this share of it, and
this many of its standard errors, so that a table whose groups are all small still has a worst."""


@dataclass(frozen=True)
class HeldOutLosses:
    means: Vector
    errors: Vector
    """(K,) the standard error of each mean."""
    overall: float
    credible: Vector
    """(K,) the means, each shrunk towards the overall loss as far as it is uncertain."""

    @classmethod
    def of(cls, losses: Vector, groups: NDArray, weights: Vector | None = None) -> HeldOutLosses:
        weights = np.ones(len(losses)) if weights is None else weights
        totals = np.bincount(groups, weights)
        sizes = totals**2 / np.bincount(groups, weights**2)  # as many equal rows tell as much
        means = np.bincount(groups, weights * losses) / totals
        squares = np.bincount(groups, weights * (losses - means[groups]) ** 2) * (sizes / totals)
        variances = (squares + PRIOR_ROWS * squares.sum() / sizes.sum()) / (sizes + PRIOR_ROWS)
        overall, noise = float(means @ totals / totals.sum()), variances / sizes
        spread = (SPREAD * overall) ** 2 + SPREAD_ERRORS**2 * (variances @ sizes) / sizes.sum() ** 2
        trust = spread / np.maximum(spread + noise, np.finfo(float).tiny)
        return cls(means, np.sqrt(noise), overall, overall + trust * (means - overall))


@dataclass
class Lowest:
    """The lowest value of a loss so far, and the rounds that it took."""

    value: float = np.inf
    rounds: int = 0

    def record(self, rounds: int, value: float) -> None:
        if value < self.value * (1 - TOLERANCE) or not self.rounds:
            self.value, self.rounds = value, rounds


class Stopping:
    """Follows the worst credible loss. The plain maximum would follow a tiny group's bad luck.

    Args:
        rounds: a fixed number of rounds, which overrules the losses.
        limit: the most rounds otherwise.
        waits_for_mean: also go on while the mean loss falls, to find how low it gets.
    """

    def __init__(self, rounds: int | None, limit: int, waits_for_mean: bool = False) -> None:
        self.fixed_rounds, self._limit, self._waits_for_mean = rounds, limit, waits_for_mean
        self.score, self.mean = Lowest(), Lowest()

    def record(self, rounds: int, losses: HeldOutLosses) -> None:
        worst = losses.credible.max()
        self.score.record(rounds, (1 - MEAN_SHARE) * worst + MEAN_SHARE * losses.overall)
        self.mean.record(rounds, losses.overall)

    def keeps(self, rounds: int) -> bool:
        """Whether a model of this many rounds is the one to keep, on what has been recorded."""
        return self.fixed_rounds is not None or rounds <= OVERRUN * self.score.rounds

    def is_over(self, rounds: int) -> bool:
        if self.fixed_rounds is not None:
            return rounds >= self.fixed_rounds
        best = max(self.score.rounds, self.mean.rounds if self._waits_for_mean else 0)
        return rounds >= min(OVERRUN * best + PATIENCE, self._limit)

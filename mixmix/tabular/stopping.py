"""Decide when to stop boosting, from noisy held-out losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Vector

PATIENCE = 15
"""Rounds without progress before boosting stops."""
OVERRUN = 1.15
"""Keep this multiple of the best round count, since averaged boosters overfit later than one."""
MEAN_SHARE = 0.2
"""Weight of the mean loss in the stopping score, so a pure-noise group cannot stop training."""
TOLERANCE = 2e-4
"""Minimum relative decrease of the stopping score that counts as progress."""
PRIOR_ROWS = 10
"""Pseudo-count of rows with which each group's variance is shrunk towards the pooled variance."""
SPREAD, SPREAD_ERRORS = 0.2, 8
"""Prior spread of the groups' true losses around the overall loss.

It combines SPREAD times the overall loss with SPREAD_ERRORS of its standard errors. The second term
keeps groups distinguishable when all of them are small.
"""


@dataclass(frozen=True)
class HeldOutLosses:
    """Mean held-out loss of each group, with standard errors and shrunken estimates."""

    means: Vector
    errors: Vector
    """(K,) the standard error of each mean."""
    overall: float
    credible: Vector
    """(K,) group means shrunk towards the overall loss. Noisier means are shrunk more."""

    @classmethod
    def of(cls, losses: Vector, groups: NDArray, weights: Vector | None = None) -> HeldOutLosses:
        weights = np.ones(len(losses)) if weights is None else weights
        totals = np.bincount(groups, weights)
        sizes = totals**2 / np.bincount(groups, weights**2)  # effective sample sizes
        means = np.bincount(groups, weights * losses) / totals
        squares = np.bincount(groups, weights * (losses - means[groups]) ** 2) * (sizes / totals)
        variances = (squares + PRIOR_ROWS * squares.sum() / sizes.sum()) / (sizes + PRIOR_ROWS)
        overall, noise = float(means @ totals / totals.sum()), variances / sizes
        spread = (SPREAD * overall) ** 2 + SPREAD_ERRORS**2 * (variances @ sizes) / sizes.sum() ** 2
        trust = spread / np.maximum(spread + noise, np.finfo(float).tiny)
        return cls(means, np.sqrt(noise), overall, overall + trust * (means - overall))


@dataclass
class Lowest:
    """Track the lowest loss so far, and the round at which it was reached."""

    value: float = np.inf
    rounds: int = 0

    def record(self, rounds: int, value: float) -> None:
        if value < self.value * (1 - TOLERANCE) or not self.rounds:
            self.value, self.rounds = value, rounds


class Stopping:
    """Stop boosting when the worst group's shrunken loss, mixed with the mean, stops falling.

    Each group's loss is shrunk towards the mean, because the raw maximum would follow the noise of
    a tiny group.

    Args:
        rounds: a fixed number of rounds, which turns early stopping off.
        limit: maximum number of rounds with early stopping.
        waits_for_mean: also continue while the mean loss falls, to find its minimum.
    """

    def __init__(self, rounds: int | None, limit: int, waits_for_mean: bool = False) -> None:
        self.fixed_rounds, self._limit, self._waits_for_mean = rounds, limit, waits_for_mean
        self.score, self.mean = Lowest(), Lowest()

    def record(self, rounds: int, losses: HeldOutLosses) -> None:
        worst = losses.credible.max()
        self.score.record(rounds, (1 - MEAN_SHARE) * worst + MEAN_SHARE * losses.overall)
        self.mean.record(rounds, losses.overall)

    def should_keep(self, rounds: int) -> bool:
        """Return True if the model after `rounds` rounds should replace the one kept so far."""
        return self.fixed_rounds is not None or rounds <= OVERRUN * self.score.rounds

    def should_stop(self, rounds: int) -> bool:
        if self.fixed_rounds is not None:
            return rounds >= self.fixed_rounds
        best = max(self.score.rounds, self.mean.rounds if self._waits_for_mean else 0)
        return rounds >= min(OVERRUN * best + PATIENCE, self._limit)

"""Finding the runs that diverged, before they bend a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixmix.errors import listed, warn
from mixmix.law.arrays import Array


def without_diverged(weights: Array, losses: Array, runs: Sequence[str]) -> Array:
    """The losses, with NaN for those that no mixture explains. Lower is better in all of them."""
    if len(losses) < 6:
        return losses
    low, middle, high = np.nanquantile(losses, [0.1, 0.5, 0.75], axis=0)
    varies = high > low
    if not varies.any():
        return losses
    above = np.ma.masked_invalid((losses - middle) / np.where(varies, (high - low) / 2, np.nan))
    # A mixture trades one metric for another, whereas divergence spoils them all. But the run
    # that leans hardest on some domain can be bad at everything for an honest reason.
    is_extreme = ((weights == weights.max(axis=0)) & (weights > 0.5)).any(axis=1)
    limit = np.where(is_extreme | (varies.sum() < 3), 20, 3)
    is_far = (above > limit[:, None]) & (losses - middle > 0.1 * abs(middle))
    diverged = ((is_far.mean(axis=1) >= 0.75) & (above.min(axis=1) > 0)).filled(False)
    is_wild = ((above > 100) & (losses - middle > 10 * abs(middle))).filled(False)
    is_wild &= ~diverged[:, None]
    if diverged.any():
        warn(
            f"Left out as diverged, being far worse on every metric: run {listed(runs, diverged)}."
        )
    if is_wild.any():
        warn(
            f"Left out, being wildly high: some losses of run {listed(runs, is_wild.any(axis=1))}."
        )
    return np.where(diverged[:, None] | is_wild, np.nan, losses)

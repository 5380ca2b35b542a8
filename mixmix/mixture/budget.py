"""Carrying weights to a run of another length, when some groups bear only so many passes."""

from __future__ import annotations

from collections.abc import Mapping

from mixmix.errors import warn
from mixmix.mixture.bounds import Bounds
from mixmix.mixture.mixture import Mixture, in_order


def within_useful_passes(
    mixture: Mixture,
    useful_passes: Mapping[str, float],
    sizes: Mapping[str, float],
    budget: float,
    bounds: Bounds | None = None,
) -> Mixture:
    """The nearest mixture with which `budget` repeats no scarce group more than is useful.

    Args:
        useful_passes: those of the groups that were found to be scarce. Any other group that the
            budget would repeat is allowed as many as the most tolerant of them.
        sizes: each group's training data, in the unit of `budget`.
    """
    if not useful_passes:
        return mixture
    names = mixture.names
    passes = in_order(useful_passes, names, "useful_passes", default=max(useful_passes.values()))
    caps = passes * in_order(sizes, names, "sizes") / budget
    if caps.sum() < 1:
        warn(
            f"A budget of {budget:,.0f} is {1 / caps.sum():.1f} times what the data is worth "
            "repeating for, so every group is repeated too often alike. It needs more data."
        )
    allowed = (bounds or Bounds(names)).lowered(caps)
    weights = allowed.nearest(mixture.weights)
    return Mixture(weights * (mixture.weights > 0), names)

"""Decide which records fill each phase of a mixture, one part of the corpus at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from mixmix.data.overlap import Indices

EXAMPLES, TOKENS, LOSS_TOKENS, CHARACTERS = UNITS = range(4)
"""The units in which a record is measured."""


class Measured(NamedTuple):
    """The records of one part of a corpus."""

    sources: NDArray
    """(N,) index of each record's source."""
    sizes: NDArray
    """(N, 4) size of each record in each unit."""


class Draws(NamedTuple):
    part: Measured
    rows: Indices
    """Index in the part of each record that is drawn. A repeated record appears several times."""
    phases: Indices


def amounts_for(
    parts: Callable[[], Iterable[Measured]],
    totals: NDArray,
    shares: NDArray,
    weights: NDArray,
    units: tuple[int, int],
    budget: int,
    seed: int,
) -> NDArray:
    """Return the (P, K) amounts to draw from each source in each phase, to fill a budget.

    Args:
        totals: (K, 4) size of each source.
        shares: (P,) each phase's share of the budget.
        weights: (P, K) weights of each phase.
        units: the unit of the weights and the amounts, and that of the budget.
    """
    unit, budget_unit = units
    per_unit = weights @ (totals[:, budget_unit] / totals[:, unit])
    amounts = weights * (budget * shares / per_unit)[:, None]
    if unit == budget_unit:  # round so that the sum stays the same
        return np.diff(amounts.cumsum().round(), prepend=0).reshape(amounts.shape)

    def excess(scale: float) -> int:
        found = draw(parts(), scale * amounts, totals, unit, seed)
        drawn = sum(one.part.sizes[one.rows, budget_unit].sum() for one in found)
        return int((drawn - budget) / (1 if budget_unit == EXAMPLES else budget / 1000))

    # The records that are drawn are longer or shorter than their source's mean, by chance.
    high = 1.1
    while excess(high) < 0:
        high *= 2
    return amounts * brentq(excess, 0, high, xtol=0.001 / budget, maxiter=30, disp=False)


def draw(
    parts: Iterable[Measured], amounts: NDArray, totals: NDArray, unit: int, seed: int
) -> Iterator[Draws]:
    """Draw whole records at random, and repeat none before its source is used up.

    Each part makes up for what the earlier ones rounded, so an amount is met to within a record.
    """
    rng, goals = np.random.default_rng(seed), amounts.cumsum(0) / totals[:, unit]
    seen, taken = np.zeros(len(totals)), np.zeros(amounts.shape)
    for part in parts:
        order = rng.permutation(len(part.sources))
        order = order[np.argsort(part.sources[order], kind="stable")]
        sources, starts = np.unique(part.sources[order], return_index=True)
        rows, phases = [order[:0]], [order[:0]]
        for source, own in zip(sources, np.split(order, starts[1:]), strict=False):
            seen[source] += part.sizes[own, unit].sum()
            passes = np.tile(own, int(np.ceil(goals[-1, source])))
            edges = np.r_[0, part.sizes[passes, unit].cumsum()]
            wanted = goals[:, source] * seen[source] - taken[:, source]
            cuts = np.maximum.accumulate(np.searchsorted((edges[:-1] + edges[1:]) / 2, wanted))
            taken[:, source] += edges[cuts]
            rows.append(passes[: cuts[-1]])
            phases.append(np.repeat(np.arange(len(cuts)), np.diff(cuts, prepend=0)))
        yield Draws(part, np.concatenate(rows), np.concatenate(phases))

"""Which sizes and lengths to spend a budget of compute on."""

from __future__ import annotations

import math
from typing import NamedTuple

from mixmix.errors import InputError

FLOPS = 6
"""What training costs for each parameter and token."""
TOKENS_PER_PARAMETER = 20.0
"""Of the shorter runs, unless the real run is short too: the optimum of Hoffmann et al. 2022."""
LONGER = 3
UPPER_RUNGS = ((1, LONGER), (2, 1), (2, LONGER), (4, 1))
"""Multiples of the smallest size, and of its tokens per parameter. Three sizes show how the gain
from size fades, and two lengths tell that from the gain from length."""
UPPER_RUNS = 3
SMALLEST_MODEL = 1000


class Rung(NamedTuple):
    runs: int
    parameters: float
    tokens: float

    @property
    def flops(self) -> float:
        return FLOPS * self.runs * self.parameters * self.tokens


def first_rungs(
    flops: float, runs: int, parameters: float | None = None, tokens: float | None = None
) -> list[Rung]:
    """`runs` small runs to learn the mixture's effect, and a few larger and longer ones.

    They are as large as the budget allows, up to the real run's `parameters` and `tokens`.
    """
    ratio = TOKENS_PER_PARAMETER
    if parameters and tokens:
        ratio = min(ratio, tokens / parameters)
    upper = [Rung(UPPER_RUNS, size, size * ratio * length) for size, length in UPPER_RUNGS]
    return scaled_to(flops, [Rung(runs, 1, ratio), *upper], parameters, tokens)


def scaled_to(
    flops: float, rungs: list[Rung], parameters: float | None, tokens: float | None
) -> list[Rung]:
    """The rungs, with every size and length grown or shrunk alike until they cost about `flops`."""
    factor = min(
        math.sqrt(flops / sum(rung.flops for rung in rungs)),
        (parameters or math.inf) / max(rung.parameters for rung in rungs),
        (tokens or math.inf) / max(rung.tokens for rung in rungs),
    )
    smallest = min(rung.parameters for rung in rungs)
    if factor * smallest < SMALLEST_MODEL:
        raise InputError(
            f"{flops:.3g} FLOPs pay for models of only {factor * smallest:.3g} parameters. A run "
            f"costs {FLOPS} × parameters × tokens; give a budget such as 1e19."
        )
    factor = _rounded_down(factor * smallest) / smallest
    return [Rung(runs, factor * size, factor * length) for runs, size, length in rungs]


def _rounded_down(number: float) -> float:
    """To two digits."""
    step = 10 ** (math.floor(math.log10(number)) - 1)
    return math.floor(number / step + 1e-9) * step

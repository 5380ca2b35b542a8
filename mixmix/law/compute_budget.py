"""Choose the model sizes and run lengths to train within a compute budget."""

from __future__ import annotations

import math
from typing import NamedTuple

from mixmix.errors import InputError

FLOPS = 6
"""Training FLOPs per parameter and token."""
TOKENS_PER_PARAMETER = 20.0
"""Token-to-parameter ratio of the shorter runs: the optimum of Hoffmann et al. 2022.

If the real run has a lower ratio, that is used instead.
"""
LONGER = 3
UPPER_RUNGS = ((1, LONGER), (2, 1), (2, LONGER), (4, 1))
"""(model size, tokens per parameter) of the larger runs, as multiples of the smallest run's.

Three model sizes show how the gain from a larger model fades. Two token ratios separate that gain
from the gain from longer training.
"""
UPPER_RUNS = 3
"""Number of runs for each entry of UPPER_RUNGS."""
SMALLEST_MODEL = 1000
"""Smallest plausible parameter count."""


class Rung(NamedTuple):
    """Group of planned runs with the same model size and token count."""

    runs: int
    parameters: float
    tokens: float

    @property
    def flops(self) -> float:
        return FLOPS * self.runs * self.parameters * self.tokens


def first_rungs(
    flops: float, runs: int, parameters: float | None = None, tokens: float | None = None
) -> list[Rung]:
    """Plan `runs` small runs to learn the mixture's effect, plus a few larger and longer ones.

    The runs are as large as `flops` allows, up to the real run's `parameters` and `tokens`.
    """
    ratio = TOKENS_PER_PARAMETER
    if parameters and tokens:
        ratio = min(ratio, tokens / parameters)
    upper = [Rung(UPPER_RUNS, size, size * ratio * length) for size, length in UPPER_RUNGS]
    return scale_to_budget(flops, [Rung(runs, 1, ratio), *upper], parameters, tokens)


def scale_to_budget(
    flops: float, rungs: list[Rung], parameters: float | None, tokens: float | None
) -> list[Rung]:
    """Scale all model sizes and token counts by one factor, so the runs cost about `flops`.

    No run exceeds the real run's `parameters` or `tokens`.
    """
    factor = min(
        math.sqrt(flops / sum(rung.flops for rung in rungs)),
        (parameters or math.inf) / max(rung.parameters for rung in rungs),
        (tokens or math.inf) / max(rung.tokens for rung in rungs),
    )
    smallest = min(rung.parameters for rung in rungs)
    if factor * smallest < SMALLEST_MODEL:
        raise InputError(
            f"The compute budget is too small: {flops:.3g} FLOPs pay for models of only "
            f"{factor * smallest:.3g} parameters. A run costs {FLOPS} × parameters × tokens. Give "
            "a larger budget, such as 1e19. No run may exceed the real run's parameters or "
            "tokens, so check those too."
        )
    factor = _round_down(factor * smallest) / smallest
    return [Rung(runs, factor * size, factor * length) for runs, size, length in rungs]


def _round_down(number: float) -> float:
    """Round down to two significant digits."""
    step = 10 ** (math.floor(math.log10(number)) - 1)
    return math.floor(number / step + 1e-9) * step

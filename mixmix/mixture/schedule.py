"""Define `Schedule`, mixture weights that change over a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixmix.errors import InputError
from mixmix.mixture.mixture import Mixture, Vector

STAGE_WARMUP = 0.1
"""Share of a stage with its own learning-rate schedule over which the rate rises."""


@dataclass(frozen=True)
class Schedule:
    """Mixture weights for each phase of a run. It can be given wherever weights are.

    Args:
        phases: the weights, by the share of the run at which they begin. The first key is 0. Each
            value is a mapping or a name such as "unimax". Groups that a mapping leaves out get 0.
        ramp: move linearly from each phase's weights to the next one's, instead of in one step.

    Raises:
        InputError: if no phase begins at 0, or a key is not a number from 0 to 1.

    >>> Schedule({0: "unimax", 0.9: {"textbooks": 1}}).phases[0.9]
    {'textbooks': 1}
    """

    phases: Mapping[float, Any]
    ramp: bool = False

    def __post_init__(self) -> None:
        for start in self.phases:
            if not (isinstance(start, Real) and 0 <= start <= 1):
                raise InputError(
                    f"A schedule's phase begins at {start!r}. Give the share of the run, from 0 to "
                    "1, as in 0.9 for the last tenth."
                )
        if 0 not in self.phases:
            raise InputError("A schedule needs a phase that begins at 0.")

    def over(self, names: tuple[str, ...], read: Callable[[Any], Mixture]) -> Phases:
        """Resolve the weights for the groups `names`. `read` converts one phase's weights."""
        starts, zeros = sorted(self.phases), dict.fromkeys(names, 0.0)
        given = (self.phases[start] for start in starts)
        weights = [read(zeros | one if isinstance(one, dict) else one).weights for one in given]
        return Phases(np.array(starts, float), np.array(weights), self.ramp)


def weighted_names(weights: Any) -> list[str]:
    """Return the groups that some weights name, in any phase. A name such as "unimax" has none."""
    if isinstance(weights, Schedule):
        names = (name for phase in weights.phases.values() for name in weighted_names(phase))
        return list(dict.fromkeys(names))
    by_name = weights.as_dict() if hasattr(weights, "as_dict") else weights
    return [str(name) for name in by_name] if isinstance(by_name, Mapping) else []


class Phases(NamedTuple):
    """A schedule whose weights are numbers, for P phases and K groups."""

    starts: Vector
    """(P,) point at which each phase begins, as a share of the run or in examples."""
    weights: NDArray
    """(P, K) weights of each phase."""
    ramp: bool

    def at(self, point: float) -> Vector:
        """Return the (K,) weights at a point of the run, given in the unit of `starts`."""
        if self.ramp:
            return np.array([np.interp(point, self.starts, column) for column in self.weights.T])
        return self.weights[np.searchsorted(self.starts, point * (1 + 1e-9), "right") - 1]

    def in_steps(self) -> list[tuple[float, float, Vector]]:
        """Return (start, end, weights) of each stretch of a run of length 1. A ramp has ten."""
        edges = np.unique([*self.starts, 1.0])
        if self.ramp:
            ramps = [np.linspace(*ends, 11) for ends in pairwise(self.starts)]
            edges = np.unique(np.concatenate([edges, *ramps]))
        return [(start, end, self.at((start + end) / 2)) for start, end in pairwise(edges.tolist())]

    def next_start(self, point: float) -> float:
        """Return where the phase after `point` begins, or infinity if there is none."""
        return self.starts[self.starts > point * (1 + 1e-9)].min(initial=np.inf)


def stage_rate(step: int, steps: int, peak: float = 1.0) -> float:
    """Return a stage's learning rate: a linear warmup to `peak`, and then a linear decay."""
    warmup = math.ceil(STAGE_WARMUP * steps)
    return peak * max(min((step + 1) / warmup, (steps - step) / max(steps - warmup, 1)), 0)

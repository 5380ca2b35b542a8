"""Track the stages of a fit and their weights, independently of the trainer that runs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mixmix.errors import InputError
from mixmix.files import check_version
from mixmix.mixture.ascent import settled
from mixmix.mixture.mixture import Mixture
from mixmix.mixture.stages import Learner, StageRule, next_mixture

FORMAT_VERSION = 1
DEFAULT_STAGES = 20

Broadcast = Callable[[Any], Any]
"""Function that returns rank 0's value on every rank."""


class StageController:
    """Decides when a stage ends, asks a rule for the next weights, and keeps their history.

    The caller supplies the losses, as a `Learner`, and applies the weights.

    Args:
        rule: any object with `on_stage_end(learner)`.
        every: the length of a stage, in the trainer's own steps: batches or boosting rounds.
    """

    def __init__(self, rule: StageRule, every: int = 1) -> None:
        self.rule = rule
        self.every = every
        self.history: list[Mixture] = []

    @property
    def settled(self) -> Mixture:
        """Mean weights of the later half of the stages, for training another model."""
        if not self.history:
            raise InputError(f"{type(self.rule).__name__} has no weights until a fit has begun.")
        return settled(self.history)

    def start(self, mixture: Mixture) -> None:
        """Start a new fit from these weights, discarding any earlier history."""
        self.history = [mixture]

    def is_stage_end(self, steps_done: int) -> bool:
        return steps_done % self.every == 0

    def end_stage(self, learner: Learner, broadcast: Broadcast | None = None) -> Mixture:
        """Ask the rule for the next stage's weights, add them to the history and return them."""
        mixture = next_mixture(self.rule, learner)
        if broadcast:  # so that all ranks agree even if the rule is random
            mixture = Mixture.from_state(broadcast(mixture.to_state()))
        self.history.append(mixture)
        return mixture

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "history": [m.to_state() for m in self.history]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_version(Path("The checkpoint"), state.get("format_version"), FORMAT_VERSION)
        self.history = [Mixture.from_state(mixture) for mixture in state["history"]]


def default_stage_length(steps_per_epoch: float, total_steps: float) -> int:
    """Return the steps in an epoch, or in a twentieth of the fit if that is fewer."""
    part = max(total_steps // DEFAULT_STAGES, 1) if 0 < total_steps < math.inf else math.inf
    return int(min(steps_per_epoch, part))

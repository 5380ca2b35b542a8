"""Weights that need no search, and the yardstick of one model per group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mixmix.engine.outcome import Outcome
from mixmix.methods.method import LANGUAGE_TRACKS, Method

if TYPE_CHECKING:
    from mixmix.engine.experiment import Experiment


def balanced(experiment: Experiment, config: Any) -> Outcome:
    return Outcome(experiment.train("balanced"))


def natural(experiment: Experiment, config: Any) -> Outcome:
    return Outcome(experiment.train("natural", "natural"))


METHODS = [
    Method("balanced", LANGUAGE_TRACKS, balanced),
    Method("natural", LANGUAGE_TRACKS, natural),
    Method("balanced", ("tabular",), lambda table, _: table.train(method="balanced")),
    Method("natural", ("tabular",), lambda table, _: table.train(method="natural")),
    Method("oracle", ("tabular",), lambda table, _: table.train_per_group()),
]

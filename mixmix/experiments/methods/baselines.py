"""Weights that need no search, and the yardstick of one model per group."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from mixmix.config.section import Section
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import LANGUAGE_TRACKS, Method
from mixmix.mixture import Mixture
from mixmix.mixture.budget import TEMPERATURE, Budget
from mixmix.mixture.saturation import SAFE_PASSES

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.tabular.table_experiment import TableExperiment, TableOutcome


class TemperatureSettings(Section):
    temperature: float = Field(default=TEMPERATURE, gt=0)
    """The method `temperature` weighs each group by its size to the power 1 / this."""


class UniMaxConfig(Section):
    max_passes: float = Field(default=SAFE_PASSES, gt=0)
    """The method `unimax` is as even as it can be within this many passes over each group."""


class UniMaxSettings(Section):
    unimax: UniMaxConfig = UniMaxConfig()


def train(name: str, experiment: Experiment, config: Any) -> Outcome:
    return Outcome(experiment.train(name, _weights(name, experiment.budget, config)))


def train_table(name: str, table: TableExperiment, config: Any) -> TableOutcome:
    """A row's weight over its natural one takes the place of passes."""
    from mixmix.tabular.rules import FixedWeights

    rows = table.training_rows
    sizes = np.bincount(rows.groups).astype(float)
    budget = Budget(tuple(rows.names), sizes.sum(), sizes, np.ones(len(sizes)))
    return table.train(callback=FixedWeights(_weights(name, budget, config)), select_by=None)


def _weights(name: str, budget: Budget, config: Any) -> Mixture:
    return budget.named(name, config.temperature, config.unimax.max_passes)


_SETTINGS: dict[str, type[Section]] = {"temperature": TemperatureSettings, "unimax": UniMaxSettings}
METHODS = [
    *(Method(name, LANGUAGE_TRACKS, partial(train, name)) for name in ("balanced", "natural")),
    *(Method(n, LANGUAGE_TRACKS, partial(train, n), own) for n, own in _SETTINGS.items()),
    *(Method(n, ("tabular",), partial(train_table, n), own) for n, own in _SETTINGS.items()),
    Method("balanced", ("tabular",), lambda table, _: table.train(method="balanced")),
    Method("natural", ("tabular",), lambda table, _: table.train(method="natural")),
    Method("oracle", ("tabular",), lambda table, _: table.train_per_group()),
]

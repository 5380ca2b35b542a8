"""Define the baselines: balanced, natural, temperature, unimax and the tabular oracle.

The first four have weights that follow from the groups' sizes. The oracle trains one model per
group.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from mixmix.config.section import Section
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import LANGUAGE_TRACKS, Method
from mixmix.experiments.methods.mixmax_text.by_experts import train_with_target
from mixmix.mixture import Mixture
from mixmix.mixture.budget import TEMPERATURE, Budget
from mixmix.mixture.saturation import SAFE_PASSES

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.tabular.table_experiment import TableExperiment, TableOutcome


class TemperatureSettings(Section):
    temperature: float = Field(default=TEMPERATURE, gt=0)
    """Temperature T of the method `temperature`, which weights each group by its size^(1/T)."""


class UniMaxConfig(Section):
    max_passes: float = Field(default=SAFE_PASSES, gt=0)
    """Maximum passes over any group for the method `unimax`, whose weights are otherwise equal."""


class UniMaxSettings(Section):
    unimax: UniMaxConfig = UniMaxConfig()


def train(name: str, experiment: Experiment, config: Any) -> Outcome:
    """Train a language model on the fixed weights of the baseline `name`."""
    weights = _weights(name, experiment.budget, config)
    return Outcome(train_with_target(experiment, config, name, weights))


def train_table(name: str, table: TableExperiment, config: Any) -> TableOutcome:
    """Train XGBoost on the fixed weights of the baseline `name`.

    Trees make no passes, so `unimax.max_passes` limits a group's weight divided by its share of the
    rows.
    """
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
    *(Method(n, LANGUAGE_TRACKS, partial(train, n), cls) for n, cls in _SETTINGS.items()),
    *(Method(n, ("tabular",), partial(train_table, n), cls) for n, cls in _SETTINGS.items()),
    Method("balanced", ("tabular",), lambda table, _: table.train(method="balanced")),
    Method("natural", ("tabular",), lambda table, _: table.train(method="natural")),
    Method("oracle", ("tabular",), lambda table, _: table.train_per_group()),
]

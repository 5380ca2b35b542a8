"""doremi: weights from a proxy's excess loss over a reference model, then a new model on them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from mixmix.config.section import Section
from mixmix.experiments.language_models.outcome import Outcome, Phase, Search
from mixmix.experiments.methods.method import Method

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


class DoReMiConfig(Section):
    step_size: float = Field(default=1.0, ge=0)
    """How fast the adversary moves the weights: η."""
    smoothing: float = Field(default=1e-3, ge=0, lt=1)
    """The share of the weight that is spread evenly at every step: ε."""
    rounds: int = Field(default=1, ge=1)
    """Above 1, iterated DoReMi: each round's reference trains on the last round's weights."""


class Settings(Section):
    doremi: DoReMiConfig = DoReMiConfig()


class MarkovSettings(Settings):
    doremi: DoReMiConfig = DoReMiConfig(step_size=0.1)


def search(experiment: Experiment, config: Settings) -> Search:
    from mixmix.training.doremi import DoReMi

    settings, training = config.doremi, experiment.config.training
    phases: list[Phase] = []
    for number in range(1, settings.rounds + 1):
        if number == 1 and training(proxy=True) == training():
            reference = experiment.train("balanced")  # the baseline is this very model
        else:
            weights = phases[-1].weights if phases else "balanced"
            reference = experiment.train(f"doremi-reference-{number}", weights, proxy=True)
        wrapper = partial(
            DoReMi,
            reference=experiment.load(reference.name, may_shard=False),
            step_size=settings.step_size,
            smoothing=settings.smoothing,
        )
        proxy = experiment.train(f"doremi-proxy-{number}", proxy=True, wrapper=wrapper)
        phases += [reference, proxy]
    reference_passes = sum(proxy.flops for proxy in phases[1::2]) / 3
    return Search(weights=phases[-1].weights, phases=tuple(phases), other_flops=reference_passes)


def train(experiment: Experiment, config: Settings) -> Outcome:
    return experiment.train_on("doremi", search(experiment, config))


METHODS = [
    Method("doremi", ("markov",), train, MarkovSettings),
    Method("doremi", ("text",), train, Settings, search=search),
]

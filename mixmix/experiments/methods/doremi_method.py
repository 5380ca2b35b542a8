"""Define `doremi`: find weights from a proxy's excess loss over a reference, then retrain."""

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
    """Step size η of DoReMi's weight updates."""
    smoothing: float = Field(default=1e-3, ge=0, lt=1)
    """Share ε of the total weight that is spread evenly over the groups at every step."""
    rounds: int = Field(default=1, ge=1)
    """Rounds of iterated DoReMi. Each round's reference model trains on the previous round's
    weights."""


class Settings(Section):
    doremi: DoReMiConfig = DoReMiConfig()


class MarkovSettings(Settings):
    doremi: DoReMiConfig = DoReMiConfig(step_size=0.1)


def search(experiment: Experiment, config: Settings) -> Search:
    """Train a reference model and a DoReMi proxy in each round, and return the last weights."""
    from mixmix.training.doremi import DoReMi

    settings, training = config.doremi, experiment.config.training
    phases: list[Phase] = []
    for number in range(1, settings.rounds + 1):
        if number == 1 and training(proxy=True) == training():
            reference = experiment.train("balanced")  # same model as the baseline, so share it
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
    # The reference runs a forward pass on each proxy batch: a third of a training step's cost.
    reference_flops = sum(proxy.flops for proxy in phases[1::2]) / 3
    return Search(weights=phases[-1].weights, phases=tuple(phases), other_flops=reference_flops)


def train(experiment: Experiment, config: Settings) -> Outcome:
    return experiment.train_on("doremi", search(experiment, config))


METHODS = [
    Method("doremi", ("markov",), train, MarkovSettings),
    Method("doremi", ("text",), train, Settings, search=search),
]

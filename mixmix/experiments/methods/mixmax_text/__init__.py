"""mixmax on text: the weights adapt as the final model trains, or are found first on proxies."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mixmix.experiments.language_models.outcome import Outcome, Search
from mixmix.experiments.methods.method import Method
from mixmix.experiments.methods.mixmax_text import by_experts, by_law, by_scores, by_stages
from mixmix.experiments.methods.mixmax_text.settings import (
    Settings,
    bounds_of,
    search_of,
    search_on_proxies,
)
from mixmix.mixture.mixture import in_order

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


def check(experiment: Experiment, config: Settings) -> None:
    from mixmix.experiments.language_models.model_checks import check_reference

    reference = config.mixmax.reference
    bounds_of(experiment, config.mixmax)
    if isinstance(reference, dict):
        in_order(reference, experiment.data.names, "mixmax.reference")
    elif reference:
        check_reference(reference, experiment.data)


def search(experiment: Experiment, config: Settings) -> Search:
    way = {"law": by_law, "stages": by_stages, "scores": by_scores, "experts": by_experts}
    return way[search_on_proxies(config.mixmax)].search(experiment, config.mixmax)


def train(experiment: Experiment, config: Settings) -> Outcome:
    if search_of(config.mixmax, experiment.config.proxy) != "final":
        return experiment.train_on("mixmax", search(experiment, config))
    return by_stages.adapt(experiment, config.mixmax)


METHODS = [Method("mixmax", ("text",), train, Settings, check, search)]

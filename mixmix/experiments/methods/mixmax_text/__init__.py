"""Define `mixmax` for text, with its settings and its searches for weights.

`by_stages` adapts the weights while the final model or one proxy trains. `by_law`, `by_scores` and
`by_experts` find fixed weights on small models first. `mixmax.search` chooses among them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from mixmix.experiments.language_models.outcome import Outcome, Search
from mixmix.experiments.methods.method import Method
from mixmix.experiments.methods.mixmax_text import by_experts, by_scores, by_stages
from mixmix.experiments.methods.mixmax_text.settings import (
    Settings,
    bounds_of,
    search_of,
    search_on_proxies,
)
from mixmix.mixture.mixture import Mixture, in_order

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


def check(experiment: Experiment, config: Settings) -> None:
    """Raise InputError if the bounds or `mixmax.reference` do not fit the run's data."""
    from mixmix.experiments.language_models.model_checks import check_reference

    reference = config.mixmax.reference
    bounds_of(experiment, config.mixmax)
    if isinstance(reference, dict):
        in_order(reference, experiment.data.names, "mixmax.reference")
    elif reference:
        check_reference(reference, experiment.data)


def search(experiment: Experiment, config: Settings) -> Search:
    """Find weights on small models, with the search that the settings select."""
    from mixmix.experiments.methods.mixmax_text import by_law  # it imports torch

    modules = {"law": by_law, "stages": by_stages, "scores": by_scores, "experts": by_experts}
    return modules[search_on_proxies(config.mixmax)].search(experiment, config.mixmax)


def train(experiment: Experiment, config: Settings) -> Outcome:
    if search_of(config.mixmax, experiment.config.proxy) != "final":
        found = search(experiment, config)
        final = by_experts.train_with_target(experiment, config, "mixmax", Mixture(found.weights))
        return experiment.train_on("mixmax", found, final)
    return by_stages.train_in_stages(experiment, config.mixmax, on_proxy=False)


METHODS = [
    Method("mixmax", ("text",), train, Settings, check, search),
    Method(
        "nearest_source",
        ("text",),
        by_experts.train_nearest_source,
        check=by_experts.check_nearest_source,
    ),
]

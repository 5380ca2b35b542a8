"""Fine-tune for a target: the search `experts`, and the baseline `nearest_source`."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.outcome import Outcome, Phase, Search
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of
from mixmix.mixture import Mixture
from mixmix.runs.target_results import TargetSearch

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    """Search for the target's weights. With no target, return UniMax weights over examples."""
    if experiment.data.target:
        from mixmix.experiments.methods.mixmax_text import target_run

        return experiment.search_once("mixmax", partial(target_run.search, experiment, settings))
    warn(
        "With no mixmax.target there is nothing to search for, so each domain gets an equal share "
        "of the examples, as far as its size allows (UniMax over examples)."
    )
    unimax = experiment.budget.even_examples()
    weights = bounds_of(experiment, settings).nearest(unimax.weights)
    return Search(weights=Mixture(weights, unimax.names).as_dict())


def train_with_target(experiment: Experiment, config: Any, name: str, weights: Mixture) -> Phase:
    """Train the model `name` on fixed weights, and with `train_on_target` on the target too.

    mixmax follows the recipe that was chosen. A baseline trains on the target last, since it would
    otherwise be the same as the target alone.
    """
    if not (hasattr(config, "mixmax") and getattr(config.mixmax, "train_on_target", False)):
        return experiment.train(name, weights)
    from mixmix.experiments.methods.mixmax_text import target_run

    choice = target_run.recipe_choice(experiment, config.mixmax)
    recipe = choice.best["last"] if choice.way == "alone" and name != "mixmax" else choice.recipe
    return target_run.train_by_recipe(experiment, name, weights, recipe)


def check_nearest_source(experiment: Experiment, config: Any) -> None:
    if not (experiment.data.target and config.search == "experts"):
        raise InputError(
            "The method nearest_source needs mixmax.target, and finetune.yaml's search."
        )


def train_nearest_source(experiment: Experiment, config: Any) -> Outcome:
    """Train on the one source that the search favours most, for no more passes than are useful."""
    found = search(experiment, config.mixmax)
    nearest = max(found.weights, key=found.weights.__getitem__)
    weights = Mixture({name: float(name == nearest) for name in found.weights})
    useful = TargetSearch.model_validate(found.details["search"]).useful_passes.get(nearest)
    if useful and not config.mixmax.train_on_target:
        share = min(useful / experiment.budget.passes(weights.weights).max(), 1)
        experiment = experiment.with_steps(math.ceil(share * experiment.steps()))
    return Outcome(train_with_target(experiment, config, "nearest_source", weights))

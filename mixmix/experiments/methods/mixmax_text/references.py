"""Compute the reference losses that the objective `excess` subtracts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mixmix.runs.results import ByGroup

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig


def given_reference(experiment: Experiment, settings: MixMaxConfig) -> ByGroup:
    """Return each domain's reference loss from `mixmax.reference`, or zeros if it is unset.

    If the setting names a model, that model is scored on the validation data.
    """
    if not isinstance(settings.reference, str):
        return settings.reference or dict.fromkeys(experiment.data.names, 0.0)
    training = experiment.config.training() | {"model": {"checkpoint": settings.reference}}
    return held_out_losses(experiment, experiment.build(training))


def held_out_losses(experiment: Experiment, model: Any) -> ByGroup:
    """Return the model's mean validation loss on each domain."""
    return experiment.data.by_domain(experiment.score(model, experiment.data.validation))

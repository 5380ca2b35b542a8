"""The losses that an excess is measured from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mixmix.runs.results import ByGroup

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig


def given_reference(experiment: Experiment, settings: MixMaxConfig) -> ByGroup:
    """The user's losses or those of their model, and otherwise zeros."""
    if not isinstance(settings.reference, str):
        return settings.reference or dict.fromkeys(experiment.data.names, 0.0)
    training = experiment.config.training() | {"model": {"checkpoint": settings.reference}}
    return held_out_losses(experiment, experiment.build(training))


def held_out_losses(experiment: Experiment, model: Any) -> ByGroup:
    return experiment.data.by_domain(experiment.score(model, experiment.data.validation))

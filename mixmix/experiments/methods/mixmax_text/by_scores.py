"""Find weights for a target from the likelihood that each domain's proxy gives its examples."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mixmix.experiments.language_models.outcome import Search
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of
from mixmix.mixture import Mixture, solve_target

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.experiments.language_models.model_cache import CachedModels


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    assert experiment.data.target is not None
    proxies, bounds = experiment.proxies(), bounds_of(experiment, settings)
    scored = proxies.score(experiment.data.target)
    scores = -np.stack([column.loss for column in scored.values()], axis=1)
    mixture = solve_target(scores, names=scored, floors=bounds.floors, caps=bounds.caps)
    return as_search(proxies, mixture)


def as_search(proxies: CachedModels, mixture: Mixture) -> Search:
    """Package a mixture that was solved on `proxies` as a `Search`, with their losses and cost."""
    details = {"gap": mixture.gap, "proxy_loss": proxies.group_losses()}
    return Search(weights=mixture.as_dict(), other_flops=proxies.flops, details=details)

"""The staged rule, on the final model or on one proxy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mixmix.errors import warn
from mixmix.experiments.language_models.outcome import Outcome, Search
from mixmix.experiments.methods.mixmax_text.references import given_reference, held_out_losses
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of, reads_training
from mixmix.mixture import Mixture
from mixmix.mixture.budget import within_useful_passes
from mixmix.runs.results import ByGroup

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.experiments.language_models.outcome import Phase
    from mixmix.training.callback import MixMaxCallback

MARGIN = 0.05
"""Nats by which a model must beat a proxy for that to be more than chance."""


def adapt(experiment: Experiment, settings: MixMaxConfig) -> Outcome:
    found, flops, details = _train_in_stages(experiment, settings, on_proxy=False)
    return Outcome(found, (), flops, details)


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    found, flops, details = _train_in_stages(experiment, settings, on_proxy=True)
    weights = _weights_for(experiment, settings, found, experiment.final_tokens)
    return Search(weights=weights, phases=(found,), other_flops=flops, details=details)


def staged_callback(
    experiment: Experiment, settings: MixMaxConfig, reference: ByGroup | None, on_proxy: bool
) -> MixMaxCallback:
    from mixmix.training.callback import MixMaxCallback

    bounds = bounds_of(experiment, settings)
    callback = MixMaxCallback(
        "training" if reads_training(settings) else "model",
        every=max(experiment.steps(on_proxy) // settings.stages, 1) * experiment.batches_per_step,
        examples=settings.examples,
        step_size=settings.step_size,
        reference=reference,
        floors=bounds.floors,
        caps=bounds.caps,
        hold_back=settings.hold_back,
    )
    callback.scored_share = settings.scored_share
    return callback


def _train_in_stages(
    experiment: Experiment, settings: MixMaxConfig, on_proxy: bool
) -> tuple[Phase, float, dict[str, Any]]:
    """The trained model, the cost beyond training it, and what goes into the result."""
    flops, details = 0.0, dict[str, Any]()
    if settings.objective == "excess" and settings.reference is None:
        proxies = experiment.proxies()
        flops, details["proxy_loss"] = proxies.flops, proxies.group_losses()
        reference = {domain: losses[domain] for domain, losses in details["proxy_loss"].items()}
    else:
        reference = given_reference(experiment, settings)
    callback = staged_callback(experiment, settings, reference, on_proxy)
    name = "mixmax-search" if on_proxy else "mixmax"
    found = experiment.train(name, proxy=on_proxy, callback=callback)
    if "proxy_loss" in details:
        _warn_if_proxies_are_beaten(held_out_losses(experiment, experiment.load(name)), reference)
    scored = np.minimum(experiment.data.validation.sizes, settings.examples).sum() * settings.stages
    if callback.evidence == "training" and settings.scored_share:
        scored = min(scored, settings.scored_share * experiment.sequences(on_proxy))
    if callback.evidence != "training" or max(found.passes.values()) > 1:
        flops += found.flops / 3 * scored / experiment.sequences(on_proxy)
    details["useful_passes"] = found.useful_passes
    if found.useful_passes and settings.token_budget:
        details["weights"] = _weights_for(experiment, settings, found, settings.token_budget)
    return found, flops, details


def _weights_for(
    experiment: Experiment, settings: MixMaxConfig, found: Phase, tokens: float
) -> ByGroup:
    mixture, passes = Mixture(found.weights), found.useful_passes or {}
    bounds = bounds_of(experiment, settings)
    return within_useful_passes(mixture, passes, experiment.data.tokens, tokens, bounds).as_dict()


def _warn_if_proxies_are_beaten(losses: ByGroup, reference: ByGroup) -> None:
    if beaten := [domain for domain, loss in losses.items() if loss < reference[domain] - MARGIN]:
        warn(
            f"The mixed model beats the own proxy of {', '.join(beaten)}, so the excess there "
            "is too low and a noisy domain may gain. Such a proxy is too small, or trained "
            "too briefly or on too many passes. Change `proxy`, or give mixmax.reference."
        )

"""Update the weights in stages while one model trains: the final model, or a proxy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mixmix.errors import warn
from mixmix.experiments.language_models.outcome import Outcome, Phase, Search
from mixmix.experiments.methods.mixmax_text.references import given_reference, held_out_losses
from mixmix.experiments.methods.mixmax_text.settings import (
    MixMaxConfig,
    bounds_of,
    uses_training_losses,
)
from mixmix.mixture import Mixture
from mixmix.mixture.budget import within_useful_passes
from mixmix.runs.results import ByGroup

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.training.callback import MixMaxCallback

MARGIN = 0.05
"""Nats by which the mixed model must beat a domain's proxy before that counts as more than
noise."""


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    """Train one proxy in stages, and return its weights, limited for the final model's length."""
    proxy = train_in_stages(experiment, settings, on_proxy=True)
    weights = _weights_for(experiment, settings, proxy.final, experiment.final_tokens)
    return Search(
        weights=weights, phases=(proxy.final,), other_flops=proxy.other_flops, details=proxy.details
    )


def staged_callback(
    experiment: Experiment, settings: MixMaxConfig, reference: ByGroup | None, on_proxy: bool
) -> MixMaxCallback:
    """Build the `MixMaxCallback` that `settings` describe, for the final model or a proxy."""
    from mixmix.training.callback import MixMaxCallback

    bounds = bounds_of(experiment, settings)
    callback = MixMaxCallback(
        "training" if uses_training_losses(settings) else "model",
        every=max(experiment.steps(on_proxy) // settings.stages, 1) * experiment.batches_per_step,
        examples=settings.examples,
        step_size=settings.step_size,
        reference=reference,
        floors=bounds.floors,
        caps=bounds.caps,
        hold_back=settings.hold_back,
    )
    callback.scored_share = settings.scored_share
    callback.hold_back_version = settings.hold_back_version
    return callback


def train_in_stages(experiment: Experiment, settings: MixMaxConfig, on_proxy: bool) -> Outcome:
    """Train the final model or a proxy, updating its weights after each stage."""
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
        # Scoring is a forward pass: a third of the cost of training on the same sequences.
        flops += found.flops / 3 * scored / experiment.sequences(on_proxy)
    details["useful_passes"] = found.useful_passes
    if found.useful_passes and settings.token_budget:
        details["weights"] = _weights_for(experiment, settings, found, settings.token_budget)
    return Outcome(found, other_flops=flops, details=details)


def _weights_for(
    experiment: Experiment, settings: MixMaxConfig, found: Phase, tokens: float
) -> ByGroup:
    """Adjust the found weights so that a run of `tokens` does not over-repeat a scarce domain."""
    mixture, passes = Mixture(found.weights), found.useful_passes or {}
    bounds = bounds_of(experiment, settings)
    return within_useful_passes(mixture, passes, experiment.data.tokens, tokens, bounds).as_dict()


def _warn_if_proxies_are_beaten(losses: ByGroup, reference: ByGroup) -> None:
    if beaten := [domain for domain, loss in losses.items() if loss < reference[domain] - MARGIN]:
        warn(
            f"On {', '.join(beaten)}, the mixed model has a lower loss than the proxy trained on "
            "that domain alone. The excess loss (the model's loss minus the proxy's) is therefore "
            "underestimated there, so a noisy domain may get too much weight. The proxy is too "
            "small, trained too briefly, or overfitted by too many passes. Change the `proxy` "
            "settings, or set mixmax.reference."
        )

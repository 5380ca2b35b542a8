"""mixmax on text, for each of the three objectives."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mixmix.config.section import Added, PathOrName, Section, ShareLimits
from mixmix.engine.config import ModelConfig, ProxyConfig
from mixmix.engine.outcome import Outcome
from mixmix.errors import InputError, warn
from mixmix.methods.method import Method
from mixmix.mixture import Bounds, Mixture, solve_target
from mixmix.mixture.budget import within_useful_passes
from mixmix.mixture.mixture import in_order
from mixmix.runs.results import ByGroup

if TYPE_CHECKING:
    from mixmix.engine.experiment import Experiment
    from mixmix.engine.small_models import SmallModels
    from mixmix.training.callback import MixMaxCallback
    from mixmix.training.scoring import Scored

MARGIN = 0.05
"""Nats by which a model must beat a proxy for that to be more than chance."""


class MixMaxConfig(Section):
    objective: Literal["worst", "excess", "target"] = "worst"
    """Minimise the `worst` domain's loss, the worst `excess` over a reference, or the loss on a
    `target` set."""
    reference: dict[str, float] | PathOrName | None = None
    """For `excess`: a loss per domain, or a model to measure. By default each domain's proxy."""
    target: PathOrName | None = None
    """For `target`: the file or folder of text to do well on."""
    search: Literal["final", "proxy"] | None = None
    """Adapt the weights while the `final` model trains, or find them first on a `proxy`.
    By default on the proxy if `proxy` sets a model or steps, or if the reference is proxies."""
    stages: int = Field(default=20, ge=1)
    """How many times the weights are updated."""
    evidence: Annotated[Literal["training", "validation"], Added(before="validation")] = "training"
    """Whose losses move the weights. Those of the `training` batches cost nothing, and serve the
    objective `worst` for as long as no domain needs a second pass; otherwise `validation` data is
    scored."""
    examples: int = Field(default=48, ge=1)
    """How many validation sequences per domain an update scores, when it scores any."""
    step_size: float = Field(default=2.0, gt=0)
    """The change in a log-weight per nat of loss, before it is damped."""
    hold_back: Annotated[bool, Added(before=False)] = True
    """Stop favouring a domain once more weight no longer helps it, because it is being memorised
    or is noise."""
    floors: ShareLimits = None
    """The least weight: one share for every domain, or shares for some by name."""
    caps: ShareLimits = None
    """The most weight: one share for every domain, or shares for some by name."""
    max_passes: float | None = Field(default=None, gt=0)
    """Cap each domain so that `token_budget` goes through it at most this many times."""
    token_budget: float | None = Field(default=None, gt=0)
    """The tokens of the run that the weights are for. By default those of the final model."""

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        if (self.objective == "target") != (self.target is not None):
            raise ValueError("`objective: target` and `target` go together.")
        if self.reference is not None and self.objective != "excess":
            raise ValueError("`reference` needs `objective: excess`.")
        if self.target and self.search:
            raise ValueError("`search` is for the staged rule, which `objective: target` skips.")
        if self.token_budget and not (self.max_passes or self.hold_back):
            raise ValueError("`token_budget` needs `max_passes` or `hold_back`.")
        return self


class Settings(Section):
    mixmax: MixMaxConfig = MixMaxConfig()


def searches_on_proxy(settings: MixMaxConfig, proxy: ProxyConfig) -> bool:
    if settings.search:
        return settings.search == "proxy"
    # Excess over a domain's own proxy only means something for a model of the same size.
    needs_proxies = settings.objective != "worst" and settings.reference is None
    return bool(needs_proxies or proxy.model or proxy.steps)


def check(experiment: Experiment, config: Settings) -> None:
    from mixmix.engine.models import transformers_config

    reference = config.mixmax.reference
    _bounds(experiment, config.mixmax)
    if isinstance(reference, dict):
        in_order(reference, experiment.data.names, "mixmax.reference")
    elif reference:
        transformers_config(ModelConfig(checkpoint=reference), experiment.data)


def train(experiment: Experiment, config: Settings) -> Outcome:
    if experiment.data.target is None:
        return _train_in_stages(experiment, config.mixmax)
    proxies, bounds = experiment.proxies(), _bounds(experiment, config.mixmax)
    scored = proxies.score(experiment.data.target)
    scores = -np.stack([column.loss for column in scored.values()], axis=1)
    mixture = solve_target(scores, names=scored, floors=bounds.floors, caps=bounds.caps)
    return retrain(experiment, "mixmax", mixture, proxies)


def retrain(experiment: Experiment, name: str, mixture: Mixture, proxies: SmallModels) -> Outcome:
    """Train the final model on weights that were solved for on `proxies`."""
    details = {"gap": mixture.gap, "proxy_loss": _proxy_losses(experiment, proxies)}
    return Outcome(experiment.train(name, mixture), (), proxies.flops, details)


def staged_callback(
    experiment: Experiment, settings: MixMaxConfig, reference: ByGroup | None, on_proxy: bool
) -> MixMaxCallback:
    from mixmix.training.callback import MixMaxCallback

    bounds = _bounds(experiment, settings)
    # A reference is measured on validation data, so the excess over it must be too.
    reads_training = settings.evidence == "training" and settings.objective == "worst"
    return MixMaxCallback(
        "training" if reads_training else "model",
        every=max(experiment.steps(on_proxy) // settings.stages, 1) * experiment.batches_per_step,
        examples=settings.examples,
        step_size=settings.step_size,
        reference=reference,
        floors=bounds.floors,
        caps=bounds.caps,
        hold_back=settings.hold_back,
    )


def _train_in_stages(experiment: Experiment, settings: MixMaxConfig) -> Outcome:
    on_proxy = searches_on_proxy(settings, experiment.config.proxy)
    flops, details = 0.0, dict[str, Any]()
    if settings.objective == "excess" and settings.reference is None:
        proxies = experiment.proxies()
        flops, details["proxy_loss"] = proxies.flops, _proxy_losses(experiment, proxies)
        reference = {domain: losses[domain] for domain, losses in details["proxy_loss"].items()}
    else:
        reference = _given_reference(experiment, settings)
    callback = staged_callback(experiment, settings, reference, on_proxy)
    name = "mixmax-search" if on_proxy else "mixmax"
    found = experiment.train(name, proxy=on_proxy, callback=callback)
    if "proxy_loss" in details:
        _warn_if_proxies_are_beaten(_held_out_losses(experiment, experiment.load(name)), reference)
    scored = np.minimum(experiment.data.validation.sizes, settings.examples).sum() * settings.stages
    if callback.evidence != "training" or max(found.passes.values()) > 1:
        flops += found.flops / 3 * scored / experiment.sequences(on_proxy)

    def weights_for(tokens: float) -> ByGroup:
        data, passes = experiment.data, found.useful_passes or {}
        bounds = _bounds(experiment, settings)
        sizes = {
            g: rows * data.context for g, rows in zip(data.names, data.train.sizes, strict=True)
        }
        return within_useful_passes(Mixture(found.weights), passes, sizes, tokens, bounds).as_dict()

    details["useful_passes"] = found.useful_passes
    if found.useful_passes and settings.token_budget:
        details["weights"] = weights_for(settings.token_budget)
    if not on_proxy:
        return Outcome(found, (), flops, details)
    final = experiment.train(
        "mixmax", weights_for(experiment.sequences() * experiment.data.context)
    )
    return Outcome(final, (found,), flops, details)


def _given_reference(experiment: Experiment, settings: MixMaxConfig) -> ByGroup:
    if not isinstance(settings.reference, str):
        return settings.reference or dict.fromkeys(experiment.data.names, 0.0)
    training = experiment.config.training() | {"model": {"checkpoint": settings.reference}}
    return _held_out_losses(experiment, experiment.build(training))


def _proxy_losses(experiment: Experiment, proxies: SmallModels) -> dict[str, ByGroup]:
    scored = proxies.score(experiment.data.validation)
    return {proxy: _by_domain(experiment, column) for proxy, column in scored.items()}


def _held_out_losses(experiment: Experiment, model: Any) -> ByGroup:
    return _by_domain(experiment, experiment.score(model, experiment.data.validation))


def _by_domain(experiment: Experiment, scored: Scored) -> ByGroup:
    losses = scored.group_losses() * experiment.datamodule().loss_scale
    return dict(zip(experiment.data.names, losses.tolist(), strict=True))


def _warn_if_proxies_are_beaten(losses: ByGroup, reference: ByGroup) -> None:
    if beaten := [domain for domain, loss in losses.items() if loss < reference[domain] - MARGIN]:
        warn(
            f"The mixed model beats the own proxy of {', '.join(beaten)}, so the excess there "
            "is too low and a noisy domain may gain. Such a proxy is too small, or trained "
            "too briefly or on too many passes. Change `proxy`, or give mixmax.reference."
        )


def _bounds(experiment: Experiment, settings: MixMaxConfig) -> Bounds:
    """The floors, and the caps as far as `max_passes` lowers them."""
    data = experiment.data
    bounds = Bounds(data.names, settings.floors, settings.caps)
    if not settings.max_passes:
        return bounds
    budget = settings.token_budget
    sequences = budget / data.context if budget else experiment.sequences()
    # The stream may run one sequence ahead of a domain's share.
    allowed = np.floor(settings.max_passes * np.array(data.train.sizes)) - 1
    caps = np.minimum(bounds.caps, np.maximum(allowed, 1e-6) / sequences)
    try:
        return Bounds(data.names, bounds.floors, caps)
    except InputError as error:
        raise InputError(
            f"mixmax.max_passes = {settings.max_passes:g} cannot be met with a budget of "
            f"{sequences * data.context:,.0f} tokens. {error} Allow more passes or fewer tokens."
        ) from error


METHODS = [Method("mixmax", ("text",), train, Settings, check)]

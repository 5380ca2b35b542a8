"""How the text track finds its weights, for each of the three objectives."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.errors import InputError, warn
from mixmix.mixture import Bounds, Mixture, solve_paper, solve_target
from mixmix.mixture.mixture import in_order
from mixmix.runs.language.config import ModelConfig
from mixmix.runs.language.lab import Lab
from mixmix.runs.language.methods import Outcome
from mixmix.runs.language.models import new_module, transformers_config
from mixmix.runs.language.proxy_cache import CachedProxies
from mixmix.runs.results import ByGroup
from mixmix.runs.text.config import TextConfig
from mixmix.training.callback import MixMaxCallback
from mixmix.training.language import CausalLM
from mixmix.training.scoring import Scored

MARGIN = 0.05
"""Nats by which a model must beat a proxy for that to be more than chance."""


class Search:
    """Making one checks every setting of `mixmax`, so that none can fail after training."""

    def __init__(self, lab: Lab, config: TextConfig, cache: Path) -> None:
        self._lab, self._config, self._cache = lab, config, cache
        self._settings = settings = config.mixmax
        self._bounds = self._find_bounds()
        if isinstance(settings.reference, dict):
            in_order(settings.reference, lab.task.names, "mixmax.reference")
        elif settings.reference:
            transformers_config(ModelConfig(checkpoint=settings.reference), lab.task)

    @property
    def is_on_proxy(self) -> bool:
        settings, proxy = self._settings, self._config.proxy
        if settings.search:
            return settings.search == "proxy"
        # Excess over a domain's own proxy only means something for a model of the same size.
        needs_proxies = settings.objective != "worst" and settings.reference is None
        return bool(needs_proxies or proxy.model or proxy.steps)

    def mixmax(self, lab: Lab) -> Outcome:
        settings = self._settings
        if lab.task.target:
            scored = self._proxies.score(lab.task.target, self._config.batch_size)
            scores = -np.stack([column.loss for column in scored.values()], axis=1)
            return self._retrain("mixmax", solve_target(scores, names=scored, **self._bounds))

        steps = lab.steps(lab.data(), self.is_on_proxy)
        callback = MixMaxCallback(
            every=max(steps // settings.stages, 1) * lab.accumulate,
            examples=settings.examples,
            step_size=settings.step_size,
            reference=self._reference(),
            **self._bounds,
        )
        name = "mixmax-search" if self.is_on_proxy else "mixmax"
        found = lab.train(name, proxy=self.is_on_proxy, callback=callback)
        looked_at = np.minimum(lab.task.validation.sizes, settings.examples).sum() * settings.stages
        flops = found.flops / 3 * looked_at / (steps * lab.accumulate * self._config.batch_size)
        details: dict[str, Any] = {}
        if settings.objective == "excess" and settings.reference is None:
            flops, details = flops + self._proxies.flops, {"proxy_loss": self._proxy_losses}
            self._check_proxies(found.name)
        if self.is_on_proxy:
            return Outcome(lab.train("mixmax", found.weights), (found,), flops, details)
        return Outcome(found, (), flops, details)

    def paper(self, lab: Lab) -> Outcome:
        scores = self._proxies.scores(self._proxies.data)
        return self._retrain("mixmax-paper", solve_paper(scores, **dict(self._config.paper)))

    def _retrain(self, name: str, mixture: Mixture) -> Outcome:
        details = {"gap": mixture.gap, "proxy_loss": self._proxy_losses}
        return Outcome(self._lab.train(name, mixture), (), self._proxies.flops, details)

    @cached_property
    def _proxies(self) -> CachedProxies:
        return CachedProxies(self._lab, self._cache / "proxies").fit()

    @cached_property
    def _proxy_losses(self) -> dict[str, ByGroup]:
        scored = self._proxies.score(self._lab.task.validation, self._config.batch_size)
        return {proxy: self._by_domain(column) for proxy, column in scored.items()}

    def _by_domain(self, scored: Scored) -> ByGroup:
        losses = scored.group_losses() * self._lab.data().loss_scale
        return dict(zip(self._lab.task.names, losses.tolist(), strict=True))

    def _reference(self) -> ByGroup | None:
        lab, reference = self._lab, self._settings.reference
        if self._settings.objective != "excess" or isinstance(reference, dict):
            return reference if isinstance(reference, dict) else None
        if reference is None:
            return {domain: losses[domain] for domain, losses in self._proxy_losses.items()}
        training = self._config.training() | {"model": {"checkpoint": reference}}
        return self._held_out_losses(new_module(training, lab.task))

    def _held_out_losses(self, model: CausalLM) -> ByGroup:
        return self._by_domain(self._lab.score(model, self._lab.task.validation))

    def _check_proxies(self, searched: str) -> None:
        losses = self._held_out_losses(self._lab.load(searched))
        if beaten := [d for d, loss in losses.items() if loss < self._proxy_losses[d][d] - MARGIN]:
            warn(
                f"The mixed model beats the own proxy of {', '.join(beaten)}, so the excess there "
                "is too low and a noisy domain may gain. Such a proxy is too small, or trained "
                "too briefly or on too many passes. Change `proxy`, or give mixmax.reference."
            )

    def _find_bounds(self) -> dict[str, Any]:
        lab, settings = self._lab, self._settings
        bounds = Bounds(lab.task.names, settings.floors, settings.caps)
        if not settings.max_passes:
            return {"floors": bounds.floors, "caps": bounds.caps}
        context = self._config.context
        trained = lab.steps(lab.data()) * lab.accumulate * self._config.batch_size
        sequences = settings.token_budget / context if settings.token_budget else trained
        # The stream may run one sequence ahead of a domain's share.
        allowed = np.floor(settings.max_passes * np.array(lab.task.train.sizes)) - 1
        caps = np.minimum(bounds.caps, np.maximum(allowed, 1e-6) / sequences)
        try:
            Bounds(lab.task.names, bounds.floors, caps)
        except InputError as error:
            raise InputError(
                f"mixmax.max_passes = {settings.max_passes:g} cannot be met with a budget of "
                f"{sequences * context:,.0f} tokens. {error} Allow more passes or fewer tokens."
            ) from error
        return {"floors": bounds.floors, "caps": caps}

"""Define the objective that a mixture is optimised for, and the constraints on its weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np

from mixmix.errors import InputError, suggest
from mixmix.law.arrays import Array, Record
from mixmix.law.fitted import Fitted
from mixmix.law.inputs import as_mapping, by_metric
from mixmix.law.optimise import Losses, kl_divergence, minimise, project_to_bounds, soft_worst
from mixmix.mixture import Bounds, Limits
from mixmix.mixture.mixture import in_order, mixture_over
from mixmix.mixture.saturation import SAFE_PASSES

Objective = Literal["mean", "worst", "excess"]
Metrics = str | Sequence[str] | Mapping[str, float] | None

TIE_BREAK = 1e-3
"""Weight of the mean metric added to a worst-case objective, so that the others matter too."""
CAUTION = 2.0
"""Coefficient of the uncertainty penalty. On synthetic tables, 1 to 3 gave the least regret."""


class Goal(Record):
    """Objective, baseline, prior and weight bounds to solve a law for."""

    objective: Objective
    importance: Array
    """(metrics,) weight of each metric in the objective. 0 excludes a metric."""
    baseline: Array
    floors: Array
    caps: Array
    prior: Array
    pull: float
    """Coefficient of the KL penalty towards `prior`."""
    hedge: float = 0.0
    """Expected shift in each metric between a proxy run and the real run. See `soft_worst`."""
    caution: float = 0.0
    """Coefficient of the penalty on uncertain predictions. See `Fitted.cautious`."""

    @property
    def bounds(self) -> Bounds:
        bounds = Bounds([str(position) for position in range(len(self.caps))])
        bounds.floors, bounds.caps = self.floors, self.caps
        return bounds

    def terms(self, law: Fitted, losses: Array, at_baseline: Array) -> Array:
        """Convert losses to a (mixtures, terms) array whose row maximum is the objective.

        "mean" has a single term. "worst" and "excess" have one for each metric that counts.
        """
        if self.objective == "mean":
            return losses @ (law.signs * self.importance / self.importance.sum())[:, None]
        if self.objective == "excess":
            losses = losses - at_baseline
        return (losses * law.signs * self.importance)[:, self.importance > 0]

    def cost(self, law: Fitted, draw: int | None = None) -> Losses:
        """Build the function of the weights whose largest output the solver minimises.

        It includes the KL and uncertainty penalties. With `draw`, it uses that one posterior draw
        and no uncertainty penalty.
        """
        predict: Losses = partial(law.mean, draw=draw)
        if self.caution and draw is None:
            predict = partial(law.cautious, caution=self.caution)
        at_baseline = predict(self.baseline[None])

        def cost(weights: Array) -> Array:
            terms = soft_worst(self.terms(law, predict(weights), at_baseline), self.hedge)
            terms = terms + TIE_BREAK * terms.mean(axis=1, keepdims=True)
            return terms / (1 + TIE_BREAK) + self.pull * kl_divergence(weights, self.prior)

        return cost

    def judge(self, law: Fitted, weights: Array, losses: Array) -> Array:
        """Return each run's objective, including the KL penalty, from its weights and losses."""
        terms = self.terms(law, losses, law.mean(self.baseline[None]))
        return (terms + self.pull * kl_divergence(weights, self.prior)).max(axis=1)

    def nearest(self, weights: Array) -> Array:
        """Project weights onto the floors and caps. Weights within them are returned unchanged."""
        is_within = (weights == weights.clip(self.floors, self.caps)).all()
        return weights if is_within else project_to_bounds(weights, self.bounds)

    def best(self, law: Fitted) -> Array:
        """Find the allowed mixture with the lowest predicted cost."""
        cost, centre = self.cost(law), self.bounds.centre()
        best_run = law.weights[cost(law.weights).max(axis=1).argmin()]
        return minimise(cost, self.bounds, [self.baseline, 0.9 * best_run + 0.1 * centre])


def make_goal(
    law: Fitted,
    objective: str = "mean",
    *,
    metrics: Metrics = None,
    baseline: Any = None,
    floors: Limits = None,
    caps: Limits = None,
    budget: float | None = None,
    max_passes: Limits = None,
    prior: Any = None,
    pull: float = 0.0,
) -> Goal:
    """Validate the arguments of `MixingLaw.solve`, and build a `Goal` from them."""
    if objective not in get_args(Objective):
        raise InputError(
            f"There is no objective {objective!r}. {suggest(objective, get_args(Objective))}"
        )
    if not 0 <= pull < math.inf:
        raise InputError(f"The pull is {pull:g}; it must be 0 or more.")
    importance = _importance(law, metrics, objective)
    bounds = Bounds(law.domains, as_mapping(floors), as_mapping(caps))
    bounds = cap_by_passes(bounds, law.domains, law.tokens, budget, max_passes, law.run_tokens)
    bounds = _fix_unvaried_domains(bounds, law)
    prior = named_mixture("balanced" if prior is None else prior, law.domains, law.tokens, "prior")
    baseline = prior if baseline is None else baseline
    return Goal(
        objective=cast(Objective, objective),
        importance=importance,
        baseline=named_mixture(baseline, law.domains, law.tokens, "baseline"),
        floors=bounds.floors,
        caps=bounds.caps,
        prior=prior,
        pull=pull,
        caution=CAUTION if law.is_cautious else 0.0,
    )


def cap_by_passes(
    bounds: Bounds,
    domains: Sequence[str],
    tokens: Array | None,
    budget: float | None,
    max_passes: Limits,
    run_tokens: float | None = None,
) -> Bounds:
    """Lower the caps so that a run of `budget` tokens repeats no domain over `max_passes` times.

    If `budget` and `max_passes` are both None, the bounds are returned unchanged. Otherwise
    `budget` defaults to `run_tokens`, and `max_passes` defaults to SAFE_PASSES.
    """
    if budget is None and max_passes is None:
        return bounds
    budget = run_tokens if budget is None else budget
    if tokens is None or budget is None:
        raise InputError(
            "Passes over a domain cannot be limited without each domain's tokens and the run's "
            "token budget. Give both."
        )
    passes = in_order(
        SAFE_PASSES if max_passes is None else max_passes, domains, "max_passes", np.inf
    )
    if not (0 < budget < math.inf and (passes > 0).all()):
        raise InputError("The token budget and the maximum number of passes must be above 0.")
    caps = np.minimum(bounds.caps, passes * tokens / budget)
    if caps.sum() < 1 - 1e-12:
        raise InputError(
            f"The data fills only {caps.sum():.1%} of a budget of {budget:,.0f} tokens, given the "
            "caps and the limit on passes. Allow more passes, or add data."
        )
    if (is_above := bounds.floors > caps).any():
        domain = int(is_above.argmax())
        raise InputError(
            f"The floor of {domains[domain]!r} (its minimum weight) "
            f"would need more than {passes[domain]:g} passes over "
            f"that domain. Lower the floor to {caps[domain]:.2g}, or allow more passes."
        )
    return Bounds(domains, bounds.floors, caps)


def _fix_unvaried_domains(bounds: Bounds, law: Fitted) -> Bounds:
    """Hold a domain's weight constant if no run varied it, since its effect is unknown."""
    held, usual = law.never_varied(), np.clip(law.weights.mean(axis=0), bounds.floors, bounds.caps)
    floors, caps = np.where(held, usual, bounds.floors), np.where(held, usual, bounds.caps)
    if floors.sum() > 1 + 1e-9 or caps.sum() < 1 - 1e-9:
        raise InputError(
            f"No run varied {law.domains[held.argmax()]!r}, so its weight must stay fixed, but the "
            "floors and caps then allow no mixture. Loosen them, or add runs that vary that "
            "domain."
        )
    bounds.floors, bounds.caps = floors, caps
    return bounds


def _importance(law: Fitted, metrics: Metrics, objective: str) -> Array:
    """Return each metric's weight in the objective. Constant metrics get 0."""
    if isinstance(metrics, str):
        metrics = [metrics]
    chosen = law.metrics if metrics is None else metrics
    given = chosen if isinstance(chosen, Mapping) else dict.fromkeys(chosen, 1.0)
    importance = by_metric(given, law.metrics, default=0.0)
    if not (np.isfinite(importance) & (importance >= 0)).all():
        raise InputError("A metric's weight must be 0 or more.")
    importance *= law.scale > 0  # a constant could be the worst metric and hide the others
    if not importance.any():
        raise InputError(
            "Every metric in the objective is the same in all runs. Choose other metrics."
        )
    if objective == "worst" and len(set(law.signs[importance > 0])) > 1:
        raise InputError(
            "The objective 'worst' cannot compare lower-is-better with higher-is-better metrics. "
            "Choose metrics of one kind, or the objective 'excess'."
        )
    return importance


def named_mixture(given: Any, domains: Sequence[str], tokens: Array | None, what: str) -> Array:
    """Convert "balanced", "natural" or explicit weights to a (domains,) array.

    `what` names the argument in error messages.
    """
    if not isinstance(given, str):
        return mixture_over(domains, as_mapping(given)).weights
    if given == "balanced":
        return np.full(len(domains), 1 / len(domains))
    if given != "natural":
        raise InputError(f"The {what} must be 'balanced', 'natural' or weights, not {given!r}.")
    if tokens is None or np.isinf(tokens).any():
        raise InputError(f"A natural {what} needs every domain's tokens.")
    return tokens / tokens.sum()

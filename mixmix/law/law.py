"""MixingLaw, the public face of this package."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mixmix.errors import InputError, suggest, warn
from mixmix.law import inputs, trust
from mixmix.law.arrays import Array
from mixmix.law.calibration import fit_calibration
from mixmix.law.ensemble import Progress, fit_ensemble
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal, Metrics, make_goal
from mixmix.mixture import Limits, Mixture
from mixmix.mixture.mixture import group_names, in_order

MIN_RUNS = 3
MAX_RUNS = 5000
MAX_CELLS = 10**8
"""Of (runs + domains) × domains × metrics, which the memory grows with."""


class MixingLaw:
    """Each metric as a function of the mixture's weights, fitted on a few training runs.

    Tables are arrays, data frames or mappings of columns, with a row for each run. Named columns
    are matched by name. A metric named after a domain is expected to gain most from it.

    Args:
        tokens: How many tokens each domain holds, by name or in order.
        run_tokens: How many tokens each run trained on. With `tokens`, the law then models the
            fading benefit and the harm of repeating a domain.
        higher_is_better: The metrics that are scores rather than losses, or True for all.
        seed: For the sampling and the folds.

    >>> code = np.linspace(0.05, 0.95, 10)
    >>> losses = {"code": code**-0.2, "prose": (1 - code) ** -0.2}
    >>> law = MixingLaw().fit({"code": code, "prose": 1 - code}, losses)
    >>> law.solve("worst").weights.round(1)
    array([0.5, 0.5])
    """

    def __init__(
        self,
        *,
        tokens: Limits = None,
        run_tokens: float | None = None,
        higher_is_better: bool | str | Sequence[str] = False,
        seed: int = 0,
    ) -> None:
        self.tokens = tokens
        self.run_tokens = run_tokens
        self.higher_is_better = higher_is_better
        self.seed = seed
        self._fitted: Fitted | None = None

    @property
    def domains(self) -> tuple[str, ...]:
        """The names of the weights' columns, or else their numbers."""
        return tuple(fitted(self).domains)

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the losses' columns, in the order of every prediction."""
        return tuple(fitted(self).metrics)

    def fit(self, weights: Any, losses: Any) -> Self:
        """Fit on (runs, domains) weights and (runs, metrics) losses, of which some may be NaN."""
        self._fitted = fit_law(self, weights, losses)
        return self

    def predict(self, weights: Any) -> Array:
        """The (runs, metrics) losses to expect from these mixtures."""
        return fitted(self).predict(self._shares(weights))[0]

    def predict_interval(self, weights: Any, level: float = 0.9) -> tuple[Array, Array]:
        """The low and the high ends, between which `level` of new runs' losses should fall."""
        if not 0 < level < 1:
            raise InputError(f"The level is {level:g}; it must lie between 0 and 1, as 0.9 does.")
        law = fitted(self)
        mean, deviation = law.predict(self._shares(weights))
        reach = law.half_width(level) * deviation
        return mean - reach, mean + reach

    def calibrate(self, weights: Any, losses: Any) -> MixingLaw:
        """A new law for a larger model, from one or more of its runs. Four are a good number."""
        large = copy.copy(self)
        large._fitted = calibrated(fitted(self), weights, losses)
        return large

    def solve(
        self,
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
    ) -> Mixture:
        """The Mixture with the best predicted "mean", "worst" or worst "excess" over `baseline`.

        `metrics` lists those that count, or maps them to weights. A run of `budget` tokens repeats
        no domain more than `max_passes` times, by default 4. `pull` times the KL divergence from
        `prior` is added to the objective. `prior` and `baseline` are weights, "balanced" or
        "natural"; the baseline is by default the prior, and that balanced. The Mixture's `notes`
        hold the predicted `losses`, the `gain` over the baseline and its 90% `gain_interval`.
        """
        law = fitted(self)
        goal = make_goal(
            law,
            objective,
            metrics=metrics,
            baseline=baseline,
            floors=floors,
            caps=caps,
            budget=budget,
            max_passes=max_passes,
            prior=prior,
            pull=pull,
        )
        return answer(law, goal)

    def _shares(self, weights: Any) -> Array:
        return inputs.shares_of(inputs.columns_of(weights, "weights", self.domains))


def fitted(law: MixingLaw) -> Fitted:
    if law._fitted is None:
        raise InputError("This MixingLaw has not been fitted. Call fit(weights, losses) first.")
    return law._fitted


def fit_law(settings: MixingLaw, weights: Any, losses: Any, progress: Progress = iter) -> Fitted:
    mixtures, results = inputs.columns_of(weights, "weights"), inputs.columns_of(losses, "losses")
    shares, values = inputs.paired(mixtures, results)
    domains = group_names(mixtures.names, shares.shape[1])
    metrics = group_names(results.names, values.shape[1])
    _check_size(shares, values, metrics)
    signs, tokens = _signs(settings.higher_is_better, metrics), _tokens(settings, domains)
    if (is_empty := np.isnan(values).all(axis=1)).any():
        warn(f"Left out, having no finite loss: run {inputs.listed(mixtures.runs, is_empty)}.")
    values = inputs.without_diverged(shares, values * signs, mixtures.runs)

    # Sampling magnifies the last bit, so neither it nor the order of the runs may reach it.
    shares, values = shares.round(12), values.astype(np.float32).astype(float)
    order = np.lexsort(np.c_[shares, values].T)
    order = order[np.isfinite(values[order]).any(axis=1)]
    shares, values = shares[order], values[order]
    _check_size(shares, values, metrics)
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    varies = scale > 0
    if not varies.any() or np.ptp(shares, axis=0).max() < 1e-3:
        same = "mixture" if varies.any() else "losses"
        raise InputError(f"Every run has the same {same}, so there is nothing to fit.")

    own = np.zeros((len(metrics), len(domains)))
    if mixtures.names and results.names and domains != group_names(None, len(domains)):
        own = inputs.own_domains(domains, metrics)
    passes = np.zeros(len(domains))
    if tokens is not None and settings.run_tokens:
        passes = settings.run_tokens / tokens
    standardised = (values - centre)[:, varies] / scale[varies]
    ensemble, held_out, deviation = fit_ensemble(
        shares, standardised, own[varies], passes, settings.seed, progress
    )
    predicted, scores = np.zeros_like(values), np.full_like(values, np.nan)
    predicted[:, varies], scores[:, varies] = held_out, (standardised - held_out) / deviation
    law = Fitted(
        domains=list(domains),
        metrics=list(metrics),
        signs=signs,
        tokens=tokens,
        run_tokens=settings.run_tokens,
        weights=shares,
        losses=values * signs,
        centre=centre,
        scale=scale,
        ensemble=ensemble,
        held_out=signs * (centre + scale * predicted),
        scores=scores,
        usual_deviation=np.median(deviation, axis=0),
    )
    if not varies.all():
        warn(
            f"The same in every run, so left out of objectives: {inputs.listed(metrics, ~varies)}."
        )
    if (held := law.never_varied()).any():
        warn(f"Never varied, so kept as the runs had it: {inputs.listed(domains, held)}.")
    trust.warn_if_poor(law, varies)
    return law


def calibrated(law: Fitted, weights: Any, losses: Any) -> Fitted:
    small = law.model_copy(update={"calibration": None})
    shares, values = inputs.paired(
        inputs.columns_of(weights, "weights", law.domains),
        inputs.columns_of(losses, "losses", law.metrics),
    )
    for metric in np.flatnonzero(np.isnan(values).all(axis=0)):
        raise InputError(f"No larger run has a value for {law.metrics[metric]!r}.")
    predicted, usual = small.predict(shares)[0], small.predict(small.weights)[0]
    return law.model_copy(update={"calibration": fit_calibration(shares, values, predicted, usual)})


def answer(law: Fitted, goal: Goal) -> Mixture:
    weights = goal.best(law)
    weights = np.where((weights < 1e-7) & (goal.floors == 0), 0, weights)
    trust.warn_if_poor(law, goal.importance > 0)
    trust.warn_if_outside(law, weights)
    losses = dict(zip(law.metrics, law.mean(weights[None])[0].tolist(), strict=True))
    gain = trust.gain_of(law, goal, weights)
    by_domain = [losses[domain] for domain in law.domains if domain in losses]
    return Mixture(
        weights,
        law.domains,
        group_losses=np.array(by_domain) if len(by_domain) == len(weights) else None,
        notes={"losses": losses, "gain": gain.predicted, "gain_interval": [gain.low, gain.high]},
    )


def _check_size(shares: Array, values: Array, metrics: Sequence[str]) -> None:
    runs, domains = shares.shape
    if domains < 2 or runs < MIN_RUNS:
        raise InputError(
            f"A law needs at least 2 domains and {MIN_RUNS} runs, and got {domains} and {runs}."
        )
    if runs > MAX_RUNS or (runs + domains) * domains * len(metrics) > MAX_CELLS:
        raise InputError(
            f"{runs:,} runs on {domains:,} domains with {len(metrics):,} metrics are too many. The "
            f"limits are {MAX_RUNS:,} runs, and {MAX_CELLS:,} for (runs + domains) × domains × "
            "metrics."
        )
    for metric in np.flatnonzero(np.isfinite(values).sum(axis=0) < MIN_RUNS):
        raise InputError(f"Fewer than {MIN_RUNS} runs have a value for {metrics[metric]!r}.")


def _signs(higher_is_better: bool | str | Sequence[str], metrics: Sequence[str]) -> Array:
    if isinstance(higher_is_better, bool):
        return np.full(len(metrics), -1.0 if higher_is_better else 1.0)
    names = [higher_is_better] if isinstance(higher_is_better, str) else higher_is_better
    for name in map(str, names):
        if name not in metrics:
            raise InputError(f"There is no metric {name!r}. {suggest(name, metrics)}")
    return in_order(dict.fromkeys(names, -1.0), metrics, "higher_is_better", default=1.0)


def _tokens(settings: MixingLaw, domains: Sequence[str]) -> Array | None:
    """A domain that is left out has endless data."""
    given: Any = settings.tokens
    if settings.run_tokens is not None and (
        given is None or not 0 < settings.run_tokens < math.inf
    ):
        raise InputError("The runs' tokens must be above 0, and need each domain's tokens too.")
    if given is None:
        return None
    given = given.to_dict() if hasattr(given, "to_dict") else given
    tokens = in_order(given, domains, "tokens", default=np.inf)
    for domain in np.flatnonzero(~(tokens > 0)):
        raise InputError(f"{domains[domain]!r} has {tokens[domain]:g} tokens; it needs some.")
    return tokens

"""From a table of runs to a law, from that to a larger model's, and from either to an answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixmix.errors import InputError, listed, warn
from mixmix.law import inputs, trust
from mixmix.law.arrays import Array
from mixmix.law.calibration import fit_calibration
from mixmix.law.divergence import without_diverged
from mixmix.law.ensemble import Progress, fit_ensemble
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.mixture import Limits, Mixture
from mixmix.mixture.mixture import group_names

MIN_RUNS = 3
MAX_RUNS = 5000
MAX_CELLS = 10**8
"""Of (runs + domains) × domains × metrics, which the memory grows with."""


def fit_law(
    weights: Any,
    losses: Any,
    *,
    tokens: Limits,
    run_tokens: float | None,
    higher_is_better: bool | str | Sequence[str],
    seed: int,
    progress: Progress = iter,
) -> Fitted:
    """The arguments are those of `MixingLaw` and its `fit`."""
    if run_tokens is not None and (tokens is None or not 0 < run_tokens < math.inf):
        raise InputError("The runs' tokens must be above 0, and need each domain's tokens too.")
    mixtures, results = inputs.columns_of(weights, "weights"), inputs.columns_of(losses, "losses")
    shares, values = inputs.paired(mixtures, results)
    domains = group_names(mixtures.names, shares.shape[1])
    metrics = group_names(results.names, values.shape[1])
    _check_size(shares, values, metrics)
    signs, sizes = _signs(higher_is_better, metrics), inputs.token_counts(tokens, domains)
    if (is_empty := np.isnan(values).all(axis=1)).any():
        warn(f"Left out, having no finite loss: run {listed(mixtures.runs, is_empty)}.")
    values = without_diverged(shares, values * signs, mixtures.runs)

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
    passes = np.zeros(len(domains)) if sizes is None else (run_tokens or 0) / sizes
    standardised = (values - centre)[:, varies] / scale[varies]
    ensemble, held_out, deviation = fit_ensemble(
        shares, standardised, own[varies], passes, seed, progress
    )
    predicted, scores = np.zeros_like(values), np.full_like(values, np.nan)
    predicted[:, varies], scores[:, varies] = held_out, (standardised - held_out) / deviation
    law = Fitted(
        domains=list(domains),
        metrics=list(metrics),
        signs=signs,
        tokens=sizes,
        run_tokens=run_tokens,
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
        warn(f"The same in every run, so left out of objectives: {listed(metrics, ~varies)}.")
    if (held := law.never_varied()).any():
        warn(f"Never varied, so kept as the runs had it: {listed(domains, held)}.")
    trust.warn_if_poor(law, varies)
    return law


def calibrated(law: Fitted, weights: Any, losses: Any) -> Fitted:
    small = law.model_copy(update={"calibration": None})
    shares, values = inputs.paired(
        inputs.columns_of(weights, "weights", law.domains),
        inputs.columns_of(losses, "losses", law.metrics),
    )
    if (is_missing := np.isnan(values).all(axis=0)).any():
        raise InputError(f"No larger run has a value for {law.metrics[is_missing.argmax()]!r}.")
    predicted, usual = small.predict(shares)[0], small.predict(small.weights)[0]
    return law.model_copy(update={"calibration": fit_calibration(shares, values, predicted, usual)})


def answer(law: Fitted, goal: Goal) -> tuple[Mixture, trust.Gain]:
    weights = goal.best(law)
    weights = np.where((weights < 1e-7) & (goal.floors == 0), 0, weights)
    trust.warn_if_poor(law, goal.importance > 0)
    trust.warn_if_outside(law, weights)
    losses = dict(zip(law.metrics, law.mean(weights[None])[0].tolist(), strict=True))
    gain = trust.gain_of(law, goal, weights)
    by_domain = [losses[domain] for domain in law.domains if domain in losses]
    mixture = Mixture(
        weights,
        law.domains,
        group_losses=np.array(by_domain) if len(by_domain) == len(weights) else None,
        notes={"losses": losses, "gain": gain.predicted, "gain_interval": [gain.low, gain.high]},
    )
    return mixture, gain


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
    if (is_sparse := np.isfinite(values).sum(axis=0) < MIN_RUNS).any():
        metric = metrics[int(is_sparse.argmax())]
        raise InputError(f"Fewer than {MIN_RUNS} runs have a value for {metric!r}.")


def _signs(higher_is_better: bool | str | Sequence[str], metrics: Sequence[str]) -> Array:
    if isinstance(higher_is_better, bool):
        return np.full(len(metrics), -1.0 if higher_is_better else 1.0)
    names = [higher_is_better] if isinstance(higher_is_better, str) else higher_is_better
    return inputs.by_metric(dict.fromkeys(names, -1.0), metrics, default=1.0)

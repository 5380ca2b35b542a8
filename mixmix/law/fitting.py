"""Fit a mixing law to a table of runs, and adapt it to other model sizes and run lengths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mixmix.config.law_limits import MAX_RUNS
from mixmix.errors import InputError, listed, warn
from mixmix.law import inputs, trust
from mixmix.law.arrays import Array
from mixmix.law.calibration import fit_calibration
from mixmix.law.checkpoint_rows import LENGTH, SIZE, read_log
from mixmix.law.fitted import Fitted
from mixmix.law.forms import Repetition
from mixmix.law.model_average import Progress, fit_ensemble, fit_quickly
from mixmix.law.pooling import Pool
from mixmix.law.sampling import Observations
from mixmix.law.size_effects import fit_drift
from mixmix.mixture import Limits
from mixmix.mixture.mixture import group_names

MIN_RUNS = 3
MAX_CELLS = 10**8
"""Limit on (runs + domains) × domains × metrics, which determines the memory use."""


def fit_law(
    weights: Any,
    losses: Any,
    *,
    tokens: Limits,
    run_tokens: Any,
    higher_is_better: bool | str | Sequence[str],
    seed: int,
    parameters: Any = None,
    final_tokens: Any = None,
    runs: Any = None,
    progress: Progress = iter,
) -> Fitted:
    """Fit a mixing law to runs. See `MixingLaw` and `MixingLaw.fit` for the arguments."""
    mixtures, results = inputs.columns_of(weights, "weights"), inputs.columns_of(losses, "losses")
    domains = group_names(mixtures.names, mixtures.values.shape[1])
    metrics = group_names(results.names, results.values.shape[1])
    log = read_log(mixtures, results, parameters, run_tokens, final_tokens, runs)
    _check_size(log.weights, log.by_run(log.losses), metrics)
    signs, sizes = _signs(higher_is_better, metrics), inputs.token_counts(tokens, domains)
    domain_match = np.zeros((len(metrics), len(domains)))
    if mixtures.names and results.names and domains != group_names(None, len(domains)):
        domain_match = inputs.match_domains(domains, metrics)
    lengths = np.exp(log.places[log.last_rows(), LENGTH, None])
    passes = np.zeros(len(domains)) if sizes is None else (log.run_tokens or 0) / sizes
    repetition = Repetition.of(log.weights.round(12) * lengths, passes)

    def quick_law(pooled: Array, clarity: Array) -> Array:
        table = _Table.of(log.weights, lengths, signs * pooled, clarity, metrics)
        values = fit_quickly(table.runs, domain_match[table.varies], repetition, seed)
        return signs * table.as_given(values)

    pool = Pool(log, signs)
    pooled, clarity = pool.losses(quick_law), pool.clarity()
    table = _Table.of(log.weights, lengths, signs * pooled, clarity, metrics)
    varies = table.varies
    ensemble, held_out, deviation = fit_ensemble(
        table.runs, domain_match[varies], repetition, seed, progress
    )
    scores = np.full_like(table.losses, np.nan)
    scores[:, varies] = (table.runs.losses - held_out) * table.runs.clarity / deviation
    held_out, scaling = signs * table.as_given(held_out), None
    if log.parameters or log.run_tokens:
        fitted = ensemble.predict(table.runs.weights, table.runs.lengths)[0]
        drift = fit_drift(table.runs, fitted, *pool.ends(table.order))
        scaling = pool.scaling(signs * table.as_given(fitted), held_out, drift)
    law = Fitted(
        domains=list(domains),
        metrics=list(metrics),
        signs=signs,
        tokens=sizes,
        parameters=log.parameters,
        run_tokens=log.run_tokens,
        runs=[log.names[run] for run in table.order],
        weights=table.runs.weights,
        losses=table.losses * signs,
        clarity=None if (clarity == 1).all() else clarity[table.order],
        centre=table.centre,
        scale=table.scale,
        ensemble=ensemble,
        held_out=held_out[table.order],
        scores=scores,
        usual_deviation=np.median(deviation, axis=0),
        scaling=scaling,
        is_cautious=True,
    )
    if not varies.all():
        warn(
            "These metrics are the same in every run, so objectives ignore them: "
            f"{listed(metrics, ~varies)}."
        )
    if (held := law.never_varied()).any():
        warn(f"No run varied these domains, so their weights stay fixed: {listed(domains, held)}.")
    trust.warn_if_poor(law, varies)
    return at_size(law) if scaling else law


class _Table(NamedTuple):
    """Standardised runs that have a loss, in a canonical order. Lower is better in every metric."""

    order: Array
    runs: Observations
    losses: Array
    centre: Array
    scale: Array
    given: int
    """Number of input runs, including those without a loss."""

    @classmethod
    def of(
        cls, weights: Array, lengths: Array, losses: Array, clarity: Array, metrics: Sequence[str]
    ) -> _Table:
        # Round and sort, since sampling amplifies differences in the last bit or in the row order.
        weights, losses = weights.round(12), losses.astype(np.float32).astype(float)
        order = np.lexsort(np.c_[weights, losses].T)
        order = order[np.isfinite(losses[order]).any(axis=1)]
        weights, losses = weights[order], losses[order]
        _check_size(weights, losses, metrics)
        centre, scale = np.nanmean(losses, axis=0), np.nanstd(losses, axis=0)
        if not scale.any() or np.ptp(weights, axis=0).max() < 1e-3:
            same = "mixture" if scale.any() else "losses"
            raise InputError(f"Every run has the same {same}, so there is nothing to fit.")
        standardised = (losses - centre)[:, scale > 0] / scale[scale > 0]
        runs = Observations(weights, lengths[order], standardised, clarity[order][:, scale > 0])
        return cls(order, runs, losses, centre, scale, len(lengths))

    @property
    def varies(self) -> Array:
        """(metrics,) mask of the metrics that are not constant."""
        return self.scale > 0

    def as_given(self, standardised: Array) -> Array:
        """Return losses in the input's order and units. Dropped runs get each metric's mean."""
        full = np.zeros((self.given, len(self.scale)))
        full[np.ix_(self.order, self.varies)] = standardised
        return self.centre + self.scale * full


def at_size(
    law: Fitted, parameters: float | None = None, run_tokens: float | None = None
) -> Fitted:
    """Return a law that predicts finished runs of this model size and token count.

    An argument that is None keeps the law's current value.
    """
    if law.calibration and law.calibration.weights.size:
        raise InputError(
            "A calibrated law only predicts the model size of its calibration runs. To predict "
            "other sizes, pass those runs to fit() with the rest, and give each run's model size "
            "as `parameters`."
        )
    place, length = np.zeros(3), law.run_tokens
    for axis, name, given in [(SIZE, "parameters", parameters), (LENGTH, "run_tokens", run_tokens)]:
        largest = getattr(law.scaling, name, None)
        if given is not None:
            if not (isinstance(given, Real) and 0 < float(given) < math.inf):
                raise InputError(
                    f"`{name}` must be a number above 0, such as 7e9, but got {given!r}."
                )
            if largest is None:
                raise InputError(
                    f"The law was fitted without the runs' {name}. Pass {name} to fit()."
                )
            assert law.scaling
            of_runs = largest * np.exp(law.scaling.rungs.places[:, axis])
            inputs.check_reach(f"`{name}`", given, of_runs, "7e9")
            law = law.model_copy(update={name: float(given)})
        if largest:
            place[axis] = math.log(getattr(law, name) / largest)
    if law.scaling is None:
        return law
    trust.warn_if_unmeasured(law.scaling, place)
    if len(law.scaling.rungs.places) == 1 and abs(law.scaling.rungs.places - place).max() < 0.05:
        calibration = None
    else:
        calibration = law.scaling.calibration(place, len(law.domains))
    ensemble = law.ensemble.model_copy(update={"tilt": law.scaling.drift.tilt(place)})
    if length and law.run_tokens:
        ensemble = ensemble.lengthened(law.run_tokens / length)
    return law.model_copy(update={"calibration": calibration, "ensemble": ensemble})


def calibrate_law(law: Fitted, weights: Any, losses: Any) -> Fitted:
    """Return a copy of the law, calibrated to the `weights` and `losses` of a few larger runs."""
    small = law.model_copy(update={"calibration": None})
    shares, values = inputs.align_runs(
        inputs.columns_of(weights, "weights", law.domains),
        inputs.columns_of(losses, "losses", law.metrics),
    )
    if (is_missing := np.isnan(values).all(axis=0)).any():
        raise InputError(f"No larger run has a value for {law.metrics[is_missing.argmax()]!r}.")
    predicted, usual = small.predict(shares)[0], small.predict(small.weights)[0]
    return law.model_copy(update={"calibration": fit_calibration(shares, values, predicted, usual)})


def _check_size(shares: Array, values: Array, metrics: Sequence[str]) -> None:
    """Refuse a table with too few runs, domains or values, or one too large to fit."""
    runs, domains = shares.shape
    if domains < 2 or runs < MIN_RUNS:
        raise InputError(
            f"A law needs at least 2 domains and {MIN_RUNS} runs, but got {domains} domain(s) and "
            f"{runs} run(s)."
        )
    if runs > MAX_RUNS or (runs + domains) * domains * len(metrics) > MAX_CELLS:
        raise InputError(
            f"{runs:,} runs on {domains:,} domains with {len(metrics):,} metrics are too many. The "
            f"limits are {MAX_RUNS:,} runs, and {MAX_CELLS:,} for (runs + domains) × domains × "
            "metrics. Keep only the runs and metrics that matter."
        )
    if (is_sparse := np.isfinite(values).sum(axis=0) < MIN_RUNS).any():
        metric = metrics[int(is_sparse.argmax())]
        raise InputError(f"Fewer than {MIN_RUNS} runs have a value for {metric!r}.")


def _signs(higher_is_better: bool | str | Sequence[str], metrics: Sequence[str]) -> Array:
    """Return −1 for each metric where higher is better, and 1 for the others."""
    if isinstance(higher_is_better, bool):
        return np.full(len(metrics), -1.0 if higher_is_better else 1.0)
    names = [higher_is_better] if isinstance(higher_is_better, str) else higher_is_better
    return inputs.by_metric(dict.fromkeys(names, -1.0), metrics, default=1.0)

"""The forms together, each weighted by how well it predicts runs that it was not fitted on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mixmix.law.arrays import Array, Record
from mixmix.law.forms import Form, FormFit, Repetition
from mixmix.law.kernel import KernelFit, fit_kernel
from mixmix.law.sampling import Observations, fit_form

Progress = Callable[[Sequence[Any]], Iterable[Any]]
"""Passes on a list of steps while it shows how far they are."""

POOLED: tuple[Form, ...] = ("power", "saturating")
FORMS = (*POOLED, "kernel")
SWEEPS, SWEEPS_IN_A_FOLD = 150, 48
CHUNK = 128
"""Mixtures predicted at a time, to bound the memory."""


class StackedForms(Record):
    """It predicts standardised losses."""

    pooled: list[FormFit]
    kernel: KernelFit
    shares: Array
    """(forms, metrics)"""
    tilt: Array | None = None
    """What is added at one size and length. See `Drift.tilt`."""

    def mean(self, weights: Array, draw: int | None = None) -> Array:
        """(runs, metrics). With `draw`, by that one draw from the posterior."""
        fits = self.pooled
        if draw is not None:
            fits = [fit.model_copy(update={"draws": fit.draws[[draw]]}) for fit in fits]
        means = [*(fit.sample(weights).mean(axis=0) for fit in fits), self.kernel.mean(weights)]
        return np.einsum("fm,frm->rm", self.shares, means) + self._tilted(weights)

    def predict(self, weights: Array, lengths: Array | float = 1.0) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new run, each (runs, metrics)."""
        lengths = np.broadcast_to(lengths, (len(weights), 1))
        chunks = np.array_split(np.arange(len(weights)), len(weights) // CHUNK + 1)
        by_form = [self.by_form(weights[rows], lengths[rows]) for rows in chunks]
        mean, deviation = _combine(self.shares, np.concatenate(by_form, axis=2))
        return mean + self._tilted(weights), deviation

    def cautious(self, weights: Array, caution: float) -> Array:
        """The mean, plus `caution` times the variance of the posterior about it."""
        mean, deviation = self.predict(weights)
        noises = [*(fit.noise for fit in self.pooled), self.kernel.signal * self.kernel.noise]
        doubt = deviation**2 - (self.shares * noises).sum(axis=0)
        return mean + caution * doubt

    def by_form(self, weights: Array, lengths: Array) -> Array:
        """(2, forms, runs, metrics): means and variances."""
        pooled = [fit.predict(weights, lengths) for fit in self.pooled]
        return np.stack([*pooled, self.kernel.predict(weights)], axis=1)

    def lengthened(self, factor: float) -> StackedForms:
        """For runs that are so many times as long, and so repeat each domain that much more."""
        repetition = self.pooled[0].repetition
        repetition = repetition.model_copy(update={"passes": factor * repetition.passes})
        pooled = [fit.model_copy(update={"repetition": repetition}) for fit in self.pooled]
        return self.model_copy(update={"pooled": pooled})

    def _tilted(self, weights: Array) -> Array | float:
        return 0.0 if self.tilt is None else np.sqrt(weights) @ self.tilt[:-1] + self.tilt[-1]


Ensemble = StackedForms  # the name in pickles of release 0.2


def fit_ensemble(
    runs: Observations, own: Array, repetition: Repetition, seed: int, progress: Progress
) -> tuple[StackedForms, Array, Array]:
    """The ensemble, and the mean and deviation that it gave each run while that was held out."""
    (weights, lengths, losses, clarity), rng = runs, np.random.default_rng(seed)
    folds = _folds(weights, rng)
    held_out = np.empty((2, len(FORMS), *losses.shape))
    for fold in progress([*np.unique(folds), None]):
        kept, sweeps = folds != fold, SWEEPS if fold is None else SWEEPS_IN_A_FOLD
        some = runs.take(kept)
        pooled = [fit_form(form, some, own, repetition, sweeps, rng) for form in POOLED]
        kernel = fit_kernel(some.weights, _filled(some, pooled[0]))
        # Until held-out runs say otherwise, the pooled form that leaves less noise counts for more.
        closeness = np.array([*(1 / np.median(fit.noise) for fit in pooled), 0])
        usual = closeness / closeness.sum()
        ensemble = StackedForms(pooled=pooled, kernel=kernel, shares=usual[:, None])
        if fold is not None:
            held_out[:, :, ~kept] = ensemble.by_form(weights[~kept], lengths[~kept])
    shares = _shares(((held_out[0] - losses) * clarity)[:, ~isolated(weights)], usual)
    return ensemble.model_copy(update={"shares": shares}), *_combine(shares, held_out)


def _filled(runs: Observations, fit: FormFit) -> Array:
    """The kernel needs every loss, with equal noise. `fit` stands in for what is lacking."""
    expected = fit.sample(runs.weights, runs.lengths).mean(axis=0)
    losses = np.where(np.isnan(runs.losses), expected, runs.losses)
    return losses + np.maximum(1 - runs.clarity, 0) * (expected - losses)


def fit_quickly(runs: Observations, own: Array, repetition: Repetition, seed: int) -> Array:
    """(runs, metrics) one form's values for the runs that it was fitted on."""
    fit = fit_form(POOLED[0], runs, own, repetition, SWEEPS_IN_A_FOLD, np.random.default_rng(seed))
    return fit.sample(runs.weights, runs.lengths).mean(axis=0)


def isolated(weights: Array) -> Array:
    """(runs,) whether a run is mostly one domain, of which no other has half as much.

    Predicting it from the others is a guess, which says little about the law in between.
    """
    second = np.sort(weights, axis=0)[-2]
    return ((weights > 0.75) & (weights > 2 * second)).any(axis=1)


def _folds(weights: Array, rng: np.random.Generator) -> Array:
    """Each run's fold. Runs of one mixture share a fold, or they would predict one another."""
    distinct, mixture = np.unique(weights.round(3), axis=0, return_inverse=True)
    if len(distinct) < 3:
        mixture = np.arange(len(weights))
    count = 8 if len(weights) <= 40 else 5 if len(weights) <= 200 else 3
    return rng.permutation(mixture.max() + 1)[mixture] % count


def _shares(errors: Array, usual: Array) -> Array:
    """For each metric, the blend of forms with the least held-out error, shrunk to the table's.

    Every blend on a grid counts by its likelihood, so that a narrow win decides little.
    """
    steps = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)]) / 10
    seen = np.isfinite(errors[0])
    errors, counts = np.nan_to_num(errors), np.maximum(seen.sum(axis=0) - len(FORMS), 0)
    if not counts.any():
        return np.repeat(usual[:, None], len(counts), axis=1)
    products = np.einsum("frm,grm->fgm", errors, errors)
    misfit = np.log(np.einsum("sf,fgm,sg->sm", steps, products, steps) + 1e-12)

    def average(evidence: Array, guess: Array) -> Array:
        log_chance = -evidence - abs(steps - guess).sum(axis=1, keepdims=True) / 0.15
        chance = np.exp(log_chance - log_chance.max(axis=0))
        return steps.T @ chance / chance.sum(axis=0)

    worth = min(len(counts), 4)  # the metrics of one table are far from independent
    overall = average(worth * (counts / 2 * misfit).mean(axis=1, keepdims=True), usual)
    return average(counts / 4 * misfit, overall[:, 0])


def _combine(shares: Array, by_form: Array) -> tuple[Array, Array]:
    means, variances = by_form
    mean = np.einsum("fm,frm->rm", shares, means)
    return mean, np.sqrt(np.einsum("fm,frm->rm", shares, variances + (means - mean) ** 2))

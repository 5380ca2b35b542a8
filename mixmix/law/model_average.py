"""Average a law's three models, weighting each by its cross-validated accuracy.

The models are called "forms": the two parametric formulas in `forms`, and the Gaussian process in
`kernel`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mixmix.law.arrays import Array, Record
from mixmix.law.forms import Form, FormFit, Repetition
from mixmix.law.kernel import KernelFit, fit_kernel
from mixmix.law.sampling import Observations, fit_form

Progress = Callable[[Sequence[Any]], Iterable[Any]]
"""Wrapper, such as `tqdm`, that iterates over a list of steps and displays the progress."""

POOLED: tuple[Form, ...] = ("power", "saturating")
"""Names of the parametric forms, which add up (pool) the domains' benefits."""
FORMS = (*POOLED, "kernel")
SWEEPS, SWEEPS_IN_A_FOLD = 150, 48
CHUNK = 128
"""Mixtures predicted at a time, to bound the memory."""


class StackedForms(Record):
    """Weighted ensemble of a law's three models (forms), which predicts standardised losses."""

    pooled: list[FormFit]
    kernel: KernelFit
    shares: Array
    """(forms, metrics) weight of each form in the ensemble."""
    tilt: Array | None = None
    """Correction added to the predictions for one model size and run length. See `Drift.tilt`."""

    def mean(self, weights: Array, draw: int | None = None) -> Array:
        """Predict (runs, metrics) losses by the posterior mean, or by one posterior `draw`."""
        fits = self.pooled
        if draw is not None:
            fits = [fit.model_copy(update={"draws": fit.draws[[draw]]}) for fit in fits]
        means = [*(fit.sample(weights).mean(axis=0) for fit in fits), self.kernel.mean(weights)]
        return np.einsum("fm,frm->rm", self.shares, means) + self._size_correction(weights)

    def predict(self, weights: Array, lengths: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the mean and standard deviation of a new run, each (runs, metrics)."""
        lengths = np.broadcast_to(lengths, (len(weights), 1))
        chunks = np.array_split(np.arange(len(weights)), len(weights) // CHUNK + 1)
        by_form = [self.by_form(weights[rows], lengths[rows]) for rows in chunks]
        mean, deviation = _combine(self.shares, np.concatenate(by_form, axis=2))
        return mean + self._size_correction(weights), deviation

    def cautious(self, weights: Array, caution: float) -> Array:
        """Return the mean plus `caution` × the posterior variance, excluding run-to-run noise."""
        mean, deviation = self.predict(weights)
        noises = [*(fit.noise for fit in self.pooled), self.kernel.signal * self.kernel.noise]
        variance = deviation**2 - (self.shares * noises).sum(axis=0)
        return mean + caution * variance

    def by_form(self, weights: Array, lengths: Array) -> Array:
        """Return each model's predicted means and variances, as (2, forms, runs, metrics)."""
        pooled = [fit.predict(weights, lengths) for fit in self.pooled]
        return np.stack([*pooled, self.kernel.predict(weights)], axis=1)

    def lengthened(self, factor: float) -> StackedForms:
        """Return a copy for runs `factor` times as long, which repeat each domain more often."""
        repetition = self.pooled[0].repetition
        repetition = repetition.model_copy(update={"passes": factor * repetition.passes})
        pooled = [fit.model_copy(update={"repetition": repetition}) for fit in self.pooled]
        return self.model_copy(update={"pooled": pooled})

    def _size_correction(self, weights: Array) -> Array | float:
        return 0.0 if self.tilt is None else np.sqrt(weights) @ self.tilt[:-1] + self.tilt[-1]


Ensemble = StackedForms  # the name in pickles of release 0.2


def fit_ensemble(
    runs: Observations, domain_match: Array, repetition: Repetition, seed: int, progress: Progress
) -> tuple[StackedForms, Array, Array]:
    """Fit the law's three models, and weight them by cross-validation.

    Returns:
        The ensemble, and the mean and standard deviation predicted for each run while held out.
    """
    (weights, lengths, losses, clarity), rng = runs, np.random.default_rng(seed)
    folds = _folds(weights, rng)
    held_out = np.empty((2, len(FORMS), *losses.shape))
    for fold in progress([*np.unique(folds), None]):  # None is the final fit, on all runs
        kept = folds != fold
        sweeps = SWEEPS if fold is None else SWEEPS_IN_A_FOLD
        training = runs.take(kept)
        pooled = [
            fit_form(form, training, domain_match, repetition, sweeps, rng) for form in POOLED
        ]
        kernel = fit_kernel(training.weights, _impute_losses(training, pooled[0]))
        # By default, the parametric form with less residual noise gets more weight.
        closeness = np.array([*(1 / np.median(fit.noise) for fit in pooled), 0])
        default_shares = closeness / closeness.sum()
        ensemble = StackedForms(pooled=pooled, kernel=kernel, shares=default_shares[:, None])
        if fold is not None:
            held_out[:, :, ~kept] = ensemble.by_form(weights[~kept], lengths[~kept])
    errors = np.where(_soaring(weights, losses), np.nan, (held_out[0] - losses) * clarity)
    shares = _shares(errors[:, ~isolated(weights)], default_shares)
    return ensemble.model_copy(update={"shares": shares}), *_combine(shares, held_out)


def _impute_losses(runs: Observations, fit: FormFit) -> Array:
    """Impute missing losses from `fit`, and shrink noisy ones towards its predictions.

    The Gaussian process needs a complete table with equal noise.
    """
    expected = fit.sample(runs.weights, runs.lengths).mean(axis=0)
    losses = np.where(np.isnan(runs.losses), expected, runs.losses)
    return losses + np.maximum(1 - runs.clarity, 0) * (expected - losses)


def fit_quickly(
    runs: Observations, domain_match: Array, repetition: Repetition, seed: int
) -> Array:
    """Fit only the "power" formula, with a short chain, and return (runs, metrics) predictions."""
    rng = np.random.default_rng(seed)
    fit = fit_form("power", runs, domain_match, repetition, SWEEPS_IN_A_FOLD, rng)
    return fit.sample(runs.weights, runs.lengths).mean(axis=0)


def isolated(weights: Array) -> Array:
    """Return a (runs,) mask of the runs that are alone in being dominated by some domain.

    Such a run gives the domain over 75% of the weight, and over twice as much as any other run
    does. Predicting it from the others is extrapolation, so its held-out error says little about
    the law's accuracy on ordinary mixtures.
    """
    second = np.sort(weights, axis=0)[-2]
    return ((weights > 0.75) & (weights > 2 * second)).any(axis=1)


def _soaring(weights: Array, losses: Array) -> Array:
    """Return a (runs, metrics) mask of the losses that soar because a domain is left out.

    They exceed all other runs' losses by more than the range of those. Their errors would decide
    which model is trusted, though no good mixture lies near them.
    """
    found = np.zeros(losses.shape, bool)
    for is_absent in weights.T == 0:
        if 0 < is_absent.mean() < 0.5:
            least, most = np.fmin.reduce(losses[~is_absent]), np.fmax.reduce(losses[~is_absent])
            found[is_absent] |= np.fmin.reduce(losses[is_absent]) > 2 * most - least
    return found


def _folds(weights: Array, rng: np.random.Generator) -> Array:
    """Assign each run a cross-validation fold. Runs with the same mixture share a fold."""
    distinct, mixture = np.unique(weights.round(3), axis=0, return_inverse=True)
    if len(distinct) < 3:
        mixture = np.arange(len(weights))
    if len(weights) <= 40:
        count = 8
    elif len(weights) <= 200:
        count = 5
    else:
        count = 3
    return rng.permutation(mixture.max() + 1)[mixture] % count


def _shares(errors: Array, default_shares: Array) -> Array:
    """Choose (forms, metrics) ensemble weights from the three models' held-out errors.

    Blends on a grid are averaged by their likelihood, so a narrow win decides little. Each metric's
    blend is shrunk towards the blend for all metrics, which is itself shrunk towards
    `default_shares`.
    """
    steps = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)]) / 10
    seen = np.isfinite(errors[0])
    errors, counts = np.nan_to_num(errors), np.maximum(seen.sum(axis=0) - len(FORMS), 0)
    if not counts.any():
        return np.repeat(default_shares[:, None], len(counts), axis=1)
    products = np.einsum("frm,grm->fgm", errors, errors)
    misfit = np.log(np.einsum("sf,fgm,sg->sm", steps, products, steps) + 1e-12)

    def average(evidence: Array, guess: Array) -> Array:
        log_posterior = -evidence - abs(steps - guess).sum(axis=1, keepdims=True) / 0.15
        posterior = np.exp(log_posterior - log_posterior.max(axis=0))
        return steps.T @ posterior / posterior.sum(axis=0)

    effective_metrics = min(len(counts), 4)  # the metrics of one table are far from independent
    overall = average(
        effective_metrics * (counts / 2 * misfit).mean(axis=1, keepdims=True), default_shares
    )
    return average(counts / 4 * misfit, overall[:, 0])


def _combine(shares: Array, by_form: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the models' predictions, mixed by `shares`."""
    means, variances = by_form
    mean = np.einsum("fm,frm->rm", shares, means)
    return mean, np.sqrt(np.einsum("fm,frm->rm", shares, variances + (means - mean) ** 2))

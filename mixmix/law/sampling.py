"""Fit one of the formulas in `forms` to all metrics at once, by Hamiltonian Monte Carlo.

With about as many runs as domains, many curves fit. Their average predicts far better than the
single best one, and their spread gives the error bars.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixmix.law.arrays import Array
from mixmix.law.forms import LEVEL, SHAPE, Curves, Form, FormFit, Repetition, Response

SHAPE_MEANS = {
    "power": (0.0, 0.5, -2.0, 0.2, 0.0, 0.0),
    "saturating": (0.0, 1.1, -0.3, 0.6, 0.0, 0.0),
}
SHAPE_SPREADS = (3.0, 0.7, 1.5, 0.3, 1.5, 1.5)
SPREAD = 1.5
"""Prior standard deviation of log T and log H, the domains' benefit and harm coefficients."""
OWN_DOMAIN = 2.5
"""Increase in the prior mean of log T and log H when the metric is measured on that domain."""
LOG_HARM = -2.5
FACTORS = 8
"""Rank of the prior on log T. Metrics that gain from the same domains share a latent factor."""


class Prior:
    """Hierarchical normal prior on the (metrics, parameters) array of one formula in `forms`.

    A parameter's mean is its default, plus a shift that all metrics share, plus a low-rank matrix
    for log T. `update` resamples those parts and the standard deviations.
    """

    def __init__(
        self, form: Form, curves: Curves, domain_match: Array, repeated: list[int]
    ) -> None:
        metrics, domains = domain_match.shape
        log_transfer = -np.log(curves.benefit.sum(axis=2).mean()) - 0.5  # a pool of about 1
        self._default = np.hstack(
            [
                np.tile(SHAPE_MEANS[form], (metrics, 1)),
                log_transfer + OWN_DOMAIN * domain_match,
                LOG_HARM + OWN_DOMAIN * domain_match[:, repeated],
            ]
        )
        self._default_spread = np.r_[SHAPE_SPREADS, np.full(domains + len(repeated), SPREAD)]
        self._transfer = slice(SHAPE, SHAPE + domains)
        self._factors = np.zeros((FACTORS, domains))
        self._low_rank = np.zeros_like(self._default)
        self.mean = self._default.astype(np.float32)
        self.spread = self._default_spread.astype(np.float32)

    def update(self, parameters: Array, rng: np.random.Generator) -> None:
        """Resample the prior's means and standard deviations given `parameters` (a Gibbs step)."""
        metrics, count = parameters.shape
        deviations = parameters - self._default
        precision = metrics / self.spread**2 + 1 / (0.6 * self._default_spread) ** 2
        shift = (deviations - self._low_rank).sum(axis=0) / self.spread**2 / precision
        shift += rng.normal(size=count) / np.sqrt(precision)
        shift[LEVEL] = 0
        deviations -= shift

        transfer, spread = deviations[:, self._transfer], self.spread[SHAPE]
        loadings = _regress(self._factors.T, transfer.T, spread, 1.0, rng).T
        self._factors = _regress(loadings, transfer, spread, SPREAD / np.sqrt(2 * FACTORS), rng)
        self._low_rank[:, self._transfer] = loadings @ self._factors
        self.mean = (self._default + shift + self._low_rank).astype(np.float32)

        squares = (deviations - self._low_rank) ** 2
        shape = slice(LEVEL + 1, SHAPE)
        total = squares[:, shape].sum(axis=0) + 5 * (0.7 * self._default_spread[shape]) ** 2
        self.spread[shape] = np.sqrt(total / rng.chisquare(metrics + 5, len(total)))
        total = squares[:, self._transfer].sum() + 20 * SPREAD**2
        self.spread[self._transfer] = np.sqrt(total / rng.chisquare(transfer.size + 20))


def _regress(
    inputs: Array, targets: Array, noise: float, spread: float, rng: np.random.Generator
) -> Array:
    """Sample the coefficients of a Bayesian linear regression from their posterior."""
    covariance = np.linalg.inv(inputs.T @ inputs / noise**2 + np.eye(inputs.shape[1]) / spread**2)
    mean = covariance @ inputs.T @ targets / noise**2
    return mean + np.linalg.cholesky(covariance) @ rng.normal(size=mean.shape)


TAILS = 5.0
"""Degrees of freedom of the Student's t noise, whose heavy tails limit the effect of outliers."""
NOISE = 0.03
"""Initial guess at the run-to-run noise, in standard deviations of the metric."""
DESCENTS = 10
LEAPFROG_STEPS = 10
ACCEPTANCE = 0.7
DRAWS = 40


class Observations(NamedTuple):
    """Data that a mixing law is fitted on, with one row per run."""

    weights: Array
    lengths: Array
    """(runs, 1) run lengths, as multiples of the length that the `Repetition` assumes."""
    losses: Array
    """(runs, metrics) standardised losses, NaN where missing."""
    clarity: Array
    """Relative precision of each loss: the typical noise standard deviation divided by its own."""

    def take(self, rows: Array) -> Observations:
        return Observations(*(part[rows] for part in self))


def fit_form(
    form: Form,
    runs: Observations,
    domain_match: Array,
    repetition: Repetition,
    sweeps: int,
    rng: np.random.Generator,
) -> FormFit:
    """Sample the posterior of the formula `form`, with `sweeps` iterations including warm-up.

    `domain_match` is (metrics, domains): 1 where the metric is measured on the domain, else 0.
    """
    precise = repetition.curves(form, runs.weights, runs.lengths)
    curves = Curves(*(part.astype(np.float32) for part in precise))
    chain = _Chain(curves, runs, Prior(form, curves, domain_match, repetition.repeated), rng)
    draws, variances = [], []
    with np.errstate(all="ignore"):  # a trajectory that overflows is rejected
        for _ in range(DESCENTS):
            chain.descend()
        for sweep in range(sweeps):
            is_warming_up = sweep < sweeps // 3
            if is_warming_up and sweep % 6 == 0:
                chain.measure_curvature(memory=0.6)
            chain.transition(adaptation=0.5 if is_warming_up else 0.1)
            chain.draw_noise()
            chain.prior.update(chain.parameters, rng)
            if not is_warming_up:
                draws.append(chain.uncentred())
                variances.append(chain.variance[:, 0] * TAILS / (TAILS - 2))
    kept = np.unique(np.linspace(0, len(draws) - 1, DRAWS).round().astype(int))
    noise = np.mean(variances, axis=0, dtype=float)
    return FormFit(form=form, repetition=repetition, draws=np.array(draws)[kept], noise=noise)


class _Point(NamedTuple):
    energy: Array
    """(metrics,) negative log posterior."""
    gradient: Array
    residuals: Array


class _Chain:
    """Hamiltonian Monte Carlo chains, one per metric, vectorised in single precision.

    Inside the chain, parameter LEVEL is a metric's mean prediction over the runs instead of its
    intercept. This decorrelates it from the other parameters.
    """

    def __init__(
        self, curves: Curves, runs: Observations, prior: Prior, rng: np.random.Generator
    ) -> None:
        self.curves, self.prior, self.rng = curves, prior, rng
        seen = np.isfinite(runs.losses).T
        self.clarity = (seen * runs.clarity.T).astype(np.float32, order="C")
        self.losses = np.nan_to_num(runs.losses).T.astype(np.float32, order="C")
        self.counts = seen.sum(axis=1, keepdims=True).astype(np.float32)
        self.parameters = prior.mean.copy()
        self.variance = np.full_like(self.counts, 0.5)
        self.usual_variance = NOISE**2
        self.step = np.full_like(self.counts, 0.2)
        self.curvature: Array = np.zeros(())

    def uncentred(self) -> Array:
        """Return the parameters as `Response` expects them, with intercepts in column LEVEL.

        While the chain runs, that column holds each metric's mean prediction over the runs instead.
        """
        parameters = self.parameters.copy()
        mean = Response(self.curves, parameters).value.mean(axis=1)
        parameters[:, LEVEL] += parameters[:, LEVEL] - mean
        return parameters

    def at(self, parameters: Array) -> _Point:
        """Evaluate the negative log posterior, its gradient and the residuals at `parameters`."""
        response = Response(self.curves, parameters)
        level = parameters[:, LEVEL, None] - response.value.mean(axis=1, keepdims=True)
        residuals = (self.losses - response.value - level) * self.clarity
        widened = TAILS * self.variance + residuals * residuals
        pulls = (TAILS + 1) * residuals / widened * self.clarity
        gradient = -response.jacobian_times(pulls - pulls.mean(axis=1, keepdims=True))
        gradient[:, LEVEL] = -pulls.sum(axis=1)
        scores = (parameters - self.prior.mean) / self.prior.spread
        energy = (TAILS + 1) / 2 * np.log(widened).sum(axis=1) + np.vecdot(scores, scores) / 2
        return _Point(energy, gradient + scores / self.prior.spread, residuals)

    def measure_curvature(self, memory: float) -> None:
        """Update the Gauss–Newton Hessian estimate, which preconditions (whitens) the steps.

        `memory` is the weight of the previous estimate.
        """
        residuals = self.at(self.parameters).residuals
        jacobian = Response(self.curves, self.parameters).jacobian()
        jacobian -= jacobian.mean(axis=1, keepdims=True)
        jacobian[..., LEVEL] = 1
        precision = self.clarity**2 * (TAILS + 1) / (TAILS * self.variance + residuals**2)
        scaled = jacobian * np.sqrt(precision, dtype=float)[..., None]
        curvature = scaled.mT @ scaled + np.diag(self.prior.spread**-2.0)
        self.curvature = memory * self.curvature + (1 - memory) * curvature
        self.whiten = np.linalg.inv(np.linalg.cholesky(self.curvature)).astype(np.float32)

    def descend(self) -> None:
        """Take one damped Gauss–Newton step, to find a good starting point for sampling."""
        self.measure_curvature(memory=0)
        energy, gradient, _ = self.at(self.parameters)
        direction = -self._unwhitened(self._whitened(gradient))
        direction /= np.maximum(1, abs(direction).max(axis=1, keepdims=True) / 1.5)
        for length in (0.1, 0.4, 0.5):
            trial = self.parameters + length * direction
            reached = self.at(trial).energy
            is_lower = reached < energy
            self.parameters[is_lower], energy[is_lower] = trial[is_lower], reached[is_lower]
        squares = (self.at(self.parameters).residuals ** 2).sum(axis=1, keepdims=True)
        fitted = np.minimum(self.counts, self.parameters.shape[1]) / 2
        self.variance = (squares + fitted * self.variance + 4 * NOISE**2) / (self.counts + 4)

    def transition(self, adaptation: float) -> None:
        """Run one leapfrog trajectory, accept or reject it, and adapt the step size."""
        start = end = self.at(self.parameters)
        momentum = self.rng.standard_normal(self.parameters.shape, np.float32)
        before = start.energy + np.vecdot(momentum, momentum) / 2
        step = self.step * (0.5 + self.rng.random(self.step.shape, np.float32))
        position = self.parameters
        for number in range(LEAPFROG_STEPS):
            momentum -= (step if number else step / 2) * self._whitened(end.gradient)
            position = position + step * self._unwhitened(momentum)
            end = self.at(position)
        momentum -= step / 2 * self._whitened(end.gradient)
        after = end.energy + np.vecdot(momentum, momentum) / 2
        acceptance = np.where(np.isfinite(after), np.exp(np.minimum(before - after, 0)), 0)[:, None]
        accepted = self.rng.random(acceptance.shape) < acceptance
        self.parameters = np.where(accepted, position, self.parameters)
        self.residuals = np.where(accepted, end.residuals, start.residuals)
        self.step *= np.exp(adaptation * (acceptance - ACCEPTANCE))

    def draw_noise(self) -> None:
        """Resample each metric's noise variance, and the shared variance they shrink towards."""
        squares = self.residuals**2
        precision = self.rng.standard_gamma((TAILS + 1) / 2, squares.shape, np.float32)
        precision *= 2 / (TAILS + squares / self.variance)
        total = (precision * squares).sum(axis=1, keepdims=True) + 3 * self.usual_variance
        self.variance = (total / self.rng.chisquare(self.counts + 3)).astype(np.float32)
        rate = 1.5 * (1 / self.variance).sum() + 0.5 / NOISE**2
        usual = self.rng.gamma(1.5 * len(self.variance) + 0.5) / rate
        self.usual_variance = max(float(usual), 0.01**2)

    def _whitened(self, gradient: Array) -> Array:
        return (self.whiten @ gradient[..., None])[..., 0]

    def _unwhitened(self, step: Array) -> Array:
        return (step[:, None] @ self.whiten)[:, 0]

"""Define a mixing law's two parametric formulas ("forms"), which add up the domains' benefits.

For one metric, with j ranging over the domains, both forms are

    a + b·((ε + Σ T_j·benefit(λ_j))^−α − 1)/α + Σ H_j·harm(passes_j)

with b, ε, T and H positive. They differ in the benefit: in `power` it grows without limit, and in
`saturating` it levels off. Each curve is a blend of a strongly and a weakly bent one.
report/templates/law.js repeats this arithmetic for the browser.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from mixmix.law.arrays import Array, Record

Form = Literal["power", "saturating"]

FRESH_PASSES = {"power": 15.0, "saturating": 5.0}
"""Worth of endlessly repeated data, in passes of fresh data. Muennighoff et al. 2023 found 15."""
HARM_ONSETS = (2.0, 3.5)
"""Early and late onsets of harm from repetition, in log(1 + passes): about 6 and 30 passes."""
HARMLESS_PASSES = 2.0

LEVEL, LOG_SCALE, LOG_OFFSET, EXPONENT, BEND, ONSET = range(6)
SHAPE = 6
"""Number of shape parameters, which come first in a metric's parameter vector.

They are followed by log T for each domain, then log H for each repeated domain.
"""


class Curves(NamedTuple):
    """Pairs of basis curves that each metric blends, evaluated at the runs: (2, runs, domains)."""

    benefit: Array
    harm: Array


class Repetition(Record):
    """Model of how repeating a domain's data reduces its benefit and causes harm."""

    passes: Array
    """(domains,) passes that a run would make over each domain at weight 1. 0 where unknown."""
    repeated: list[int]
    """Indices of the domains that some run repeats enough to show harm."""
    harm_units: Array
    """(2,) divisors that scale each harm curve to about 1 in the run with the most passes."""

    @classmethod
    def of(cls, weights: Array, passes: Array) -> Repetition:
        most = weights.max(axis=0) * passes
        return cls(
            passes=passes,
            repeated=np.flatnonzero(most > HARMLESS_PASSES).tolist(),
            harm_units=_harm(np.array(max(most.max(), 16.0))),
        )

    def curves(self, form: Form, weights: Array, lengths: Array | float = 1.0) -> Curves:
        """Evaluate the benefit and harm curves of the formula `form` at these mixtures.

        `lengths` is (runs, 1): each run's token count, as a multiple of the count that `passes`
        assumes.
        """
        passes = weights * lengths * self.passes
        worn = np.maximum(passes / FRESH_PASSES[form], 1e-12)
        fresh = weights * -np.expm1(-worn) / worn
        if form == "power":
            benefit = [np.sqrt(fresh), fresh]
        else:
            benefit = [-np.expm1(-((30 * fresh) ** 0.6)), -np.expm1(-2 * fresh)]
        harm = _harm(passes[:, self.repeated]) / self.harm_units[:, None, None]
        return Curves(np.stack(benefit), harm)


def _harm(passes: Array) -> Array:
    return np.stack([np.logaddexp(0, np.log1p(passes) - onset) ** 2 for onset in HARM_ONSETS])


class CurveSum:
    """Weighted sum of the domains' curves for every metric and run, with its derivatives.

    The sum is Σ_j exp(log_sizes_j)·curve(λ_j), where λ_j is the mixture weight of domain j.
    """

    def __init__(self, curves: Array, log_sizes: Array, logit: Array) -> None:
        self.curves, self.sizes, self.share = curves, np.exp(log_sizes), 1 / (1 + np.exp(-logit))
        first, second = self.sizes @ curves.mT
        self._step = self.share * (second - first)
        self.value = first + self._step

    def by_logit(self) -> Array:
        """Return the (metrics, runs) derivative by the logit that blends the two curves."""
        return self._step * (1 - self.share)

    def by_log_sizes(self) -> Array:
        """Return the (metrics, runs, domains) derivatives by each domain's log coefficient."""
        first, second = self.curves
        return (first + self.share[..., None] * (second - first)) * self.sizes[:, None]

    def by_log_sizes_times(self, factors: Array) -> Array:
        """Sum `by_log_sizes` over the runs, weighted by `factors`, without building that array."""
        first, second = factors @ self.curves
        return (first + self.share * (second - first)) * self.sizes


class Response:
    """Predictions of one formula at given parameters, with their derivatives.

    `value` holds the predictions, as (metrics, runs).
    """

    def __init__(self, curves: Curves, parameters: Array) -> None:
        shape = parameters[:, :SHAPE].T[..., None]
        first_harm = SHAPE + curves.benefit.shape[2]
        transfer, harm = parameters[:, SHAPE:first_harm], parameters[:, first_harm:]
        self._benefit = CurveSum(curves.benefit, transfer, shape[BEND])
        self._harm = CurveSum(curves.harm, harm, shape[ONSET]) if harm.size else None
        self._scale, self._offset = np.exp(shape[LOG_SCALE]), np.exp(shape[LOG_OFFSET])
        self._exponent = np.where(abs(shape[EXPONENT]) < 0.01, 0.01, shape[EXPONENT])
        self._pool = self._benefit.value + self._offset
        self._log_pool = np.log(self._pool)
        self._power = np.exp(-self._exponent * self._log_pool)
        self._fall = (self._power - 1) * (self._scale / self._exponent)
        self.value = shape[LEVEL] + self._fall + (self._harm.value if self._harm else 0)

    def jacobian(self) -> Array:
        """Return the (metrics, runs, parameters) derivatives of `value` by the parameters."""
        slope, by_shape = self._derivatives()
        parts = [np.stack(by_shape, axis=2), slope[..., None] * self._benefit.by_log_sizes()]
        if self._harm:
            parts.append(self._harm.by_log_sizes())
        return np.concatenate(parts, axis=2)

    def jacobian_times(self, factors: Array) -> Array:
        """Sum the Jacobian over the runs, weighted by `factors`, without building the Jacobian."""
        slope, by_shape = self._derivatives()
        parts = [np.vecdot(factors, derivative)[:, None] for derivative in by_shape]
        parts.append(self._benefit.by_log_sizes_times(factors * slope))
        if self._harm:
            parts.append(self._harm.by_log_sizes_times(factors))
        return np.concatenate(parts, axis=1)

    def _derivatives(self) -> tuple[Array, list[Array]]:
        """Return the derivatives of `value` by the summed benefit and by each shape parameter."""
        by_log_pool = -self._scale * self._power
        slope = by_log_pool / self._pool
        return slope, [
            np.ones_like(slope),
            self._fall,
            slope * self._offset,
            (by_log_pool * self._log_pool - self._fall) / self._exponent,
            slope * self._benefit.by_logit(),
            self._harm.by_logit() if self._harm else np.zeros_like(slope),
        ]


class FormFit(Record):
    """Posterior of one parametric formula, for all metrics."""

    form: Form
    repetition: Repetition
    draws: Array
    """(draws, metrics, parameters) samples from the posterior."""
    noise: Array
    """(metrics,) variance of a run around the fitted curve."""

    def sample(self, weights: Array, lengths: Array | float = 1.0) -> Array:
        """Predict standardised losses under each posterior draw, as (draws, runs, metrics)."""
        draws, metrics, _ = self.draws.shape
        parameters = self.draws.reshape(draws * metrics, -1).astype(float)
        values = Response(self.repetition.curves(self.form, weights, lengths), parameters).value
        return values.reshape(draws, metrics, -1).mT

    def predict(self, weights: Array, lengths: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the mean and variance of a new run, each (runs, metrics)."""
        values = self.sample(weights, lengths)
        return values.mean(axis=0), values.var(axis=0) + self.noise

"""The two forms that pool the domains' benefits, and a fit of either.

For one metric, with j over the domains, both are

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
"""What endless repetition is worth in passes of fresh data. Muennighoff et al. 2023 found 15."""
HARM_ONSETS = (2.0, 3.5)
"""In log(1 + passes): harm sets in early, at about 6 passes, or late, at about 30."""
HARMLESS_PASSES = 2.0

LEVEL, LOG_SCALE, LOG_OFFSET, EXPONENT, BEND, ONSET = range(6)
SHAPE = 6
"""A metric's parameters are those six, log T for each domain, and log H for each repeated one."""


class Curves(NamedTuple):
    """Each is (2, runs, domains): the two curves that a metric blends."""

    benefit: Array
    harm: Array


class Repetition(Record):
    passes: Array
    """The passes that a run would make over each domain at a weight of 1. 0 where unknown."""
    repeated: list[int]
    """The domains that some run repeats enough to show harm."""
    harm_units: Array
    """(2,) what scales each curve of harm to about 1 in the run with the most passes."""

    @classmethod
    def of(cls, weights: Array, passes: Array) -> Repetition:
        most = weights.max(axis=0) * passes
        return cls(
            passes=passes,
            repeated=np.flatnonzero(most > HARMLESS_PASSES).tolist(),
            harm_units=_harm(np.array(max(most.max(), 16.0))),
        )

    def curves(self, form: Form, weights: Array, lengths: Array | float = 1.0) -> Curves:
        """`lengths` is a column: each run's, as a multiple of the length that `passes` is for."""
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
    """Σ_j exp(log_size_j)·curve(λ_j) for every metric and run, and its derivatives."""

    def __init__(self, curves: Array, log_sizes: Array, logit: Array) -> None:
        self.curves, self.sizes, self.share = curves, np.exp(log_sizes), 1 / (1 + np.exp(-logit))
        first, second = self.sizes @ curves.mT
        self._step = self.share * (second - first)
        self.value = first + self._step

    def by_logit(self) -> Array:
        return self._step * (1 - self.share)

    def by_log_sizes(self) -> Array:
        """(metrics, runs, domains)"""
        first, second = self.curves
        return (first + self.share[..., None] * (second - first)) * self.sizes[:, None]

    def by_log_sizes_times(self, factors: Array) -> Array:
        """`by_log_sizes` summed over the runs with these factors, without forming it."""
        first, second = factors @ self.curves
        return (first + self.share * (second - first)) * self.sizes


class Response:
    """A form's `value`, (metrics, runs), at given parameters, and its derivatives by them."""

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
        """(metrics, runs, parameters)"""
        slope, by_shape = self._derivatives()
        parts = [np.stack(by_shape, axis=2), slope[..., None] * self._benefit.by_log_sizes()]
        if self._harm:
            parts.append(self._harm.by_log_sizes())
        return np.concatenate(parts, axis=2)

    def jacobian_times(self, factors: Array) -> Array:
        """`jacobian` summed over the runs with these factors, without forming it."""
        slope, by_shape = self._derivatives()
        parts = [np.vecdot(factors, derivative)[:, None] for derivative in by_shape]
        parts.append(self._benefit.by_log_sizes_times(factors * slope))
        if self._harm:
            parts.append(self._harm.by_log_sizes_times(factors))
        return np.concatenate(parts, axis=1)

    def _derivatives(self) -> tuple[Array, list[Array]]:
        """By the pool, and by each parameter of the shape."""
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
    form: Form
    repetition: Repetition
    draws: Array
    """(draws, metrics, parameters) from the posterior."""
    noise: Array
    """(metrics,) the variance of a run about the curve."""

    def sample(self, weights: Array, lengths: Array | float = 1.0) -> Array:
        """(draws, runs, metrics)"""
        draws, metrics, _ = self.draws.shape
        parameters = self.draws.reshape(draws * metrics, -1).astype(float)
        values = Response(self.repetition.curves(self.form, weights, lengths), parameters).value
        return values.reshape(draws, metrics, -1).mT

    def predict(self, weights: Array, lengths: Array | float = 1.0) -> tuple[Array, Array]:
        """The mean and the variance of a new run, each (runs, metrics)."""
        values = self.sample(weights, lengths)
        return values.mean(axis=0), values.var(axis=0) + self.noise

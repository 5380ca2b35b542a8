"""Test what a column's values reveal about its role, with small regressions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import fdtrc

from mixmix.law.arrays import Array
from mixmix.logs.parsing.run_rows import Runs

SPARE_ROWS = 3
"""Minimum residual degrees of freedom (rows minus terms) for a regression to be used."""


def benefit_of_variety(runs: Runs) -> pd.Series:
    """Return, for each column, the t statistic of its increase as the mixture gets more even.

    Every domain has diminishing returns, so a more even mixture lowers a loss and raises a score. A
    column such as training time does neither.
    """
    weights = runs.weights.to_numpy()
    return _t_statistics(runs.losses, np.sqrt(weights).sum(axis=1), [weights, _scale_terms(runs)])


def growth_with_scale(runs: Runs) -> pd.Series:
    """Return, for each column, the t statistic of its increase with model size and run length."""
    compute = _log_scales(runs).sum(axis=1)
    return _t_statistics(runs.losses, compute, [np.sqrt(runs.weights.to_numpy())])


def affects_metrics(runs: Runs, column: pd.Series) -> bool:
    """Test whether a categorical column affects the metrics, beyond mixture, size and length.

    It must explain over half of the remaining variance, with an F test's p-value below 0.001.
    """
    weights, levels = runs.weights.to_numpy(), pd.get_dummies(column, dummy_na=True).to_numpy(float)
    terms = [np.sqrt(weights), _scale_terms(runs)]
    if len(weights) >= 3 * weights.shape[1] + levels.shape[1] + SPARE_ROWS:
        terms.append(np.log(weights + 0.05))
    losses = runs.losses.fillna(runs.losses.mean()).fillna(0).to_numpy()
    (before, rank), (after, full_rank) = (_residuals(losses, x) for x in (terms, [*terms, levels]))
    added, spare = full_rank - rank, len(losses) - full_rank
    unexplained = (before**2).sum(axis=0)
    varies = unexplained > 1e-18
    if not added or spare < SPARE_ROWS or not varies.any():
        return False
    left = max(((after**2).sum(axis=0)[varies] / unexplained[varies]).mean(), 1e-12)
    return bool(left < 0.5 and fdtrc(added, spare, (1 / left - 1) * spare / added) < 1e-3)


def is_an_average(column: pd.Series, others: pd.DataFrame) -> bool:
    """Return True if, in most rows, `column` is about a weighted mean of several of `others`."""
    others = others[column.notna().to_numpy()].dropna(axis=1)
    if others.shape[1] < 2 or len(others) < SPARE_ROWS:
        return False
    values = column.dropna().to_numpy()
    shares = nnls(others.to_numpy(), values, maxiter=100 * others.shape[1])[0]
    is_close = np.median(abs(others.to_numpy() @ shares - values)) < 0.005 * abs(values).mean()
    return bool(is_close and abs(shares.sum() - 1) < 0.05 and shares.max() < 0.9)


def correlates_with(column: pd.Series, others: Array, threshold: float) -> bool:
    """Return True if `column` has a correlation of at least `threshold` with any of `others`."""
    is_known = column.notna().to_numpy() & np.isfinite(others).all(axis=1)
    if is_known.sum() < 5:
        return False
    centred = np.c_[column, others][is_known]
    centred = centred - centred.mean(axis=0)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return bool((unit[:, 0] @ unit[:, 1:]).max() >= threshold)


def _log_scales(runs: Runs) -> Array:
    """Return each row's centred log size and log length, with 0 where unknown."""
    logs = np.log(runs.scale[["size", "length"]].astype(float))
    return (logs - logs.mean()).fillna(0).to_numpy()


def _scale_terms(runs: Runs) -> Array:
    """Return quadratic regression features of log size and log length."""
    logs = _log_scales(runs)
    return np.c_[logs, logs**2, logs.prod(axis=1)]


def _residuals(values: Array, terms: list[Array]) -> tuple[Array, int]:
    """Regress `values` on `terms` and an intercept. Return the residuals and the design's rank."""
    design = np.column_stack([np.ones(len(values)), *terms])
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-9)
    return values - design @ coefficients, int(rank)


def _t_statistics(columns: pd.DataFrame, term: Array, others: list[Array]) -> pd.Series:
    """Return the t statistic of `term` in each column's regression, controlling for `others`."""
    values = columns.fillna(columns.mean()).fillna(0).to_numpy()
    residuals, rank = _residuals(np.c_[term, values], others)
    lengths, spare = np.linalg.norm(residuals, axis=0), len(values) - rank - 1
    if spare < SPARE_ROWS or lengths[0] < 1e-6:
        return pd.Series(0.0, columns.columns)
    correlation = residuals[:, 0] @ residuals[:, 1:] / np.maximum(lengths[0] * lengths[1:], 1e-12)
    statistics = correlation * np.sqrt(spare / np.maximum(1 - correlation**2, 1e-12))
    return pd.Series(statistics, columns.columns)

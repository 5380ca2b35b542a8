"""Fit one proxy model per group, and combine the proxies into the mixed model f_λ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from mixmix.mixture import Mixture, Scores
from mixmix.tabular.densities import GaussianKernels, GroupClassifier
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.weighted_fit import Fitter, Model, row_losses

Density = GroupClassifier | GaussianKernels


@dataclass(frozen=True)
class Proxies:
    """One fitted model per group, with an estimate of each group's input density."""

    models: list[Model]
    density: Density

    @classmethod
    def fit(cls, fitter: Fitter, rows: EncodedRows, density: Density) -> Proxies:
        members = (rows[rows.groups == group] for group in range(len(rows.names)))
        return cls([fitter.fit(own.X, own.y, own.sample_weight) for own in members], density)


@dataclass(frozen=True)
class ProxyEnsemble:
    """Mix the per-group models f_k as f_λ(x) = Σ λ_k p_k(x) f_k(x) / Σ λ_k p_k(x).

    λ_k is group k's weight, and p_k its input density.
    """

    proxies: Proxies
    mixture: Mixture

    def predict(self, X: NDArray) -> NDArray:
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.mixture.weights)
        posteriors = softmax(self.proxies.density.log_density(X) + log_weights, axis=1)
        parts = zip(posteriors.T, self.proxies.models, strict=True)
        return np.transpose(sum(posterior * model.predict(X).T for posterior, model in parts))


def score_proxies(parts: list[tuple[Proxies, EncodedRows]]) -> Scores:
    """Score each set of proxies on the rows paired with it, and concatenate the results."""
    values, log_density = [], []
    for proxies, rows in parts:
        outputs = (model.predict(rows.X) for model in proxies.models)
        # Predictions for regression, log-likelihoods for classification.
        columns = [out if out.ndim == 1 else -row_losses(out, rows.y) for out in outputs]
        values.append(np.column_stack(columns))
        log_density.append(proxies.density.log_density(rows.X))
    is_regression = proxies.models[0].fitter.n_classes is None
    weights = [rows.sample_weight for _, rows in parts if rows.sample_weight is not None]
    return Scores(
        np.concatenate(values),
        np.concatenate([rows.groups for _, rows in parts]),
        names=rows.names,
        targets=np.concatenate([rows.y for _, rows in parts]) if is_regression else None,
        log_density=np.concatenate(log_density),
        row_weights=np.concatenate(weights) if weights else None,
    )

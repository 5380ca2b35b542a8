"""Implement the `Learner` interface for tables, giving stage rules losses and proxy scores."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture import Mixture, Scores, StageRule, Vector
from mixmix.mixture.stages import next_mixture
from mixmix.tabular.densities import KDE_ROWS, GaussianKernels, GroupClassifier
from mixmix.tabular.features import Feature
from mixmix.tabular.group_models import Proxies, score_proxies
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.weighted_fit import Fitter, row_losses


class TableLearner:
    """Compute group losses and proxy scores by cross-validation, fitting models only on demand."""

    has_proxies = True

    def __init__(
        self,
        rows: EncodedRows,
        features: list[Feature],
        fitter: Fitter,
        folds: int,
        rng: np.random.Generator,
    ) -> None:
        self.rows, self.features, self.fitter = rows, features, fitter
        self.history = [Mixture.balanced(rows.names)]
        fold, folds = rows.folds(folds, rng)
        self._held_out = [fold == number for number in range(folds)]
        self._rng = rng

    @property
    def mixture(self) -> Mixture:
        return self.history[-1]

    def scores(self) -> Scores:
        return self._scores

    def group_losses(self) -> Vector:
        return self.rows.group_means(row_losses(self.cross_validate(self.mixture), self.rows.y))

    def run(self, rule: StageRule, stages: int) -> Mixture:
        for _ in range(stages):
            self.history.append(next_mixture(rule, self))
        return self.mixture

    def cross_validate(self, mixture: Mixture) -> NDArray:
        """Return out-of-fold predictions for every row, from models trained on this mixture."""
        X, y, classes = self.rows.X, self.rows.y, self.fitter.n_classes
        weights = self.rows.weights_for(mixture)
        predictions = np.empty((len(y),) if classes is None else (len(y), classes))
        for held in self._held_out:
            model = self.fitter.fit(X[~held], y[~held], weights[~held])
            predictions[held] = model.predict(X[held])
        return predictions

    @cached_property
    def proxies(self) -> Proxies:
        """Per-group proxy models, trained on all rows."""
        return self._fit_proxies(self.rows)

    def _fit_proxies(self, rows: EncodedRows) -> Proxies:
        n_jobs = getattr(self.fitter.estimator, "n_jobs", None)
        density = GroupClassifier(rows, self.features, n_jobs, self._rng)
        return Proxies.fit(self.fitter, rows, density)

    @cached_property
    def _scores(self) -> Scores:
        # Every proxy scores every group, so more groups get fewer rows each.
        per_group = max(500, 1_000_000 // len(self.rows.names) ** 2)
        parts = []
        for held in self._held_out:
            unseen = self.rows[held]
            sample = unseen[unseen.sample(per_group, self._rng)]
            parts.append((self._fit_proxies(self.rows[~held]), sample))
        return score_proxies(parts)


class PaperLearner(TableLearner):
    """Score proxies as the paper does: on their own training rows, with kernel densities."""

    @cached_property
    def proxies(self) -> Proxies:
        return Proxies.fit(self.fitter, self.rows, GaussianKernels(self._sample, self.features))

    @cached_property
    def _sample(self) -> EncodedRows:
        return self.rows[self.rows.sample(KDE_ROWS, self._rng)]

    @cached_property
    def _scores(self) -> Scores:
        return score_proxies([(self.proxies, self._sample)])

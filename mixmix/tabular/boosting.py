"""Run the default fit: train an XGBoost booster per fold, stop early, and average them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from mixmix.mixture import Bounds, Mixture, StageController, StageRule
from mixmix.tabular.boosting_plan import BoostingPlan
from mixmix.tabular.features import Feature
from mixmix.tabular.folds import FoldBoosters, Folds
from mixmix.tabular.learner import TableLearner
from mixmix.tabular.merging import merge
from mixmix.tabular.rounds import Grown, RoundLearner
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.rules import FixedWeights, NoiseScaledAscent, rule_for_rounds
from mixmix.tabular.selection import Selection, compare_candidates, within_bounds
from mixmix.tabular.stopping import TOLERANCE, Stopping
from mixmix.tabular.weighted_fit import MIN_PROBABILITY, Fitter, Model, xgboost, xgboost_errors

WeightedFits = list[tuple[Grown, float]]
"""A blend: pairs of a fit and its share of the final model's margin (raw score)."""

ONCE = 10**9
"""Stage length that no fit reaches, so the rule is called only before the first round."""
CAUTION = 0.5
"""Standard errors subtracted from each gain. Below 1, since partial blends lower the risk."""


class Boosting:
    """Trains models on one table with different group weights, using the same folds and seeds.

    Args:
        params: XGBoost parameters set by the user.
        folds: number of folds set by the user, if any.
        bounds: floors and caps. They also apply to the natural and balanced weights.
    """

    def __init__(
        self,
        rows: EncodedRows,
        features: list[Feature],
        n_classes: int | None,
        params: Mapping[str, Any],
        folds: int | None,
        rng: np.random.Generator,
        bounds: Bounds | None = None,
    ) -> None:
        self._rows, self._features, self._n_classes, self._rng = rows, features, n_classes, rng
        self._bounds = bounds or Bounds(rows.names)
        self._natural_weights = within_bounds(rows.natural(), self._bounds)
        self._plan = plan = BoostingPlan.of(len(rows.y), params, folds)
        fold, count = rows.folds(plan.folds, rng)
        estimator = self._estimator(plan.shapes[0])
        with xgboost_errors():
            self.folds = Folds(rows, n_classes, fold, min(plan.boosters, count), estimator)

    @property
    def natural(self) -> Grown:
        return self._pilot[1]

    @cached_property
    def balanced(self) -> Grown:
        mixture = within_bounds(Mixture.balanced(self._rows.names), self._bounds)
        if np.allclose(mixture.weights, self._natural_weights.weights):
            return self.natural
        return self._grow_on(mixture, self._shape)

    def adapt(self, callback: StageRule | None) -> Grown:
        """Train while the callback sets the weights, at the start and after each stage."""
        rule, is_constant = rule_for_rounds(callback)
        stage_length = getattr(callback, "every", None) or self._plan.stage_length
        every = ONCE if is_constant else stage_length
        start = Mixture.balanced(self._rows.names)
        if isinstance(rule, NoiseScaledAscent):
            start = self._natural_weights
        controller = StageController(rule, every)
        controller.start(start)
        return self._grow(controller, self._shape)

    def select(self, proposed: Grown) -> tuple[Selection, dict[str, WeightedFits]]:
        """Compare the proposed fit, the baselines, and their blends in steps of 25%.

        Return the comparison, and each candidate's blend by name.
        """
        fits = {"natural": self.natural}
        if self._plan.tries_balanced:
            fits["balanced"] = self.balanced
        fits["proposed"] = proposed
        blends: dict[str, WeightedFits] = {name: [(fit, 1.0)] for name, fit in fits.items()}
        if fits.get("balanced") is self.natural:
            del fits["balanced"]
        for quarters in product(range(3, -1, -1), repeat=len(fits)):
            if sum(quarters) == 4:
                shares = {name: q / 4 for name, q in zip(fits, quarters, strict=True) if q}
                label = ", ".join(f"{share:.0%} {name}" for name, share in shares.items())
                blends[label] = [(fits[name], share) for name, share in shares.items()]
        mixtures = {name: blend_mixture(blend) for name, blend in blends.items()}
        predictions = map(blend_predictions, blends.values())
        selection = compare_candidates(mixtures, predictions, self.folds.held_out, self._rng)
        return replace(selection, caution=CAUTION, negligible=TOLERANCE), blends

    def model(self, blend: WeightedFits) -> Model:
        """Merge all the blend's fold boosters into one XGBoost model of their weighted mean."""
        boosters = [booster for fit, _ in blend for booster in fit.boosters]
        shares = [share / len(fit.boosters) for fit, share in blend for _ in fit.boosters]
        rounds = max(fit.rounds for fit, _ in blend)
        trees = self._estimator(self._shape | {"n_estimators": rounds})
        trees.load_model(merge(boosters, shares))
        seen = None if self._n_classes is None else np.arange(self._n_classes)
        return Model(self._fitter(rounds), trees, seen, len(self._rows.y))

    def proxy_fitter(self) -> Fitter:
        """Return a `Fitter` with the tree settings and rounds that minimise mean held-out loss."""
        if self._plan.rounds:
            return self._fitter(self._plan.rounds)
        fit = self._grow_on(self._rows.natural(), self._shape, waits_for_mean=True)
        return self._fitter(fit.mean_loss.rounds)

    @cached_property
    def _pilot(self) -> tuple[dict[str, Any], Grown]:
        """Train with each candidate's tree settings, and return the best (settings, boosting run).

        Every run uses the natural weights. The best one has the lowest mean held-out loss.
        """
        natural, shapes = self._natural_weights, self._plan.shapes
        waits_for_mean = len(shapes) > 1
        fits = ((shape, self._grow_on(natural, shape, waits_for_mean)) for shape in shapes)
        return min(fits, key=lambda pair: pair[1].mean_loss.value)

    @property
    def _shape(self) -> dict[str, Any]:
        return self._plan.shapes[0] if len(self._plan.shapes) == 1 else self._pilot[0]

    def _grow_on(
        self, mixture: Mixture, shape: dict[str, Any], waits_for_mean: bool = False
    ) -> Grown:
        controller = StageController(FixedWeights(mixture), ONCE)
        controller.start(mixture)
        return self._grow(controller, shape, waits_for_mean)

    def _grow(
        self, controller: StageController, shape: dict[str, Any], waits_for_mean: bool = False
    ) -> Grown:
        plan = self._plan
        learner = RoundLearner(self.folds, controller, lambda: self._proxy_learner.scores())
        boosters = FoldBoosters(self.folds, self._estimator(shape))
        stopping = Stopping(plan.rounds, plan.max_rounds, waits_for_mean)
        with xgboost_errors():
            return learner.grow(boosters, plan.rounds or plan.stage_length, stopping)

    @cached_property
    def _proxy_learner(self) -> TableLearner:
        # A separate generator, so that fitting proxies does not change the rest of the fit.
        rng = self._rng.spawn(1)[0]
        return TableLearner(self._rows, self._features, self.proxy_fitter(), 2, rng)

    def _fitter(self, rounds: int) -> Fitter:
        return Fitter(self._estimator(self._shape | {"n_estimators": rounds}), self._n_classes)

    def _estimator(self, params: Mapping[str, Any]) -> Any:
        return xgboost(self._features, self._n_classes is not None, params)


def blend_predictions(blend: WeightedFits) -> NDArray:
    """Return a blend's predictions for the held-out rows.

    Blends average margins, so class probabilities are combined by a weighted geometric mean.
    """
    first = blend[0][0].predictions
    if len(blend) == 1:
        return first
    if first.ndim == 1:
        return np.sum([share * fit.predictions for fit, share in blend], axis=0)
    logs = (share * np.log(np.maximum(fit.predictions, MIN_PROBABILITY)) for fit, share in blend)
    return softmax(sum(logs), axis=1)


def blend_mixture(blend: WeightedFits) -> Mixture:
    """Average the group weights of a blend's fits, weighted by their shares."""
    weights = sum(share * fit.mixture.weights for fit, share in blend)
    return Mixture(weights, blend[0][0].mixture.names)

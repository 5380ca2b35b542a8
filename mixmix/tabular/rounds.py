"""Treat boosting rounds as stages, so that a rule can update the weights during training."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from xgboost import Booster

from mixmix.mixture import Mixture, Scores, StageController, Vector
from mixmix.mixture.ascent import settled
from mixmix.tabular.folds import FoldBoosters, Folds
from mixmix.tabular.stopping import HeldOutLosses, Lowest, Stopping
from mixmix.tabular.weighted_fit import constant_prediction, row_losses


@dataclass(frozen=True)
class Grown:
    """Result of one boosting run: a booster per fold, held-out predictions and weight history."""

    boosters: list[Booster]
    predictions: NDArray
    """Predictions for the held-out rows, each from the booster that did not train on it."""
    history: list[Mixture]
    mean_loss: Lowest
    """Lowest mean held-out loss reached during training, and the round that reached it."""

    @property
    def rounds(self) -> int:
        return self.boosters[0].num_boosted_rounds()

    @property
    def mixture(self) -> Mixture:
        """Group weights averaged over the later stages, since later trees correct earlier ones."""
        return settled(self.history)


class RoundLearner:
    """Expose a boosting run as a `Learner`. Before the first round, the model is a constant."""

    has_proxies = True

    def __init__(
        self, folds: Folds, controller: StageController, scores: Callable[[], Scores]
    ) -> None:
        self.history, self.scores = controller.history, scores
        self.rows = folds.rows
        self._folds, self._controller = folds, controller
        weights = self.rows.weights_for(self.mixture)
        constant = constant_prediction(self.rows.y, folds.n_classes, weights)
        self._measure(np.broadcast_to(constant, (len(folds.held_out.y), *constant.shape)))

    @property
    def mixture(self) -> Mixture:
        return self.history[-1]

    def group_losses(self) -> Vector:
        return self.losses.means.copy()

    def grow(self, boosters: FoldBoosters, step: int, stopping: Stopping) -> Grown:
        """Boost until `stopping` says to stop, measuring at least every `step` rounds."""
        every, rounds = self._controller.every, stopping.fixed_rounds
        while not stopping.should_stop(boosters.rounds):
            if self._controller.is_stage_end(boosters.rounds):
                self._controller.end_stage(self)
            count = min(step, every - boosters.rounds % every)
            count = min(count, rounds - boosters.rounds) if rounds else count
            predictions = boosters.advance(count, self.mixture)
            self._measure(predictions)
            stopping.record(boosters.rounds, self.losses)
            if stopping.should_keep(boosters.rounds):
                kept, kept_predictions, stages = boosters.rounds, predictions, len(self.history)
        cut = [booster[:kept] for booster in boosters.boosters]
        return Grown(cut, kept_predictions, self.history[:stages], stopping.mean)

    def _measure(self, predictions: NDArray) -> None:
        rows = self._folds.held_out
        self.losses = HeldOutLosses.of(*rows.cluster_means(row_losses(predictions, rows.y)))

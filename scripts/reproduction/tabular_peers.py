"""Baselines without mixmix: early-stopped XGBoost, and a minimax loop around it."""

from __future__ import annotations

import numpy as np
import xgboost as xgb
from numpy.typing import NDArray
from scipy.special import softmax

from mixmix.tabular.dataset import Dataset
from mixmix.tabular.features import describe, encode
from mixmix.tabular.rows import MIN_GROUP_ROWS, hold_out
from mixmix.tabular.weighted_fit import row_losses

DEPTHS = (3, 6)
MINIMAX_ROUNDS = 10
MINIMAX_STEP = 1.0
"""The step size of the log-weights. Each group's loss is first divided by the mixture's loss."""


class Peers:
    """The two baselines. Both use 20% of the training rows to stop early and choose the depth."""

    def __init__(self, train: Dataset, test: Dataset, seed: int) -> None:
        features = describe(train.X)
        kinds = ["c" if feature.categories else "q" for feature in features]
        self._train, self._seed = train, seed
        rng = np.random.default_rng(seed)
        self._held = held = hold_out(train.groups, train.y, 0.2, rng, train.clusters)
        self._fitted, self._validation, self._test = (
            xgb.DMatrix(encode(features, p.X), p.y, feature_types=kinds, enable_categorical=True)
            for p in (train[~held], train[held], test)
        )
        fits = {depth: self._fit(np.ones(len(held)), depth) for depth in DEPTHS}
        self._depth = min(fits, key=lambda depth: self._validation_losses(fits[depth]).mean())
        self._plain = fits[self._depth]

    def early_stopped(self) -> NDArray:
        """Predict the test rows with the model trained on natural weights."""
        return self._predict([self._plain], self._test)

    def minimax(self) -> NDArray:
        """Run multiplicative weights from a balanced start, and predict with the mean model."""
        groups = self._train.groups
        sizes = np.bincount(groups)
        weighted = np.flatnonzero(sizes >= MIN_GROUP_ROWS)
        log_weights, models = np.zeros(len(weighted)), []
        for _ in range(MINIMAX_ROUNDS):
            shares, per_row = softmax(log_weights), np.ones(len(sizes))
            per_row[weighted] = shares * sizes[weighted].sum() / sizes[weighted]
            models.append(self._fit(per_row[groups], self._depth))
            losses = self._validation_losses(models[-1])
            means = np.array([losses[groups[self._held] == group].mean() for group in weighted])
            log_weights += MINIMAX_STEP * means / (shares @ means)
        return self._predict(models, self._test)

    def _fit(self, weights: NDArray, depth: int) -> xgb.Booster:
        classes = len(self._train.classes or ())
        params = {"learning_rate": 0.1, "max_depth": depth, "seed": self._seed}
        task: dict[str, object] = {
            "objective": "binary:logistic" if classes else "reg:squarederror"
        }
        if classes > 2:
            task = {"objective": "multi:softprob", "num_class": classes}
        self._fitted.set_weight(weights[~self._held])
        self._validation.set_weight(weights[self._held])
        return xgb.train(
            params | task,
            self._fitted,
            3000,
            evals=[(self._validation, "validation")],
            callbacks=[xgb.callback.EarlyStopping(rounds=20, save_best=True)],
            verbose_eval=False,
        )

    def _validation_losses(self, model: xgb.Booster) -> NDArray:
        return row_losses(self._predict([model], self._validation), self._train.y[self._held])

    def _predict(self, models: list[xgb.Booster], rows: xgb.DMatrix) -> NDArray:
        margins = [model.predict(rows, output_margin=True) for model in models]
        margin = np.array(margins, np.float64).mean(axis=0)
        if self._train.classes is None:
            return margin
        return softmax(margin if margin.ndim == 2 else np.outer(margin, [0, 1]), axis=1)

"""The paper's four toy problems. In each, x is uniform on [0, 1] in every group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixmix.mixture import Scores, Vector


@dataclass(frozen=True)
class Toy:
    curves: tuple[Callable[[Vector], Vector], ...]
    """Per group, P(y = 1 | x) for a classification, or y itself for a regression."""
    is_regression: bool

    def predictions(self, x: Vector) -> Vector:
        return np.stack([curve(x) for curve in self.curves], axis=1)

    def scores(self, per_group: int, rng: np.random.Generator) -> Scores:
        """Sample each group, and score the samples with the true models."""
        groups = np.repeat(np.arange(len(self.curves)), per_group)
        predictions = self.predictions(rng.random(len(groups)))
        truth = predictions[np.arange(len(groups)), groups]
        if self.is_regression:
            return Scores(predictions, groups, targets=truth)
        is_one = rng.random(len(groups)) < truth
        return Scores(np.log(np.where(is_one[:, None], predictions, 1 - predictions)), groups)


def _wave(height: float, shift: float = 0.0) -> Callable[[Vector], Vector]:
    return lambda x: height * np.cos(np.pi * (x - shift)) + 0.5


def _constant(value: float) -> Callable[[Vector], Vector]:
    return lambda x: np.full_like(x, value)


TOYS = {
    "mirrored classes": Toy((_wave(0.5), _wave(-0.5)), is_regression=False),
    "shifted classes": Toy((_wave(0.5), _wave(-0.5, shift=0.2)), is_regression=False),
    "regression, third curve inside": Toy((_wave(0.2), _constant(0.1), _constant(0.15)), True),
    "regression, third curve outside": Toy((_wave(0.2), _constant(0.1), _constant(0.8)), True),
}

"""A Lightning fit as a `Learner`: the evidence that a stage rule may ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from lightning import LightningModule, Trainer

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Shuffle
from mixmix.mixture import Mixture, Scores, Vector
from mixmix.mixture.saturation import Mask
from mixmix.training.module import attached_data
from mixmix.training.scoring import score

TRAINING_EXAMPLES = 256
"""The most that are scored per group and stage to see whether it is being memorised."""
MIN_FRESH_EXAMPLES = 8
"""A group that gave fewer to a stage is scored on held-out data instead."""


@dataclass(frozen=True)
class LightningLearner:
    trainer: Trainer
    module: LightningModule
    history: Sequence[Mixture]
    examples: int | None
    """How many held-out examples per group to score, or None for all."""
    has_proxies: bool
    scores: Callable[[], Scores]
    stage_sums: np.ndarray | None = None
    """(3, K) the stage's summed training losses, tokens and examples, if they are to be used."""

    @property
    def mixture(self) -> Mixture:
        return self.history[-1]

    @property
    def sizes(self) -> Vector:
        return np.array(self._data.train.sizes, float)

    @property
    def held_out_sizes(self) -> Vector:
        return self.sizes if self._is_fresh else np.array(self._data.validation.sizes, float)

    @property
    def passes(self) -> Vector:
        return self._data.stream.counts / self.sizes

    @property
    def progress(self) -> float:
        """A fit with no set end is taken to be halfway."""
        batches = batches_in(self.trainer)
        return min(self._data.stream.position / batches, 1) if 0 < batches < np.inf else 0.5

    def group_losses(self) -> Vector:
        losses, to_score = np.zeros(len(self.sizes)), np.ones(len(self.sizes), bool)
        if self.stage_sums is not None and self._is_fresh:
            totals, tokens, examples = self.stage_sums
            losses, to_score = totals / tokens.clip(1), examples < MIN_FRESH_EXAMPLES
        if to_score.any():
            losses[to_score] = self._score(self._data.validation, to_score, self.examples)
        return losses * self._data.loss_scale

    def training_losses(self, groups: Mask) -> Vector:
        count = min(self.examples or TRAINING_EXAMPLES, TRAINING_EXAMPLES)
        return self._score(self._data.train, groups, count) * self._data.loss_scale[groups]

    @property
    def _data(self) -> MixMaxDataModule:
        return attached_data(self.trainer)

    @property
    def _is_fresh(self) -> bool:
        """Training examples are as good as held-out ones, so long as the model sees each once."""
        return self.stage_sums is not None and bool((self.passes / self.progress <= 1).all())

    def _score(self, data: GroupedData, groups: Mask, count: int | None) -> Vector:
        """The chosen groups' losses on `count` examples each, different ones at each stage."""
        start, rows = (len(self.history) - 1) * (count or 0), {}
        for group in np.flatnonzero(groups):
            size, shuffle = data.sizes[group], Shuffle(data.sizes[group], self._data.seed)
            rows[data.names[group]] = shuffle.rows(start, count) if count and size > count else None
        with self.trainer.precision_plugin.val_step_context():
            ranks = Ranks.of(self.trainer)
            return score(
                self.module, data.select(rows), self._data.batch_size, ranks
            ).group_losses()


def batches_in(trainer: Trainer) -> float:
    return trainer.estimated_stepping_batches * trainer.accumulate_grad_batches

"""Measure a model's per-group losses during training, for a stage rule to read.

`StreamLearner` implements the `Learner` protocol for a fit on a sampled stream of examples.
`RunningFit` is the snapshot of a trainer's state from which the stage driver builds one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices, Shuffle
from mixmix.errors import InputError
from mixmix.mixture import Mixture, Scores, Vector
from mixmix.mixture.saturation import Mask, is_repeating

TRAINING_EXAMPLES = 256
"""Maximum training examples evaluated per group and stage to detect memorisation."""
MIN_FRESH_EXAMPLES = 8
"""Minimum examples of a group in a stage for its training loss to replace its held-out loss."""
SCORED_SHARE = 0.1
"""Held-out examples evaluated per training example.

This adds 3% to the run time, since evaluating an example costs a third of training on it.
"""
MIN_SCORED = 4
"""Minimum held-out examples evaluated per repeated group and stage."""


@dataclass(frozen=True)
class StreamLearner:
    """Gives a stage rule the losses, passes and progress of a fit on a sampled stream."""

    data: Mixer
    history: Sequence[Mixture]
    progress: float
    drawn: Indices
    """(K,) number of examples that this fit has drawn from each group."""
    summed_losses: Callable[[GroupedData], np.ndarray]
    """Function from G groups to the model's (2, G) summed losses and token counts on them."""
    examples: int | None
    """Held-out examples to evaluate per group, or None for all."""
    rotates: bool = True
    """True if each stage evaluates a different sample."""
    proxy_scores: Callable[[], Scores] | None = None
    stage_sums: np.ndarray | None = None
    """(3, K) summed training loss, token count and example count of the stage. None if unused."""
    to_held_out: Vector | float = 0.0
    """Offset added to the stage's mean batch losses to estimate the held-out losses."""
    to_training: Vector | float = 0.0
    """Offset added to the stage's mean batch losses to estimate the current training-set losses."""

    @property
    def mixture(self) -> Mixture:
        return self.history[-1]

    @property
    def has_proxies(self) -> bool:
        return self.proxy_scores is not None

    @property
    def sizes(self) -> Vector:
        return self.data.stream.example_sizes * self.data.train.sizes

    @property
    def held_out_sizes(self) -> Vector:
        """(K,) number of unseen examples behind each group's loss estimate."""
        # The training batches of a group that does not repeat are unseen data too.
        is_fresh = (self.stage_sums is not None) & ~is_repeating(self.passes, self.progress)
        sizes = np.where(is_fresh, self.data.train.sizes, self.data.validation.sizes)
        limit = self.examples if self.examples and not self.rotates else np.inf
        return np.minimum(sizes, limit, dtype=float)

    @property
    def passes(self) -> Vector:
        return self.drawn / np.array(self.data.train.sizes, float)

    def scores(self) -> Scores:
        if self.proxy_scores is None:
            raise InputError(
                "The rule that sets the weights needs proxy scores, but there are no proxies. Pass "
                "`proxies=`."
            )
        return self.proxy_scores()

    def group_losses(self) -> Vector:
        losses, has_batch_loss = self._batch_losses()
        losses += self.to_held_out
        if (to_score := ~has_batch_loss).any():
            losses[to_score] = self._score(self.data.validation, to_score, self.examples)
        return losses * self.data.loss_scale

    def training_losses(self, groups: Mask) -> Vector:
        losses, has_batch_loss = self._batch_losses()
        losses += self.to_training
        if (to_score := groups & ~has_batch_loss).any():
            count = min(self.examples or TRAINING_EXAMPLES, TRAINING_EXAMPLES)
            losses[to_score] = self._score(self.data.train.sampled(), to_score, count)
        return (losses * self.data.loss_scale)[groups]

    def with_gap_correction(
        self, share: float, earlier: np.ndarray
    ) -> tuple[StreamLearner, np.ndarray]:
        """Correct the training loss of repeated groups by their gap to the held-out loss.

        The gap is measured on a small held-out sample, divided among the repeated groups. It grows
        in proportion to the passes, so its slope is fitted by least squares over the latest stages
        that have together evaluated `examples` examples.

        Args:
            share: held-out examples to evaluate per training example of the stage.
            earlier: (3, K) state from the previous stage: the slope's numerator and denominator,
                and that stage's batch losses.

        Returns:
            The corrected learner, and the state for the next stage.
        """
        assert self.stage_sums is not None
        losses, has_batch_loss = self._batch_losses()
        sums, gaps = earlier[:2].copy(), np.zeros(len(losses))
        groups = is_repeating(self.passes, self.progress) & has_batch_loss
        if groups.any():
            validation, passes = self.data.validation, self.passes[groups]
            wanted = np.minimum(validation.sizes, self.examples or TRAINING_EXAMPLES)[groups]
            affordable = max(share * self.stage_sums[2].sum() / groups.sum(), MIN_SCORED)
            count = int(min(affordable, wanted.max()))
            held_out = replace(self, rotates=True)._score(validation, groups, count)
            measured_gaps = held_out - losses[groups]
            sums[:, groups] *= np.maximum(1 - count / wanted, 0)
            sums[:, groups] += count * passes * np.stack([measured_gaps, passes])
            # Clip at 0: while a model learns quickly, a stage's mean loss exceeds its final one.
            gaps[groups] = np.maximum(passes * np.divide(*sums[:, groups]), 0)
        # Batch losses overstate the current training loss: they were measured one pass earlier
        # for those examples, and on average half a stage ago.
        gap_per_pass = np.where(self.passes > 1, gaps / np.maximum(self.passes - 1, 1), 0)
        recent_fall = np.clip((earlier[2] - losses) / 2, 0, gaps)
        corrected = replace(self, to_held_out=gaps, to_training=-gap_per_pass - recent_fall)
        return corrected, np.vstack([sums, losses])

    def _batch_losses(self) -> tuple[Vector, Mask]:
        """Return the stage's mean training loss per group, and a mask of the usable means.

        A mean is usable if the stage drew at least `MIN_FRESH_EXAMPLES` of the group.
        """
        sums = np.zeros((3, len(self.sizes))) if self.stage_sums is None else self.stage_sums
        totals, tokens, examples = sums
        return totals / tokens.clip(1), (examples >= MIN_FRESH_EXAMPLES) & (tokens > 0)

    def _score(self, data: GroupedData, groups: Mask, count: int | None) -> Vector:
        """Return the mean loss of each selected group on a sample of `count` examples.

        A sample whose tokens are all masked is enlarged. None evaluates every example.
        """
        start = (len(self.history) - 1) * count if count and self.rotates else 0
        rows = {}
        for group in np.flatnonzero(groups):
            size, shuffle = data.sizes[group], Shuffle(data.sizes[group], self.data.seed)
            rows[data.names[group]] = shuffle.rows(start, count) if count and size > count else None
        totals, tokens = self.summed_losses(data.select(rows))
        losses, is_masked = totals / np.maximum(tokens, 1), groups.copy()
        is_masked[groups] = tokens == 0
        if all_masked := [n for n in compress(data.names, is_masked) if rows[n] is None]:
            raise InputError(
                f"Every token of group {all_masked[0]!r} is masked, so its loss cannot be "
                "measured. Check its labels, and that truncation has not cut off its answers."
            )
        if count and is_masked.any():
            losses[tokens == 0] = self._score(data, is_masked, 8 * count)
        return losses


class RunningFit(NamedTuple):
    """Snapshot of a fit in progress, which each kind of trainer passes to the stage driver."""

    data: Mixer
    done: int
    """Steps completed, in the trainer's own unit: batches or optimiser steps."""
    length: float
    """Total steps of the fit, in the unit of `done`, or infinity if unknown."""
    ranks: Ranks
    device: torch.device
    precision: Callable[[], AbstractContextManager[Any]]
    """Factory of the precision context, such as autocast, in which to evaluate models."""
    summed_losses: Callable[[GroupedData], np.ndarray]
    """Function from G groups to the model's (2, G) summed losses and token counts on them."""
    model: torch.nn.Module
    batches_per_step: int = 1
    """Gradient accumulation steps."""

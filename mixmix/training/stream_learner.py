"""A fit on a stream of groups as a `Learner`: the evidence that a stage rule may ask for."""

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
from mixmix.mixture.saturation import Mask, repeating


class RunningFit(NamedTuple):
    """A fit as its adapter sees it at this moment."""

    data: Mixer
    done: int
    """The trainer's own steps so far."""
    length: float
    """Those of the whole fit, or infinity."""
    ranks: Ranks
    device: torch.device
    precision: Callable[[], AbstractContextManager[Any]]
    """What models are scored within."""
    summed_losses: Callable[[GroupedData], np.ndarray]
    """(2, G) the model's summed loss on each of some groups, and the tokens that count in it."""
    model: torch.nn.Module
    batches_per_step: int = 1
    """Of the optimiser."""


TRAINING_EXAMPLES = 256
"""The most that are scored per group and stage to see whether it is being memorised."""
MIN_FRESH_EXAMPLES = 8
"""A group that gave fewer to a stage is scored on held-out data instead."""
SCORED_SHARE = 0.1
"""Held-out examples for each one trained on. That costs 3%: scoring is a third of a step."""
LEAST_SCORED = 4


@dataclass(frozen=True)
class StreamLearner:
    data: Mixer
    history: Sequence[Mixture]
    progress: float
    drawn: Indices
    """(K,) the examples that this fit has drawn."""
    summed_losses: Callable[[GroupedData], np.ndarray]
    """(2, G) the model's summed loss on each of some groups, and the tokens that count in it."""
    examples: int | None
    """How many held-out examples per group to score, or None for all."""
    rotates: bool = True
    """Whether each stage scores different examples."""
    proxy_scores: Callable[[], Scores] | None = None
    stage_sums: np.ndarray | None = None
    """(3, K) the stage's summed training losses, tokens and examples, if they are to be used."""
    to_held_out: Vector | float = 0.0
    """What turns those means into held-out losses."""
    to_training: Vector | float = 0.0
    """What turns them into the losses that training examples would have now."""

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
        is_fresh = (self.stage_sums is not None) & ~repeating(self.passes, self.progress)
        sizes = np.where(is_fresh, self.data.train.sizes, self.data.validation.sizes)
        return np.minimum(sizes, np.inf if self.rotates else self.examples or np.inf, dtype=float)

    @property
    def passes(self) -> Vector:
        return self.drawn / np.array(self.data.train.sizes, float)

    def scores(self) -> Scores:
        if self.proxy_scores is None:
            raise InputError("Evidence from proxies needs `proxies=`.")
        return self.proxy_scores()

    def group_losses(self) -> Vector:
        losses, is_read = self._batch_losses()
        losses += self.to_held_out
        if not is_read.all():
            losses[~is_read] = self._score(self.data.validation, ~is_read, self.examples)
        return losses * self.data.loss_scale

    def training_losses(self, groups: Mask) -> Vector:
        losses, is_read = self._batch_losses()
        losses += self.to_training
        if (to_score := groups & ~is_read).any():
            count = min(self.examples or TRAINING_EXAMPLES, TRAINING_EXAMPLES)
            losses[to_score] = self._score(self.data.train.sampled(), to_score, count)
        return (losses * self.data.loss_scale)[groups]

    def corrected(self, share: float, earlier: np.ndarray) -> tuple[StreamLearner, np.ndarray]:
        """The same, with the gap to held-out data of each group that its batches flatter.

        The groups that repeat share a few examples. A gap grows in proportion to the passes, so its
        slope is fitted to the latest stages that have together scored `examples`.

        Args:
            share: the examples to score, as a share of the stage's.
            earlier: (3, K) that fit's two sums, and the last stage's losses. Their next values are
                returned too.
        """
        assert self.stage_sums is not None
        (losses, is_read), sums = self._batch_losses(), earlier[:2].copy()
        groups, gaps = repeating(self.passes, self.progress) & is_read, np.zeros(len(losses))
        if groups.any():
            validation, passes = self.data.validation, self.passes[groups]
            wanted = np.minimum(validation.sizes, self.examples or TRAINING_EXAMPLES)[groups]
            affordable = max(share * self.stage_sums[2].sum() / groups.sum(), LEAST_SCORED)
            count = int(min(affordable, wanted.max()))
            found = replace(self, rotates=True)._score(validation, groups, count) - losses[groups]
            sums[:, groups] *= np.maximum(1 - count / wanted, 0)
            sums[:, groups] += count * passes * np.stack([found, passes])
            # While a model learns quickly, a stage's mean loss is above that at its end.
            gaps[groups] = np.maximum(passes * np.divide(*sums[:, groups]), 0)
        # A batch's examples have been seen one time fewer than the rest, and half a stage ago.
        one_more = np.where(self.passes > 1, gaps / np.maximum(self.passes - 1, 1), 0)
        since = np.clip((earlier[2] - losses) / 2, 0, gaps)
        corrected = replace(self, to_held_out=gaps, to_training=-one_more - since)
        return corrected, np.vstack([sums, losses])

    def _batch_losses(self) -> tuple[Vector, Mask]:
        """The stage's mean training losses, and the groups that gave enough examples for one."""
        totals, tokens, examples = (
            np.zeros((3, len(self.sizes))) if self.stage_sums is None else self.stage_sums
        )
        return totals / tokens.clip(1), (examples >= MIN_FRESH_EXAMPLES) & (tokens > 0)

    def _score(self, data: GroupedData, groups: Mask, count: int | None) -> Vector:
        """The chosen groups' losses on `count` examples each, or on more if all are masked."""
        start, rows = (len(self.history) - 1) * (count or 0) * self.rotates, {}
        for group in np.flatnonzero(groups):
            size, shuffle = data.sizes[group], Shuffle(data.sizes[group], self.data.seed)
            rows[data.names[group]] = shuffle.rows(start, count) if count and size > count else None
        totals, tokens = self.summed_losses(data.select(rows))
        losses, is_masked = totals / np.maximum(tokens, 1), groups.copy()
        is_masked[groups] = tokens == 0
        if all_masked := [n for n in compress(data.names, is_masked) if rows[n] is None]:
            raise InputError(
                f"Every token of group {all_masked[0]!r} is masked, so it has no loss to judge it "
                "by. Check its labels, and that truncation has not cut off its answers."
            )
        if count and is_masked.any():
            losses[tokens == 0] = self._score(data, is_masked, 8 * count)
        return losses

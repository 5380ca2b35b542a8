"""A fit on a stream of groups as a `Learner`: the evidence that a stage rule may ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.shuffle import Indices, Shuffle
from mixmix.errors import InputError
from mixmix.mixture import Mixture, Scores, Vector
from mixmix.mixture.saturation import Mask

TRAINING_EXAMPLES = 256
"""The most that are scored per group and stage to see whether it is being memorised."""
MIN_FRESH_EXAMPLES = 8
"""A group that gave fewer to a stage is scored on held-out data instead."""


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
        groups = self.data.train if self._is_fresh else self.data.validation
        return np.minimum(
            groups.sizes, np.inf if self.rotates else self.examples or np.inf, dtype=float
        )

    @property
    def passes(self) -> Vector:
        return self.drawn / np.array(self.data.train.sizes, float)

    def scores(self) -> Scores:
        if self.proxy_scores is None:
            raise InputError("Evidence from proxies needs `proxies=`.")
        return self.proxy_scores()

    def group_losses(self) -> Vector:
        losses, to_score = np.zeros(len(self.sizes)), np.ones(len(self.sizes), bool)
        if self.stage_sums is not None and self._is_fresh:
            totals, tokens, examples = self.stage_sums
            losses = totals / tokens.clip(1)
            to_score = (examples < MIN_FRESH_EXAMPLES) | (tokens == 0)
        if to_score.any():
            losses[to_score] = self._score(self.data.validation, to_score, self.examples)
        return losses * self.data.loss_scale

    def training_losses(self, groups: Mask) -> Vector:
        count = min(self.examples or TRAINING_EXAMPLES, TRAINING_EXAMPLES)
        return self._score(self.data.train.sampled(), groups, count) * self.data.loss_scale[groups]

    @property
    def _is_fresh(self) -> bool:
        """Training examples are as good as held-out ones, so long as the model sees each once."""
        return self.stage_sums is not None and bool((self.passes / self.progress <= 1).all())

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

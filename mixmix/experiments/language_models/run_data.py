"""The data of a run, in the form that every method trains and is evaluated on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.mixture import Vector
from mixmix.training.example_losses import Scored
from mixmix.training.keep.keeper import Keeper


@dataclass(frozen=True)
class LanguageData:
    train: GroupedData
    validation: GroupedData
    test: GroupedData
    fingerprints: dict[str, str]
    """A hash of each group's content."""
    vocab_size: int
    context: int
    """The most tokens that one example predicts."""
    target: GroupedData | None = None
    """A group for each target set, to choose weights for."""
    target_test: GroupedData | None = None
    """The rest of them, to report on."""
    keeper: Keeper | None = None
    """For a pretrained model, what it must keep. Each final model gets a copy."""
    test_documents: Indices | None = None
    """For text, the document that each test example is cut from."""
    target_documents: Indices | None = None
    """The same for `target_test`."""
    true_models: Mapping[str, Callable[[Indices], Vector]] = field(default_factory=dict)
    """For made-up data, each group's exact log-likelihood of a batch."""
    curve_points: int = 0
    eos_id: int | None = None
    loss_scale: Vector | None = None
    """Each group's tokens per byte on held-out data, where losses are compared per byte."""
    test_sizes: Callable[[Vector, Indices], Vector] = lambda tokens, groups: tokens
    """What the test examples' losses are divided by, given their token counts and groups."""
    save_tokenizer: Callable[[Path], None] = lambda folder: None

    @property
    def names(self) -> tuple[str, ...]:
        return self.train.names

    @property
    def tokens_per_row(self) -> Vector:
        """How many tokens of each group's training examples count in the loss, on average."""
        rows = self.train.datasets.values()
        return np.array([getattr(of_group, "mean_loss_tokens", self.context) for of_group in rows])

    @property
    def tokens(self) -> dict[str, float]:
        """How many tokens of each group's training data count in the loss."""
        return dict(zip(self.names, (self.tokens_per_row * self.train.sizes).tolist(), strict=True))

    def by_domain(self, scored: Scored) -> dict[str, float]:
        """Each group's mean validation loss, in the unit that the run compares them in."""
        losses = scored.group_losses() * (1 if self.loss_scale is None else self.loss_scale)
        return dict(zip(self.names, losses.tolist(), strict=True))

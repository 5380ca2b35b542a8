"""Hold the data that every method of a Markov or text run trains and is evaluated on."""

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
    """Maximum number of tokens that one example predicts."""
    target: GroupedData | None = None
    """Target examples that the weights are chosen for, with one group per target set."""
    target_train: GroupedData | None = None
    """All the target examples that may be trained on. `target` is a sample of them."""
    target_test: GroupedData | None = None
    """Target examples held out from the search, for the reported target loss."""
    keeper: Keeper | None = None
    """Measures and limits a pretrained model's drift. Each final model gets its own copy."""
    test_documents: Indices | None = None
    """For text, the index of the document that each `test` example comes from."""
    target_documents: Indices | None = None
    """For text, the index of the document that each `target_test` example comes from."""
    true_models: Mapping[str, Callable[[Indices], Vector]] = field(default_factory=dict)
    """For synthetic data, each group's function from a batch to its exact log-likelihoods."""
    curve_points: int = 0
    eos_id: int | None = None
    end_of_turn_id: int | None = None
    """Token that ends an answer in the chat template, at which a saved model must stop too."""
    decode: Callable[[tuple[int, ...]], str] | None = None
    loss_scale: Vector | None = None
    """Factor on each group's validation loss: its tokens per byte, if losses are compared per
    byte."""
    test_sizes: Callable[[Vector, Indices], Vector] = lambda tokens, groups: tokens
    """Function from the test examples' token counts and groups to the sizes that their losses are
    divided by: tokens, bytes or 1 per sequence."""
    save_tokenizer: Callable[[Path], None] = lambda folder: None

    @property
    def names(self) -> tuple[str, ...]:
        return self.train.names

    @property
    def tokens_per_row(self) -> Vector:
        """Mean number of tokens in the loss per training example, for each group."""
        datasets = self.train.datasets.values()
        return np.array([getattr(rows, "mean_loss_tokens", self.context) for rows in datasets])

    @property
    def tokens(self) -> dict[str, float]:
        """Total number of training tokens that count in the loss, for each group."""
        return dict(zip(self.names, (self.tokens_per_row * self.train.sizes).tolist(), strict=True))

    def by_domain(self, scored: Scored) -> dict[str, float]:
        """Average validation scores into a loss per group, per token or per byte as configured."""
        losses = scored.group_losses() * (1 if self.loss_scale is None else self.loss_scale)
        return dict(zip(self.names, losses.tolist(), strict=True))

"""Define the settings of the Markov track (markov.yaml)."""

from __future__ import annotations

from typing import ClassVar, Self

from pydantic import Field, model_validator

from mixmix.config.section import Section
from mixmix.experiments.language_models.training_config import (
    LanguageConfig,
    ModelConfig,
    OptimConfig,
)

MAX_ENUMERATED = 50_000_000
"""Limit on possible sequences × chains², since the exact optimum enumerates every sequence."""


class ChainsConfig(Section):
    chains: int = Field(default=3, ge=1)
    """Number of Markov chains. Each chain is one group."""
    states: int = Field(default=4, ge=2)
    """Number of states in each chain."""
    magnitude: float = Field(default=1.0, gt=0)
    """Dirichlet concentration of the transition probabilities. Higher makes the chains more
    alike."""
    max_length: int = Field(default=10, ge=1, le=64)
    """Maximum sequence length. All lengths from 1 to this are equally frequent."""
    train_per_length: int = Field(default=800, ge=1)
    """Training sequences per chain and length."""
    test_per_length: int = Field(default=200, ge=1)
    """Test sequences per chain and length."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        sequences = sum(self.states**length for length in range(1, self.max_length + 1))
        if sequences * self.chains**2 > MAX_ENUMERATED:
            raise ValueError(
                f"there are {sequences:,} possible sequences, too many to compute the exact "
                f"optimum: sequences × chains² must be at most {MAX_ENUMERATED:,}. "
                "Lower max_length, states or chains."
            )
        return self


class MarkovConfig(LanguageConfig):
    LENGTH: ClassVar = {"max_epochs": 20}

    data: ChainsConfig = ChainsConfig()
    batch_size: int = Field(default=100, ge=1)
    model: ModelConfig = ModelConfig(hidden_size=6, num_heads=2, config={"intermediate_size": 8})
    optim: OptimConfig = OptimConfig(learning_rate=0.01)

"""The settings of markov.yaml."""

from __future__ import annotations

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from mixmix.runs.language.config import (
    DoReMiConfig,
    LanguageConfig,
    ModelConfig,
    OptimConfig,
    PaperConfig,
    Shares,
)
from mixmix.settings import Section

MAX_ENUMERATED = 50_000_000
"""Sequences times chains squared: the size of the exact problem."""


class ChainsConfig(Section):
    chains: int = Field(default=3, ge=1)
    """How many groups there are."""
    states: int = Field(default=4, ge=2)
    """How many states each chain has."""
    magnitude: float = Field(default=1.0, gt=0)
    """Of the Dirichlet that transitions are drawn from. Higher makes the chains more alike."""
    max_length: int = Field(default=10, ge=1, le=64)
    """Sequences have every length up to this, equally often."""
    train_per_length: int = Field(default=800, ge=1)
    """Training sequences per chain and length."""
    test_per_length: int = Field(default=200, ge=1)
    """Test sequences per chain and length."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        sequences = sum(self.states**length for length in range(1, self.max_length + 1))
        if sequences * self.chains**2 > MAX_ENUMERATED:
            raise ValueError(
                f"the exact optimum needs sequences × chains² within {MAX_ENUMERATED:,}, and "
                f"there are {sequences:,} sequences. Lower max_length, states or chains."
            )
        return self


class MarkovMixMaxConfig(Section):
    evidence: Literal["proxies", "chains"] = "proxies"
    """Solve on trained proxies (E²MixMax) or on the true chains (EMixMax)."""
    holdout: float = Field(default=0.0, ge=0, lt=1)
    """The share of the training data to solve on, kept from the proxies. 0 reuses all of it."""
    floors: Shares = None
    """The least weight, for every group or for some by name."""
    caps: Shares = None
    """The most weight, likewise."""


class MarkovPaperConfig(PaperConfig):
    holdout: float = Field(default=0.25, ge=0, lt=1)
    """The share of the training data to solve on, kept from the proxies. 0 reuses all of it."""


class MarkovConfig(LanguageConfig):
    LENGTH: ClassVar = {"max_epochs": 20}

    data: ChainsConfig = ChainsConfig()
    batch_size: int = Field(default=100, ge=1)
    """Sequences per batch, over all ranks together."""
    model: ModelConfig = ModelConfig(hidden_size=6, num_heads=2, config={"intermediate_size": 8})
    optim: OptimConfig = OptimConfig(learning_rate=0.01)
    mixmax: MarkovMixMaxConfig = MarkovMixMaxConfig()
    paper: MarkovPaperConfig = MarkovPaperConfig()
    doremi: DoReMiConfig = DoReMiConfig(step_size=0.1)

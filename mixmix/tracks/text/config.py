"""The settings of text.yaml."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

from pydantic import Field

from mixmix.config.section import UserPath
from mixmix.data.corpus import CorpusConfig
from mixmix.engine.config import LanguageConfig, OptimConfig
from mixmix.methods import mixmax_text


class TextConfig(mixmax_text.Settings, LanguageConfig):
    LENGTH: ClassVar = {"max_steps": 1200}

    data: CorpusConfig = CorpusConfig()
    context: int = Field(default=64, ge=1)
    """Tokens per sequence."""
    loss_per: Literal["token", "byte"] = "token"
    """Compare and report losses per `token`, or per `byte` if the tokenizer favours a domain."""
    max_held_out: int = Field(default=2048, ge=1)
    """The most validation sequences, and test sequences, to use of each domain."""
    curve_points: int = Field(default=0, ge=0)
    """How many times to measure each final model's validation loss as it trains."""
    cache: UserPath | None = None
    """Where tokens, proxies and scores are kept. By default $MIXMIX_CACHE or ~/.cache/mixmix."""
    weights_only: bool = False
    """Find the weights on proxies, and train no final model."""
    optim: OptimConfig = OptimConfig(learning_rate=5e-3, warmup=0.05, decay_to=0.1)

    def identity(self) -> dict[str, Any]:
        settings = super().identity()
        del settings["cache"], settings["weights_only"]
        return settings

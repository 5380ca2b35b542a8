"""The settings of text.yaml."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

from pydantic import Field

from mixmix.config.section import UserPath
from mixmix.corpus import CorpusConfig
from mixmix.experiments.language_models.training_config import LanguageConfig, OptimConfig
from mixmix.experiments.methods.mixmax_text.settings import (
    STAGE_SETTINGS,
    SearchName,
    Settings,
    search_of,
    search_on_proxies,
)


class TextConfig(Settings, LanguageConfig):
    LENGTH: ClassVar = {"max_steps": 1200}

    data: CorpusConfig = CorpusConfig()
    own_tokenizer: bool = False
    """Read text with the tokenizer of `model.checkpoint`, unless `data.tokenizer` names one."""
    context: int = Field(default=64, ge=1)
    """Tokens per sequence."""
    loss_per: Literal["token", "byte"] = "token"
    """Compare and report losses per `token`, or per `byte` if the tokenizer favours a domain."""
    max_held_out: int = Field(default=2048, ge=1)
    """The most validation sequences, and test sequences, to use of each domain and target."""
    curve_points: int = Field(default=0, ge=0)
    """How many times to measure each final model's validation loss as it trains."""
    cache: UserPath | None = None
    """Where tokens, proxies and scores are kept. By default $MIXMIX_CACHE or ~/.cache/mixmix."""
    weights_only: bool = False
    """Find the weights on proxies, and train no final model."""
    optim: OptimConfig = OptimConfig(learning_rate=5e-3, warmup=0.05, decay_to=0.1)

    @property
    def search(self) -> SearchName:
        """How mixmax finds its weights in this run."""
        if self.weights_only:
            return search_on_proxies(self.mixmax)
        return search_of(self.mixmax, self.proxy)

    def with_own_tokenizer(self) -> Self:
        if not self.own_tokenizer or self.data.tokenizer:
            return self
        data = self.data.model_copy(update={"tokenizer": self.model.checkpoint})
        return self.model_copy(update={"data": data})

    def identity(self) -> dict[str, Any]:
        settings = super().identity()
        del settings["cache"], settings["weights_only"], settings["mixmax"]["law"]
        searches = (search_of(self.mixmax, self.proxy), search_on_proxies(self.mixmax))
        settings["mixmax"]["search"] = searches[0] if searches[0] != "final" else list(searches)
        return settings

    def as_release_0_2_read_it(self) -> Self:
        """There, changing a setting of the stages also chose them over the default law."""
        changed = self.mixmax.model_dump(
            include={*STAGE_SETTINGS, "evidence"}, exclude_defaults=True
        )
        is_by_default = self.mixmax.law is None and self.mixmax.search != "law"
        if not (
            changed and is_by_default and (self.search, self.mixmax.objective) == ("law", "worst")
        ):
            return self
        return self.model_copy(update={"mixmax": self.mixmax.model_copy(update={"law": False})})

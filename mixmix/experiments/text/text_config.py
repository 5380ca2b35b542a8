"""Define the settings of the text track (text.yaml and finetune.yaml)."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

from pydantic import Field

from mixmix.config.section import UserPath
from mixmix.corpus import CorpusConfig
from mixmix.experiments.language_models.adapters import tokenizer_source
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
    """Maximum validation sequences, and maximum test sequences, for each domain and target."""
    curve_points: int = Field(default=0, ge=0)
    """Number of times to measure each final model's validation loss during training."""
    cache: UserPath | None = None
    """Folder for cached tokens, proxies and scores. By default $MIXMIX_CACHE or ~/.cache/mixmix."""
    weights_only: bool = False
    """Find the weights on proxies, and train no final model."""
    remove_overlap: bool = False
    """Leave out the training documents that hold a question of a target or of held-out files."""
    optim: OptimConfig = OptimConfig(learning_rate=5e-3, warmup=0.05, decay_to=0.1)

    @property
    def search(self) -> SearchName:
        """Name of the search that mixmax uses in this run, with defaults resolved."""
        if self.weights_only:
            return search_on_proxies(self.mixmax)
        return search_of(self.mixmax, self.proxy)

    @property
    def target_paths(self) -> dict[str, Any]:
        given = self.mixmax.target or {}
        return given if isinstance(given, dict) else {"target": given}

    def with_own_tokenizer(self) -> Self:
        """Return a copy whose `data.tokenizer` is the checkpoint's, if `own_tokenizer` applies."""
        if not self.own_tokenizer or self.data.tokenizer or not self.model.checkpoint:
            return self
        data = self.data.model_copy(update={"tokenizer": tokenizer_source(self.model.checkpoint)})
        return self.model_copy(update={"data": data})

    def identity(self) -> dict[str, Any]:
        settings = super().identity()
        del settings["cache"], settings["weights_only"], settings["mixmax"]["law"]
        if not self.remove_overlap:  # so that the runs of earlier releases keep their folders
            del settings["remove_overlap"]
        search = search_of(self.mixmax, self.proxy)
        proxy_search = search_on_proxies(self.mixmax)  # `weights_only` uses it in place of `final`
        settings["mixmax"]["search"] = [search, proxy_search] if search == "final" else search
        return settings

    def as_release_0_2_read_it(self) -> Self:
        """Return this config with the search that release 0.2 would have chosen.

        In 0.2, changing any stage setting also selected the search `stages` over the default `law`.
        """
        changed = self.mixmax.model_dump(
            include={*STAGE_SETTINGS, "evidence"}, exclude_defaults=True
        )
        law_is_explicit = self.mixmax.law is not None or self.mixmax.search == "law"
        defaults_to_law = self.search == "law" and not law_is_explicit
        if not (changed and defaults_to_law and self.mixmax.objective == "worst"):
            return self
        return self.model_copy(update={"mixmax": self.mixmax.model_copy(update={"law": False})})

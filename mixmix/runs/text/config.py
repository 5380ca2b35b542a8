"""The settings of text.yaml."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mixmix.data.corpus import CorpusConfig
from mixmix.runs.language.config import GroupDROConfig, LanguageConfig, OptimConfig, Shares
from mixmix.settings import PathOrName, Section, UserPath


class TextMixMaxConfig(Section):
    objective: Literal["worst", "excess", "target"] = "worst"
    """Minimise the worst domain's loss, its worst excess over a reference, or a target's loss."""
    reference: dict[str, float] | PathOrName | None = None
    """For `excess`: a loss per domain, or a model to measure. By default each domain's proxy."""
    target: PathOrName | None = None
    """For `target`: the file or folder of text to do well on."""
    search: Literal["final", "proxy"] | None = None
    """Adapt the weights while the final model trains, or find them first on a proxy-sized one.
    By default on the proxy if `proxy` sets a model or steps, or if the reference is proxies."""
    stages: int = Field(default=20, ge=1)
    """How many times the weights are updated."""
    examples: int = Field(default=48, ge=1)
    """Held-out sequences per domain that each update looks at."""
    step_size: float = Field(default=2.0, gt=0)
    """The change in a log-weight per nat of loss, before it is damped."""
    floors: Shares = None
    """The least weight, for every domain or for some by name."""
    caps: Shares = None
    """The most weight, likewise."""
    max_passes: float | None = Field(default=None, gt=0)
    """Cap each domain so that `token_budget` goes through it at most this many times."""
    token_budget: float | None = Field(default=None, gt=0)
    """The tokens of the run that the weights are for. By default those of the final model."""

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        if (self.objective == "target") != (self.target is not None):
            raise ValueError("`objective: target` and `target` go together.")
        if self.reference is not None and self.objective != "excess":
            raise ValueError("`reference` needs `objective: excess`.")
        if self.target and self.search:
            raise ValueError("`search` is for the staged rule, which `objective: target` skips.")
        if self.token_budget and not self.max_passes:
            raise ValueError("`token_budget` needs `max_passes`.")
        return self


class TextConfig(LanguageConfig):
    LENGTH: ClassVar = {"max_steps": 1200}

    data: CorpusConfig = CorpusConfig()
    context: int = Field(default=64, ge=1)
    """Tokens per sequence."""
    loss_per: Literal["token", "byte"] = "token"
    """What domains' losses are compared and reported by."""
    max_held_out: int = Field(default=2048, ge=1)
    """The most validation sequences, and test sequences, to use of each domain."""
    curve_points: int = Field(default=0, ge=0)
    """How many times to measure each final model's validation loss as it trains."""
    cache: UserPath | None = None
    """Where tokens, proxies and scores are kept. By default $MIXMIX_CACHE or ~/.cache/mixmix."""
    optim: OptimConfig = OptimConfig(learning_rate=5e-3, warmup=0.05, decay_to=0.1)
    groupdro: GroupDROConfig = GroupDROConfig(step_size=0.01)
    mixmax: TextMixMaxConfig = TextMixMaxConfig()

    def identity(self) -> dict[str, Any]:
        return {key: value for key, value in super().identity().items() if key != "cache"}

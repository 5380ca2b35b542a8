"""The settings of mixmax on text, and what follows from them before any training."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mixmix.config.section import Added, PathOrName, Section, ShareLimits
from mixmix.errors import InputError
from mixmix.mixture import Bounds, Vector

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.experiments.language_models.training_config import ProxyConfig

SearchName = Literal["final", "law", "stages", "scores", "experts"]
SEARCHES: dict[SearchName, str] = {
    "final": "adapts the weights while the final model trains",
    "law": "fits a mixing law to several proxies",
    "stages": "adapts the weights while one proxy trains",
    "scores": "solves on the scores of a proxy per domain",
    "experts": "mixes a short fine-tune on each domain",
}
Kept = Annotated[bool | PathOrName, Field(union_mode="left_to_right")]
STAGE_SETTINGS = {"stages", "examples", "step_size"}


class MixMaxConfig(Section):
    objective: Literal["worst", "mean", "excess", "target"] = "worst"
    """Minimise the `worst` domain's loss, the `mean` loss, the worst `excess` over a reference,
    or the loss on a `target` set."""
    reference: dict[str, float] | PathOrName | None = None
    """For `excess`: a loss per domain, or a model to measure. By default each domain's proxy."""
    target: dict[str, PathOrName] | PathOrName | None = None
    """The file or folder of examples to do well on. It implies that objective. The search
    `experts` takes several by name."""
    keep: Annotated[dict[str, Kept] | Kept, Added(before=False)] = False
    """Hold every method's pretrained model close to its start: true on samples that it writes
    itself, or on a file or folder of examples or of prompts, or on several by name."""
    max_drift: Annotated[float | None, Added(before=None)] = Field(default=None, gt=0)
    """How close, as the KL divergence from the starting model in nats a token. By default 0.2."""
    search: SearchName | Literal["proxy"] | None = None
    """How the weights are found. `final`: they adapt while the final model trains. `law`: a mixing
    law is fitted to several proxies. `stages`: they adapt while one proxy trains. `scores`: they
    are solved for on a proxy per domain, for a target. `experts`: the same on short fine-tunes
    of a pretrained model, token by token. By default `final`, unless `proxy` is set
    or the objective needs proxies: then `stages` for `excess`, `scores` for `target`, and
    otherwise `law`. `proxy` means the default among those."""
    law: Annotated[bool | None, Added(before=False)] = None
    """An earlier way to choose: true is `search: law`, and false rules the law out."""
    stages: int = Field(default=20, ge=1)
    """How many times the weights are updated."""
    evidence: Annotated[Literal["training", "validation"], Added(before="validation")] = "training"
    """Whose losses decide the weights. Those of the `training` batches serve the objective `worst`;
    otherwise `validation` data is scored."""
    scored_share: Annotated[float | None, Added(before=None, in_0_2=None)] = Field(
        default=0.1, gt=0
    )
    """With `training` evidence, the domains that repeat are scored on so many validation sequences
    for each one trained on. With null, as in release 0.2, all are then scored in full."""
    examples: int = Field(default=48, ge=1)
    """How many validation sequences per domain an update scores, when it scores any."""
    step_size: float = Field(default=2.0, gt=0)
    """The change in a log-weight per nat of loss, before it is damped."""
    hold_back: Annotated[bool, Added(before=False)] = True
    """Stop favouring a domain once more weight no longer helps it, because it is being memorised
    or is noise."""
    floors: ShareLimits = None
    """The least weight: one share for every domain, or shares for some by name."""
    caps: ShareLimits = None
    """The most weight: one share for every domain, or shares for some by name."""
    max_passes: float | None = Field(default=None, gt=0)
    """Cap each domain so that `token_budget` goes through it at most this many times."""
    token_budget: float | None = Field(default=None, gt=0)
    """The tokens of the run that the weights are for. By default those of the final model."""

    @model_validator(mode="before")
    @classmethod
    def _imply_objective(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "objective" in given:
            return given
        if given.get("target") is not None:
            return given | {"objective": "target"}
        return given | {"objective": "mean"} if given.get("search") == "experts" else given

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        if (self.objective == "target") != (self.target is not None):
            raise ValueError("`objective: target` and `target` go together.")
        if isinstance(self.target, dict) and (self.search != "experts" or not self.target):
            raise ValueError("`target` by name needs one or more, and `search: experts`.")
        if self.max_drift and not self.keep:
            raise ValueError("`max_drift` is the limit of `keep`. Set that too.")
        if self.reference is not None and self.objective != "excess":
            raise ValueError("`reference` needs `objective: excess`.")
        if self.search in SEARCHES and self.search not in self.able_searches:
            raise ValueError(
                f"`objective: {self.objective}` needs a search on proxies, or another of "
                f"{' or '.join(self.able_searches)}, and not `search: {self.search}`."
            )
        if self.law and self.search in ("stages", "scores", "experts"):
            raise ValueError(f"`law: true` contradicts `search: {self.search}`. Leave `law` out.")
        return self

    @property
    def able_searches(self) -> tuple[SearchName, ...]:
        """Those that can serve the objective, with the default on proxies first."""
        able: dict[str, tuple[SearchName, ...]] = {
            "worst": ("law", "stages", "final"),
            "excess": ("stages", "law", "final"),
            "mean": ("law", "experts"),
            "target": ("scores", "law", "experts"),
        }
        return able[self.objective]


class Settings(Section):
    mixmax: MixMaxConfig = MixMaxConfig()


def search_of(settings: MixMaxConfig, proxy: ProxyConfig) -> SearchName:
    """The search that a run with a final model uses."""
    # Excess over a domain's own proxy only means something for a model of the same size.
    needs_proxies = settings.objective != "worst" and settings.reference is None
    has_proxies = needs_proxies or settings.law or proxy.model or proxy.steps
    if settings.search == "final" or not (settings.search or has_proxies):
        return "final"
    return search_on_proxies(settings)


def search_on_proxies(settings: MixMaxConfig) -> SearchName:
    if settings.search not in (None, "final", "proxy"):
        return settings.search
    if settings.law:
        return "law"
    is_ruled_out = settings.law is False and settings.objective == "worst"
    return "stages" if is_ruled_out else settings.able_searches[0]


def reads_training(settings: MixMaxConfig) -> bool:
    # A reference is measured on validation data, so the excess over it must be too.
    return settings.evidence == "training" and settings.objective == "worst"


def budget_of(experiment: Experiment, settings: MixMaxConfig) -> float:
    """The tokens of the run that the weights are for."""
    return settings.token_budget or experiment.final_tokens


def share_for_passes(experiment: Experiment, settings: MixMaxConfig, passes: float) -> Vector:
    """(K,) the weight at which the budget goes through each domain so many times."""
    # The stream may run one sequence ahead of a domain's share.
    rows = np.maximum(np.floor(passes * np.array(experiment.data.train.sizes)) - 1, 1e-6)
    return rows / (budget_of(experiment, settings) / experiment.data.tokens_per_row)


def bounds_of(experiment: Experiment, settings: MixMaxConfig) -> Bounds:
    """The floors, and the caps as far as `max_passes` lowers them."""
    names = experiment.data.names
    bounds = Bounds(names, settings.floors, settings.caps)
    if not settings.max_passes:
        return bounds
    caps = np.minimum(bounds.caps, share_for_passes(experiment, settings, settings.max_passes))
    try:
        return Bounds(names, bounds.floors, caps)
    except InputError as error:
        raise InputError(
            f"mixmax.max_passes = {settings.max_passes:g} cannot be met with a budget of "
            f"{budget_of(experiment, settings):,.0f} tokens. {error} Allow more passes or fewer "
            "tokens."
        ) from error

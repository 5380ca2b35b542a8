"""Define the settings of `mixmax` on text, and derive the search and weight bounds from them."""

from __future__ import annotations

import re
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
    "experts": "tries each domain against the target",
}
Kept = Annotated[bool | PathOrName, Field(union_mode="left_to_right")]
STAGE_SETTINGS = {"stages", "examples", "step_size"}
_METRIC = r"exact_match|accuracy|loss|\w+(\.\w+)*:\w+"


class MixMaxConfig(Section):
    objective: Literal["worst", "mean", "excess", "target"] = "worst"
    """Minimise the `worst` domain's loss, the `mean` loss, the worst `excess` over a reference,
    or the loss on a `target` set."""
    reference: dict[str, float] | PathOrName | None = None
    """Reference for the objective `excess`: a loss per domain, or a model whose losses to use. By
    default each domain's own proxy."""
    target: dict[str, PathOrName] | PathOrName | None = None
    """File or folder of examples to do well on. It implies `objective: target`. The search
    `experts` also takes a mapping from names to several targets."""
    train_on_target: Annotated[bool, Added(before=False)] = False
    """Also train on the target's examples, within the run's steps. Short trials decide how: after
    the sources, mixed into them, or alone, and for how many passes."""
    target_metric: Annotated[str | None, Added(before=None)] = None
    """Score for those trials and for the verdict: `exact_match`, `accuracy`, `loss`, or your own
    MODULE:FUNCTION of a list of answers and a list of references. By default the target's form
    decides."""
    keep: Annotated[dict[str, Kept] | Kept, Added(before=False)] = False
    """Keep every method's pretrained model close to its starting predictions. True does so on text
    that the model generates itself. Or give a file or folder of examples or prompts, or a mapping
    from names to several of these."""
    max_drift: Annotated[float | None, Added(before=None)] = Field(default=None, gt=0)
    """Limit for `keep`: the KL divergence from the starting model, in nats per token. By default
    0.2."""
    search: SearchName | Literal["proxy"] | None = None
    """Way to find the weights. `final`: adapt them while the final model trains. `law`: fit a
    mixing law to several proxies. `stages`: adapt them while one proxy trains. `scores`: solve for
    a target on one proxy per domain. `experts`: solve for a target, token by token, on short
    fine-tunes of a pretrained model. `proxy`: use `stages` for the objective `excess`, `scores` for
    `target`, and otherwise `law`. The default is `final`, or `proxy` if a proxy is configured or
    the objective needs proxies."""
    search_version: Annotated[int, Added(before=1, in_0_2=1, in_0_3=1)] = Field(
        default=2, ge=1, le=2
    )
    """Version of the search `experts`. With 1, as in release 0.3, it never compares answers, its
    intervals leave out the noise of training, and the verdict is on the loss."""
    law: Annotated[bool | None, Added(before=False)] = None
    """Older alternative to `search`: true means `search: law`, and false avoids the law."""
    stages: int = Field(default=20, ge=1)
    """Number of weight updates during training."""
    evidence: Annotated[Literal["training", "validation"], Added(before="validation")] = "training"
    """Losses that decide the weights: those on `training` or on `validation` data. Objectives other
    than `worst` always use validation data."""
    scored_share: Annotated[float | None, Added(before=None, in_0_2=None)] = Field(
        default=0.1, gt=0
    )
    """Validation sequences scored per sequence trained on, to correct the `training` evidence of
    domains that repeat. With null, as in release 0.2, every domain is scored in full if any
    repeats."""
    examples: int = Field(default=48, ge=1)
    """Validation sequences per domain for each weight update that scores validation data."""
    step_size: float = Field(default=2.0, gt=0)
    """Change in a log-weight per nat of loss, before damping."""
    hold_back: Annotated[bool, Added(before=False)] = True
    """Stop favouring a domain once more weight no longer helps it, because it is being memorised
    or is noise."""
    hold_back_version: Annotated[int, Added(before=1, in_0_2=1, in_0_3=1)] = Field(
        default=2, ge=1, le=2
    )
    """Version of that rule. With 1, as in release 0.3, a cap stays even if it raises the domain's
    held-out loss."""
    floors: ShareLimits = None
    """Minimum weight: one number for all domains, or a mapping from domain name to number."""
    caps: ShareLimits = None
    """Maximum weight: one number for all domains, or a mapping from domain name to number."""
    max_passes: float | None = Field(default=None, gt=0)
    """Maximum passes over any domain in a run of `token_budget` tokens. It caps the weights."""
    token_budget: float | None = Field(default=None, gt=0)
    """Length in tokens of the run that the weights are meant for. By default the final model's."""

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
            raise ValueError("`objective: target` and `target` go together: set both or neither.")
        if isinstance(self.target, dict) and (self.search != "experts" or not self.target):
            raise ValueError(
                "a mapping of named targets in `target` must have at least one entry, and needs "
                "`search: experts`."
            )
        if (self.train_on_target or self.target_metric) and not self.scores_target:
            raise ValueError(
                "`train_on_target` and `target_metric` need `target`, and `search: experts` in its "
                "current `search_version`, as in finetune.yaml."
            )
        if self.target_metric and not re.fullmatch(_METRIC, self.target_metric):
            raise ValueError(
                f"`target_metric` is {self.target_metric!r}. Give exact_match, accuracy, loss or "
                "MODULE:FUNCTION."
            )
        if self.max_drift and not self.keep:
            raise ValueError("`max_drift` only applies with `keep`. Set `keep` too.")
        if self.reference is not None and self.objective != "excess":
            raise ValueError("`reference` needs `objective: excess`.")
        if self.search in SEARCHES and self.search not in self.supported_searches:
            raise ValueError(
                f"`objective: {self.objective}` needs a search on proxies that supports it, and "
                f"`search: {self.search}` does not. Choose {' or '.join(self.supported_searches)}."
            )
        if self.law and self.search in ("stages", "scores", "experts"):
            raise ValueError(f"`law: true` contradicts `search: {self.search}`. Leave `law` out.")
        return self

    @property
    def scores_target(self) -> bool:
        """True if the run ends with a table of scores on its target."""
        return bool(self.target) and self.search == "experts" and self.search_version > 1

    @property
    def supported_searches(self) -> tuple[SearchName, ...]:
        """Searches that support the objective. The first is the default search on proxies."""
        by_objective: dict[str, tuple[SearchName, ...]] = {
            "worst": ("law", "stages", "final"),
            "excess": ("stages", "law", "final"),
            "mean": ("law", "experts"),
            "target": ("scores", "law", "experts"),
        }
        return by_objective[self.objective]


class Settings(Section):
    mixmax: MixMaxConfig = MixMaxConfig()


def search_of(settings: MixMaxConfig, proxy: ProxyConfig) -> SearchName:
    """Return the search that a run uses when it also trains a final model."""
    # Excess over a domain's own proxy only means something for a model of the same size.
    needs_proxies = settings.objective != "worst" and settings.reference is None
    has_proxies = needs_proxies or settings.law or proxy.model or proxy.steps
    if settings.search == "final" or not (settings.search or has_proxies):
        return "final"
    return search_on_proxies(settings)


def search_on_proxies(settings: MixMaxConfig) -> SearchName:
    """Return the search to use when the weights must be found without the final model."""
    if settings.search not in (None, "final", "proxy"):
        return settings.search
    if settings.law:
        return "law"
    is_ruled_out = settings.law is False and settings.objective == "worst"
    return "stages" if is_ruled_out else settings.supported_searches[0]


def uses_training_losses(settings: MixMaxConfig) -> bool:
    """Return True if the weights are decided by losses on training data, not validation data."""
    # A reference is measured on validation data, so the excess over it must be too.
    return settings.evidence == "training" and settings.objective == "worst"


def budget_of(experiment: Experiment, settings: MixMaxConfig) -> float:
    """Return the length in tokens of the run that the weights are meant for."""
    return settings.token_budget or experiment.final_tokens


def share_for_passes(experiment: Experiment, settings: MixMaxConfig, passes: float) -> Vector:
    """Return the (K,) weight at which the token budget makes `passes` passes over each domain."""
    # The stream may run one sequence ahead of a domain's share.
    rows = np.maximum(np.floor(passes * np.array(experiment.data.train.sizes)) - 1, 1e-6)
    return rows / (budget_of(experiment, settings) / experiment.data.tokens_per_row)


def bounds_of(experiment: Experiment, settings: MixMaxConfig) -> Bounds:
    """Return the weights' floors and caps, with the caps lowered to respect `max_passes`."""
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

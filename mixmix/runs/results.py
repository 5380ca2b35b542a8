"""Define result.json, which stores the weights and losses of every method in a run."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from mixmix.errors import InputError
from mixmix.files import atomic, check_version, read_json, write_json
from mixmix.runs.target_results import ByGroup as ByGroup
from mixmix.runs.target_results import RecipeChoice, ScoreTable
from mixmix.runs.target_results import TargetAccount as TargetAccount  # its address in 0.3
from mixmix.runs.target_results import TargetSearch as TargetSearch

Unit = Literal["tokens", "sequences", "rows"]


class Stored(BaseModel):
    """Base class for records saved as versioned JSON. Fields that are None are not written."""

    def save(self, path: Path) -> None:
        write_json(path, self.model_dump(mode="json", exclude_none=True))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_json(path))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise InputError(
                f"{path} is damaged at the key {place} ({problem['msg']}). Restore the file, or "
                "train again with another --out."
            ) from error


COST_PER_LOG_WEIGHT, NOTABLE_COST = 0.12, 0.15
"""Share of the gain that `keep` costs per unit of log(1 + weight), and the least worth reporting.

The first was fitted to runs of pythia-14m with constant weights.
"""


class DriftCheck(BaseModel):
    """One measurement of gain and drift during fine-tuning."""

    step: int
    gain: float
    """Decrease in loss since the start of training."""
    drift: ByGroup
    """KL divergence from the starting model for each kept set, on samples not trained on."""
    weight: ByGroup
    """Loss weight of each kept set. The main training loss has weight 1."""


class DriftAccount(BaseModel):
    """Record of a fine-tuned model's drift from its start, in nats per token, and its gain."""

    limit: float | None = None
    """Maximum allowed drift. None if drift was measured but not limited."""
    gain_on: Literal["target", "sources"]
    share_of_tokens: float
    """Fraction of all training tokens that came from the kept sets."""
    checks: list[DriftCheck]

    def summary(self) -> str:
        last = self.checks[-1]
        drifts = " and ".join(f"{drift:.3f} on {name}" for name, drift in last.drift.items())
        sentence = (
            f"The loss fell by {last.gain:.3f} on a sample of the {self.gain_on}, and the model "
            f"drifted from its start by {drifts}, in nats per token."
        )
        if self.limit is None:
            return f"{sentence} To limit the drift, set keep."
        sentence += (
            f" The limit was {self.limit:g}, and keeping took {self.share_of_tokens:.0%} of the "
            "tokens."
        )
        weight = fmean(sum(check.weight.values()) for check in self.checks[1:] or self.checks)
        if (cost := COST_PER_LOG_WEIGHT * math.log1p(weight)) >= NOTABLE_COST:
            sentence += (
                f" Its penalty weighed {weight:.1f} times as much as your task, which is estimated "
                f"to cost {round(cost, 1):.0%} of the gain. A higher max_drift would cost less."
            )
        return sentence


class MethodResult(Stored):
    """Weights, losses and costs of one method in a run."""

    weights: ByGroup
    """Mixture weights that the method chose. Empty for the oracle, which mixes nothing."""
    test_loss: ByGroup
    test_accuracy: ByGroup | None = None
    exact_loss: ByGroup | None = None
    """Markov runs: each group's exact loss under the best possible model for `weights`."""
    ensemble_test_loss: ByGroup | None = None
    """Test loss of the proxies ensembled with `weights`, with no retraining."""
    target_loss: float | None = None
    """Loss in nats per token on the target's held-out part. None if the run has no target."""
    search: TargetSearch | None = None
    """Summary of the search, if the weights were found for a pretrained model's target."""
    recipe: RecipeChoice | None = None
    """How the model trained on the target's own examples, if it did."""
    drift: DriftAccount | None = None
    """Drift from the starting model, if a pretrained model was fine-tuned."""
    proposed_weights: ByGroup | None = None
    """Weights that the solver proposed, if validation data then chose the final `weights`."""
    gap: float | None = None
    history: list[ByGroup] | None = None
    """Weights in each stage of the search."""
    phases: dict[float, ByGroup] | None = None
    """A schedule's weights, by the share of the run at which they begin. `weights` is the mean."""
    shares: ByGroup | None = None
    """Each group's actual share of the data that the final model trained on."""
    passes: ByGroup | None = None
    """Number of epochs of each group that the final model trained on."""
    useful_passes: ByGroup | None = None
    """For each group that is short of data, the epochs after which the model only memorises it."""
    proxy_loss: dict[str, ByGroup] | None = None
    """Held-out loss of each proxy on each group, as proxy_loss[proxy][group]."""
    curve: list[tuple[int, float]] | None = None
    """Learning curve of the final model: (tokens trained on, worst-group validation loss)."""
    seconds: float | None = None
    search_flops: float | None = None
    """FLOPs spent on finding the weights, not counting `final_flops`."""
    final_flops: float | None = None
    warnings: list[str] = []

    def with_details(self, details: Mapping[str, Any]) -> Self:
        """Return a validated copy with the fields in `details`, which may be plain JSON values."""
        return self.model_validate(dict(self) | dict(details))

    def use_of_target(self) -> str | None:
        """Return a sentence on how the target was trained on, or on what that could gain."""
        if self.recipe:
            return self.recipe.summary()
        if self.search is None:
            return None
        return (
            "The target's own examples were not trained on. Unless they are a benchmark, set "
            "train_on_target, which may help more than any weights."
        )

    @property
    def worst_loss(self) -> float:
        return max(self.test_loss.values())

    @property
    def mean_loss(self) -> float:
        return sum(self.test_loss.values()) / len(self.test_loss)


class Optimum(BaseModel):
    weights: ByGroup
    exact_loss: ByGroup


class Verdict(BaseModel):
    """Comparison of a run's lead method with its best baseline, allowing for noise."""

    outcome: Literal["ahead", "behind", "within_noise", "unknown"] = "unknown"
    """Standing of the lead method on the run's objective. Only ahead and behind are conclusive."""
    sentence: str = ""
    evidence: str | None = None
    """Sentence that states the gain and its interval."""
    measure: str
    """Name of the quantity that `loss`, `baseline_loss` and `gain` measure. It may be a score."""
    method: str
    loss: float
    baseline: str | None = None
    baseline_loss: float | None = None
    gain: float | None = None
    """How far the method is ahead of the baseline. It is negative if the method is behind."""
    interval: tuple[float, float] | None = None
    """A 95% interval for `gain`, if the test data can give one."""
    warnings: list[str] = []


class Result(Stored):
    """Contents of result.json."""

    track: str
    unit: Unit
    """Unit of data that the weights are shares of: tokens, sequences or rows."""
    loss_unit: str
    group_sizes: dict[str, int]
    """Size of each group's training data, in `unit`. Its key order is the run's group order."""
    methods: dict[str, MethodResult]
    optimum: Optimum | None = None
    """Exact optimal weights and their losses. Only Markov runs have them."""
    objective: Literal["worst", "mean", "excess", "target"] = "worst"
    """Objective that the mixmax method minimised."""
    provenance: dict[str, Any] = {}
    """Details of how the weights were produced, which are copied into weights.json."""
    warnings: list[str] = []
    """Warnings about the run as a whole. Each method has its own list too."""
    trained_on: dict[str, int] | None = None
    """Number of examples that were trained on, in each set that the verdict is measured on."""
    scores: ScoreTable | None = None
    """Scores on the target by the user's metric, which the verdict then compares."""
    verdict: Verdict | None = None

    @property
    def is_tested(self) -> bool:
        """False for a run that found weights and trained no final model."""
        return all(method.test_loss for method in self.methods.values())

    @property
    def judged_on(self) -> str:
        """Split that `test_loss` was measured on: "validation" for a Trainer, else "test"."""
        return "validation" if self.track == "trainer" else "test"

    @property
    def lead(self) -> str:
        """Name of the method whose weights the run reports and exports."""
        weighted = [name for name, method in self.methods.items() if method.weights]
        preferred = [name for name in ("mixmax", "mixmax-paper") if name in self.methods]
        user_rules = [name for name in self.methods if ":" in name]
        return [*preferred, *user_rules, *weighted, *self.methods][0]


@dataclass(frozen=True)
class ExampleLosses:
    """Per-example test losses of one method. A run's methods all use the same example order."""

    loss: NDArray[np.floating]
    """(N,) each example's summed loss."""
    size: NDArray[np.floating]
    """(N,) each example's length in tokens or bytes, or 1 if the loss is per example."""
    group: NDArray[np.integer]
    """(N,) each example's group, as an index into `Result.group_sizes`."""
    document: NDArray[np.integer] | None = None
    """(N,) index, within its group, of the document that each example was cut from, if any."""

    def by_group(self, names: Sequence[str]) -> ByGroup:
        """Return each group's mean loss, leaving out groups with no test example."""
        losses = np.bincount(self.group, self.loss, len(names))
        sizes = np.bincount(self.group, self.size, len(names))
        return {name: float(losses[g] / sizes[g]) for g, name in enumerate(names) if sizes[g]}

    def save(self, path: Path) -> None:
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        with atomic(path) as draft:
            np.savez(draft, format_version=1, **arrays)

    @classmethod
    def load(cls, path: Path) -> ExampleLosses:
        try:
            with np.load(path) as stored:
                check_version(path, stored["format_version"], 1)
                return cls(stored["loss"], stored["size"], stored["group"], stored.get("document"))
        except InputError:
            raise
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is missing or damaged ({error}).") from error

"""result.json: how every method of a run did."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from mixmix.errors import InputError
from mixmix.files import atomic, check_version, read_json, write_json

ByGroup = dict[str, float]
Unit = Literal["tokens", "sequences", "rows"]


class Stored(BaseModel):
    """A record kept as versioned JSON. Fields that do not apply are left out of the file."""

    def save(self, path: Path) -> None:
        write_json(path, self.model_dump(mode="json", exclude_none=True))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_json(path))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise InputError(f"{path}: {place}: {problem['msg']}.") from error


class TargetAccount(BaseModel):
    """What the search for a target has found out about one target."""

    examples: int
    scored: int
    """How many of them it used."""
    start_loss: float
    """Before any training, of the model that searched."""
    effects: ByGroup
    """The change in its loss from a short fine-tune on each source alone."""
    gain: float
    """By how much the experts, mixed by the weights found, beat the baseline on examples that did
    not choose those."""
    error: float | None = None
    """The standard error of that. One example gives none."""
    final_loss: float | None = None
    """After the real run, on the examples that steered it."""


class TargetSearch(BaseModel):
    """How the weights for some targets were found."""

    targets: dict[str, TargetAccount]
    baseline: ByGroup
    interval: dict[str, tuple[float, float]]
    """A 95% interval for each weight, over resamples of the targets' examples."""
    is_clear: bool
    """Whether the targets can tell mixtures apart."""
    useful_passes: ByGroup
    """Of the sources that would have had more weight if they were larger."""
    share_of_run: float
    """Its cost in examples, with a scored one counted as a third."""
    seconds: float
    experts_reused: int

    def certainty(self) -> str:
        """How sure the search is, in a sentence."""
        count = sum(target.scored for target in self.targets.values())
        examples = f"The {count:,} target example{'s' if count > 1 else ''}"
        if not self.is_clear:
            return (
                f"{examples} cannot tell the mixtures apart, so the weights stay near the "
                "baseline. More examples may, unless the sources are alike for this target."
            )
        if any(one.error is not None and one.gain > 2 * one.error for one in self.targets.values()):
            return f"{examples} favour these weights over the baseline by more than their noise."
        return (
            f"{examples} tell helpful sources from unhelpful ones, but not how best to weigh the "
            "helpful ones, so those stay near the baseline's proportions."
        )

    def cost(self) -> str:
        reused = f" It reused {self.experts_reused} saved experts." if self.experts_reused else ""
        return (
            f"The search took {self.seconds:,.0f} s, and {self.share_of_run:.0%} of the run's "
            f"examples.{reused}"
        )


class DriftCheck(BaseModel):
    step: int
    gain: float
    """The fall in the loss since the start."""
    drift: ByGroup
    """By kept set, the KL divergence from the starting model on samples that are not replayed."""
    weight: ByGroup
    """That of each kept set in the loss, beside 1 for the run's own."""


class DriftAccount(BaseModel):
    """How far a pretrained model moved from its start, in nats a token, and what it gained."""

    limit: float | None = None
    """None if the drift was only measured."""
    gain_on: Literal["target", "sources"]
    share_of_tokens: float
    """What the kept samples took of all that the model trained on."""
    checks: list[DriftCheck]

    def summary(self) -> str:
        last = self.checks[-1]
        drifts = " and ".join(f"{drift:.3f} on {name}" for name, drift in last.drift.items())
        sentence = (
            f"The model gained {last.gain:.3f} on a sample of the {self.gain_on}, and drifted from "
            f"its start by {drifts}, in nats a token."
        )
        if self.limit is None:
            return f"{sentence} To limit the drift, set keep."
        return (
            f"{sentence} The limit was {self.limit:g}, and keeping took "
            f"{self.share_of_tokens:.0%} of the tokens."
        )


class MethodResult(Stored):
    weights: ByGroup
    """The method's answer. Empty for the oracle, which mixes nothing."""
    test_loss: ByGroup
    test_accuracy: ByGroup | None = None
    exact_loss: ByGroup | None = None
    """Markov runs: each group's exact loss under the best possible model for `weights`."""
    ensemble_test_loss: ByGroup | None = None
    """The proxies ensembled by `weights`, in place of a retrained model."""
    target_loss: float | None = None
    """Runs with a target set: nats per token on the part of it that chose no weight."""
    search: TargetSearch | None = None
    """Where the weights were found with an expert for each source."""
    drift: DriftAccount | None = None
    """Where a pretrained model was fine-tuned."""
    proposed_weights: ByGroup | None = None
    """The solver's answer, where validation data then chose `weights`."""
    gap: float | None = None
    history: list[ByGroup] | None = None
    """The weights of each stage of the search."""
    shares: ByGroup | None = None
    """What the final model was really fed."""
    passes: ByGroup | None = None
    """How many times it went through each group."""
    useful_passes: ByGroup | None = None
    """For each group that is short of data, the passes beyond which it is only memorised."""
    proxy_loss: dict[str, ByGroup] | None = None
    """proxy_loss[proxy][group], on held-out data."""
    curve: list[tuple[int, float]] | None = None
    """(tokens trained on, worst-group validation loss) as the final model trains."""
    seconds: float | None = None
    search_flops: float | None = None
    """What finding the weights cost, beyond `final_flops`."""
    final_flops: float | None = None
    warnings: list[str] = []

    def with_details(self, details: Mapping[str, Any]) -> Self:
        """Further fields, which may have been read back from JSON."""
        return self.model_validate(dict(self) | dict(details))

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
    """What may be claimed about a run's lead method, beside the best baseline."""

    outcome: Literal["ahead", "behind", "within_noise", "unknown"] = "unknown"
    """On the run's objective. Only the first two name a winner."""
    sentence: str = ""
    evidence: str | None = None
    """The gain and its interval, in words."""
    measure: str
    """What the figures below are of."""
    method: str
    loss: float
    baseline: str | None = None
    baseline_loss: float | None = None
    gain: float | None = None
    """The baseline's loss minus the method's."""
    interval: tuple[float, float] | None = None
    """A 95% interval for `gain`, if the test data can give one."""
    warnings: list[str] = []


class Result(Stored):
    track: str
    unit: Unit
    """What the weights are shares of."""
    loss_unit: str
    group_sizes: dict[str, int]
    """Each group's training data, in `unit`. Its order is the run's order of groups."""
    methods: dict[str, MethodResult]
    optimum: Optimum | None = None
    """Markov runs: the exact answer."""
    objective: Literal["worst", "mean", "excess", "target"] = "worst"
    """What mixmax minimised."""
    provenance: dict[str, Any] = {}
    """Where the weights came from. It is copied into weights.json."""
    warnings: list[str] = []
    """About the run as a whole. Each method has its own too."""
    verdict: Verdict | None = None

    @property
    def is_tested(self) -> bool:
        """False for a run that found weights and trained no final model."""
        return all(method.test_loss for method in self.methods.values())

    @property
    def judged_on(self) -> str:
        """The split that `test_loss` is of. A Trainer has no test split."""
        return "validation" if self.track == "trainer" else "test"

    @property
    def lead(self) -> str:
        """The method whose weights are the run's answer."""
        weighted = [name for name, method in self.methods.items() if method.weights]
        preferred = [name for name in ("mixmax", "mixmax-paper") if name in self.methods]
        users_own = [name for name in self.methods if ":" in name]
        return [*preferred, *users_own, *weighted, *self.methods][0]


@dataclass(frozen=True)
class ExampleLosses:
    """One method's test losses. All methods of a run list the same examples in the same order."""

    loss: NDArray[np.floating]
    """(N,) each example's summed loss."""
    size: NDArray[np.floating]
    """(N,) its tokens or bytes, or 1 where the loss is counted per example."""
    group: NDArray[np.integer]
    """(N,) its group, as a position in `Result.group_sizes`."""
    document: NDArray[np.integer] | None = None
    """(N,) where examples are cut from documents, which one of its group each is from."""

    def by_group(self, names: Sequence[str]) -> ByGroup:
        """Each group's mean loss, leaving out groups with no test example."""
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

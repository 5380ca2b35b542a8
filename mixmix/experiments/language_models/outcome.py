"""Define the records of a trained model, of a search for weights, and of a method's outcome."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from mixmix.runs.results import ByGroup, DriftAccount, Stored


class Phase(Stored):
    """Record of one model's training, saved as phase.json beside the model."""

    name: str
    weights: ByGroup
    """Weights that the model was trained on or, if they adapted during training, the weights
    found."""
    history: list[ByGroup] | None = None
    """Weights at each stage, if they adapted."""
    phases: dict[float, ByGroup] | None = None
    """Weights by the share of the run at which they began, if they followed a schedule."""
    shares: ByGroup
    """Each group's actual share of the training."""
    passes: ByGroup
    """Number of passes made over each group."""
    useful_passes: ByGroup | None = None
    """For each group found to be short of data, the passes beyond which it is only memorised."""
    curve: list[tuple[int, float]] | None = None
    """Validation curve, as (tokens trained on, worst group's loss) pairs."""
    drift: DriftAccount | None = None
    seconds: float
    flops: float
    """Training cost, estimated as 6 × parameters × tokens."""
    warnings: list[str]


class Search(Stored):
    """Weights found before the final model trains, with the cost of finding them."""

    weights: ByGroup
    phases: tuple[Phase, ...] = ()
    """Models in the run folder that were trained to find the weights."""
    other_flops: float = 0.0
    """FLOPs spent outside `phases`, such as on cached proxies and on scoring."""
    other_seconds: float = 0.0
    """Time spent outside `phases`."""
    details: dict[str, Any] = Field(default_factory=dict)
    """Further fields of the method's `MethodResult`."""
    warnings: list[str] = Field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """A method's final model, with the cost of finding its weights."""

    final: Phase
    search: tuple[Phase, ...] = ()
    """Models that were trained only to find the weights."""
    other_flops: float = 0.0
    """FLOPs of the search beyond training the `search` models, such as cached proxies and
    scoring."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further fields of the method's `MethodResult`."""

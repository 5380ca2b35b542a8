"""What training a model leaves, and what a method hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from mixmix.runs.results import ByGroup, DriftAccount, Stored


class Phase(Stored):
    """phase.json, beside each trained model."""

    name: str
    weights: ByGroup
    """What it was trained on or, if that changed as it trained, the mixture that it found."""
    history: list[ByGroup] | None = None
    shares: ByGroup
    passes: ByGroup
    useful_passes: ByGroup | None = None
    """Those of the groups that were found to be short of data."""
    curve: list[tuple[int, float]] | None = None
    drift: DriftAccount | None = None
    seconds: float
    flops: float
    """6 · parameters · tokens"""
    warnings: list[str]


class Search(Stored):
    """Weights that were found before the final model trains, and what that took."""

    weights: ByGroup
    phases: tuple[Phase, ...] = ()
    """The models of the run folder that were trained to find them."""
    other_flops: float = 0.0
    other_seconds: float = 0.0
    """The cost beyond those, such as that of cached small models and of scoring."""
    details: dict[str, Any] = Field(default_factory=dict)
    """Further fields of the method's `MethodResult`."""
    warnings: list[str] = Field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """A method's final model, and what it took to find the weights for it."""

    final: Phase
    search: tuple[Phase, ...] = ()
    """The models that were trained only to find the weights."""
    other_flops: float = 0.0
    """The search's cost beyond those, such as that of proxies and of scoring."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further fields of the method's `MethodResult`."""

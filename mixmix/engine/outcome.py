"""What training a model leaves, and what a method hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mixmix.runs.results import ByGroup, Stored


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
    seconds: float
    flops: float
    """6 · parameters · tokens"""
    warnings: list[str]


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

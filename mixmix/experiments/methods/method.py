"""Define `Method`, the record by which a weighting method is registered."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mixmix.config.section import Section

LANGUAGE_TRACKS = ("markov", "text")


@dataclass(frozen=True)
class Method:
    """A way to choose mixture weights, and the tracks that it supports.

    Each function takes the track's experiment and the run's config. Every `mixmix train` imports
    all method modules, even for --help, so import torch and XGBoost only inside the functions.
    """

    name: str
    tracks: tuple[str, ...]
    train: Callable[[Any, Any], Any]
    """Find the weights, train the final model, and return an `Outcome` or a `TableOutcome`."""
    settings: type[Section] = Section
    """Config section whose fields are added to the config of each supported track."""
    check: Callable[[Any, Any], str | None] = lambda experiment, config: None
    """Raise on bad settings, before any method trains. If the method reads an input of its own,
    return its fingerprint, so that the run cannot resume after that input changes."""
    search: Callable[[Any, Any], Any] | None = None
    """Find only the weights, and return a `Search`. None if the method cannot do that without
    training the final model."""

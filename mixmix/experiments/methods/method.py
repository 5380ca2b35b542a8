"""What the registry knows of a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mixmix.config.section import Section

LANGUAGE_TRACKS = ("markov", "text")


@dataclass(frozen=True)
class Method:
    """One way to choose weights, on some tracks.

    Its functions take the track's experiment and the run's config. Its module is imported by every
    `mixmix train`, even for --help, so torch and XGBoost are imported inside the functions.
    """

    name: str
    tracks: tuple[str, ...]
    train: Callable[[Any, Any], Any]
    """Finds the weights, trains the final model and returns the track's kind of outcome."""
    settings: type[Section] = Section
    """Its fields become settings of the tracks' configs."""
    check: Callable[[Any, Any], str | None] = lambda experiment, config: None
    """Refuses bad settings before any method trains. If the method has an input of its own, this
    returns its fingerprint, so that a run cannot go on with another."""
    search: Callable[[Any, Any], Any] | None = None
    """Finds the weights alone, as a `Search`, if the method can do so without the final model."""

"""Define weights.json, which stores a run's final weights and how they were produced."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, field_validator

from mixmix.config.amounts import number
from mixmix.errors import InputError
from mixmix.mixture import Mixture
from mixmix.mixture.budget import NAMED_WEIGHTS
from mixmix.mixture.schedule import Schedule
from mixmix.runs.results import ByGroup, Result, Stored, Unit
from mixmix.version import __version__

_WEIGHT = r"(w|weight|ratio|share|frac|fraction|proportion|prob|mix|mixture)s?"
AFFIX = re.compile(rf"(?i)^(.*[\W_])?{_WEIGHT}[\W_]+(?=.)|(?<=.)[\W_]+{_WEIGHT}$")


class WeightsFile(Stored):
    model_config = ConfigDict(extra="allow")  # provenance differs from track to track

    unit: Unit
    weights: ByGroup
    phases: dict[float, ByGroup] | None = None
    """A schedule's weights, by the share of the run at which they begin. `weights` is the mean."""
    mean_document_tokens: ByGroup | None = None
    """Mean tokens per document of each group, to convert token shares to document shares."""
    share_in_loss: ByGroup | None = None
    """Fraction of each group's tokens that count in the loss. Weights count only those tokens."""
    useful_passes: ByGroup | None = None
    """For each group that is short of data, the epochs after which a model only memorises it."""
    group_sizes: dict[str, int] | None = None
    """Size of each group's training data, in `unit`."""
    target_training: str | None = None
    """How the run also trained on its target, which the weights leave out."""
    files: dict[str, list[str]] | None = None
    """Files that the run read for each group, where another trainer could read them too."""

    @field_validator("weights")
    @classmethod
    def _normalise(cls, weights: ByGroup) -> ByGroup:
        return Mixture(weights).as_dict()

    @property
    def for_training(self) -> ByGroup | Schedule:
        return Schedule(self.phases) if self.phases else self.weights

    @classmethod
    def of(cls, result: Result, seed: int) -> WeightsFile:
        """Build the file's contents from the lead method of a run's result."""
        lead = result.methods[result.lead]
        contents = {
            "unit": result.unit,
            "weights": lead.weights,
            "phases": lead.phases,
            "useful_passes": lead.useful_passes,
            "group_sizes": result.group_sizes,
            "method": result.lead,
            "objective": result.objective,
            "track": result.track,
            "seed": seed,
            "mixmix_version": __version__,
            "target_training": lead.recipe and str(lead.recipe.recipe),
        }
        return cls.model_validate(contents | result.provenance)


def without_affix(name: str) -> str:
    """Strip a word for weight from a name: `config.weights.web` and `web_ratio` become `web`."""
    return AFFIX.sub("", name, count=1)


def parse_weights(given: Mapping[str, Any]) -> ByGroup | Schedule:
    """Convert a YAML mapping to weights by name, or to a schedule if its values are weights."""

    def weights(values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        return {name: number(str(text), f"The weight of {name!r}") for name, text in values.items()}

    if not any(isinstance(one, Mapping) or one in NAMED_WEIGHTS for one in given.values()):
        return weights(given)
    ramp, phases = str(given.get("ramp", "false")).lower(), {}
    for start in given.keys() - {"ramp"}:
        phases[number(str(start), "The start of a phase")] = weights(given[start])
    if ramp not in ("true", "false"):
        raise InputError(f"A schedule's `ramp` is {ramp!r}. Give true or false.")
    return Schedule(dict(sorted(phases.items())), ramp == "true")


def read_weights(run: Path) -> WeightsFile:
    """Load weights.json, given either the file or the run folder that holds it."""
    path = run / "weights.json" if run.is_dir() else run
    if run.is_dir() and not path.exists():
        raise InputError(f"{run} has no weights.json. Give the folder of a finished run.")
    return WeightsFile.load(path)

"""Define weights.json, which stores a run's final weights and how they were produced."""

from __future__ import annotations

from pathlib import Path

from pydantic import ConfigDict, field_validator

from mixmix.errors import InputError
from mixmix.mixture import Mixture
from mixmix.runs.results import ByGroup, Result, Stored, Unit
from mixmix.version import __version__


class WeightsFile(Stored):
    model_config = ConfigDict(extra="allow")  # provenance differs from track to track

    unit: Unit
    weights: ByGroup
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

    @classmethod
    def of(cls, result: Result, seed: int) -> WeightsFile:
        """Build the file's contents from the lead method of a run's result."""
        recipe = result.methods[result.lead].recipe
        return cls.model_validate(
            {
                "unit": result.unit,
                "weights": result.methods[result.lead].weights,
                "useful_passes": result.methods[result.lead].useful_passes,
                "group_sizes": result.group_sizes,
                "method": result.lead,
                "objective": result.objective,
                "track": result.track,
                "seed": seed,
                "mixmix_version": __version__,
                "target_training": recipe and str(recipe.recipe),
                **result.provenance,
            }
        )


def read_weights(run: Path) -> WeightsFile:
    """Load weights.json, given either the file or the run folder that holds it."""
    path = run / "weights.json" if run.is_dir() else run
    if run.is_dir() and not path.exists():
        raise InputError(f"{run} has no weights.json. Give the folder of a finished run.")
    return WeightsFile.load(path)

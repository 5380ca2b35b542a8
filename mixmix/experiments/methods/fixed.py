"""fixed: a model on weights that the user already has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from pydantic import model_validator

from mixmix.config.section import Section, UserPath
from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import LANGUAGE_TRACKS, Method
from mixmix.mixture import Mixture
from mixmix.runs.weights import read_weights

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


class Settings(Section):
    weights: UserPath | None = None
    """A weights.json or a run folder, to train on as the method `fixed`."""

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if ("fixed" in vars(self)["methods"]) != (self.weights is not None):
            raise ValueError("the method `fixed` and the setting `weights` go together.")
        return self


def train(experiment: Experiment, config: Settings) -> Outcome:
    return Outcome(experiment.train("fixed", _read(experiment, config)))


def check(experiment: Experiment, config: Settings) -> str:
    return str(_read(experiment, config).as_dict())


def _read(experiment: Experiment, config: Settings) -> Mixture:
    assert config.weights is not None
    saved, data = read_weights(config.weights), experiment.data
    if saved.unit == "rows":
        raise InputError(f"{config.weights} holds shares of a table's rows, not of sequences.")
    found_with = (saved.model_extra or {}).get("vocab_size", data.vocab_size)
    if found_with != data.vocab_size:
        warn(
            f"{config.weights} was found with a vocabulary of {found_with}, and this run has "
            f"{data.vocab_size}. Token shares differ between tokenizers."
        )
    try:
        return Mixture(saved.weights, data.names)
    except InputError as error:
        raise InputError(f"{config.weights}: {error}") from error


METHODS = [Method("fixed", LANGUAGE_TRACKS, train, Settings, check)]

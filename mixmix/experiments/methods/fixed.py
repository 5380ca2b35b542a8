"""Define `fixed`: train a model on weights that the user supplies."""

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
    """Path of the weights.json, or of the run folder, whose weights the method `fixed` trains
    on."""

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if ("fixed" in vars(self)["methods"]) != (self.weights is not None):
            raise ValueError(
                "the method `fixed` and the setting `weights` go together: set both or neither."
            )
        return self


def train(experiment: Experiment, config: Settings) -> Outcome:
    return Outcome(experiment.train("fixed", _read(experiment, config)))


def check(experiment: Experiment, config: Settings) -> str:
    """Validate the weights file, and return its weights as text to serve as a fingerprint."""
    return str(_read(experiment, config).as_dict())


def _read(experiment: Experiment, config: Settings) -> Mixture:
    assert config.weights is not None
    saved, data = read_weights(config.weights), experiment.data
    if saved.unit == "rows":
        raise InputError(
            f"{config.weights} holds shares of a table's rows, not of sequences. Use the weights "
            "of a text or Markov run."
        )
    found_with = (saved.model_extra or {}).get("vocab_size", data.vocab_size)
    if found_with != data.vocab_size:
        warn(
            f"The weights in {config.weights} were found with a vocabulary of {found_with}, but "
            f"this run has {data.vocab_size}. They are shares of tokens, so they may not carry "
            "over to another tokenizer."
        )
    try:
        return Mixture(saved.weights, data.names)
    except InputError as error:
        raise InputError(f"{config.weights}: {error}") from error


METHODS = [Method("fixed", LANGUAGE_TRACKS, train, Settings, check)]

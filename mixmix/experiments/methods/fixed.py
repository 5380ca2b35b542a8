"""Define `fixed`: train a model on weights that the user supplies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from mixmix.config.section import Section, UserPath
from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import LANGUAGE_TRACKS, Method
from mixmix.mixture import Mixture
from mixmix.mixture.schedule import Schedule
from mixmix.runs.weights import parse_weights, read_weights

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


class Settings(Section):
    weights: dict[str, Any] | UserPath | None = None
    """Weights that the method `fixed` trains on: the path of a weights.json or of a run folder, a
    mapping, or a schedule such as `{0: unimax, 0.9: {books: 1}}`. Add `ramp: true` to a schedule
    to move linearly between its phases."""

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
    """Validate the weights, and return them as text to serve as a fingerprint."""
    weights = _read(experiment, config)
    planned = experiment.datamodule(weights=weights)
    return str(planned.steps_of_schedule() or planned.mixture.as_dict())


def _read(experiment: Experiment, config: Settings) -> Mixture | Schedule | dict[str, float]:
    assert config.weights is not None
    if isinstance(config.weights, dict):
        return parse_weights(config.weights)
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
        return saved.for_training if saved.phases else Mixture(saved.weights, data.names)
    except InputError as error:
        raise InputError(f"{config.weights}: {error}") from error


METHODS = [Method("fixed", LANGUAGE_TRACKS, train, Settings, check)]

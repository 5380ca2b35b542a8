"""Define `groupdro`: train one model against an adversary that reweights groups at each step."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from mixmix.config.section import Section
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import Method

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


class GroupDROConfig(Section):
    step_size: float = Field(default=0.1, ge=0)
    """Step size η of GroupDRO's weight updates."""
    adjustment: float = Field(default=0.0, ge=0)
    """Constant C that favours small groups: C / √n is added to the loss of a group of n
    examples."""


class Settings(Section):
    groupdro: GroupDROConfig = GroupDROConfig()


class TextSettings(Settings):
    groupdro: GroupDROConfig = GroupDROConfig(step_size=0.01)


def train(experiment: Experiment, config: Settings) -> Outcome:
    from mixmix.training.groupdro import GroupDRO

    return Outcome(experiment.train("groupdro", wrapper=partial(GroupDRO, **dict(config.groupdro))))


METHODS = [
    Method("groupdro", ("markov",), train, Settings),
    Method("groupdro", ("text",), train, TextSettings),
]

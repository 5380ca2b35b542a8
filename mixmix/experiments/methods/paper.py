"""Define `mixmax-paper`: a few steps of the paper's Algorithm 1, on one proxy per group."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from mixmix.config.section import Section
from mixmix.experiments.language_models.outcome import Outcome, Search
from mixmix.experiments.methods import mixmax_markov
from mixmix.experiments.methods.method import Method
from mixmix.experiments.methods.mixmax_text.by_scores import as_search
from mixmix.mixture import solve_paper

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment

NAME = "mixmax-paper"


class PaperConfig(Section):
    step_size: float = Field(default=2.0, gt=0)
    """Step size η of the paper's Algorithm 1."""
    steps: int = Field(default=10, ge=0)
    """Number of steps of the paper's Algorithm 1."""


class MarkovPaperConfig(PaperConfig):
    holdout: float = Field(default=0.25, ge=0, lt=1)
    """Share of the training data that is held out from the proxies and used to solve for the
    weights. With 0, both use all of it."""


class TextSettings(Section):
    paper: PaperConfig = PaperConfig()


class MarkovSettings(Section):
    paper: MarkovPaperConfig = MarkovPaperConfig()


def train_markov(experiment: Experiment, config: MarkovSettings) -> Outcome:
    solver = partial(solve_paper, step_size=config.paper.step_size, steps=config.paper.steps)
    return mixmax_markov.train_from_proxies(experiment, NAME, solver, config.paper.holdout)


def search_text(experiment: Experiment, config: TextSettings) -> Search:
    from mixmix.training.example_losses import as_scores

    proxies, data = experiment.proxies(), experiment.data
    scores = as_scores(proxies.score(data.validation), data.names)
    return as_search(proxies, solve_paper(scores, **dict(config.paper)))


def train_text(experiment: Experiment, config: TextSettings) -> Outcome:
    return experiment.train_on(NAME, search_text(experiment, config))


METHODS = [
    Method(NAME, ("markov",), train_markov, MarkovSettings),
    Method(NAME, ("text",), train_text, TextSettings, search=search_text),
    Method(NAME, ("tabular",), lambda table, _: table.train(method=NAME)),
]

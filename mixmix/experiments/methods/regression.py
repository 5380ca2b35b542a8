"""Define `regmix` and `olmix`: regress loss on random mixtures, then train on the best mixture.

For a fair comparison they get as many proxy runs as mixmax's search `law`, and the same objective,
evidence, hedge, floors and caps.
"""

from __future__ import annotations

from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from mixmix.errors import InputError
from mixmix.experiments.language_models.outcome import Outcome, Search
from mixmix.experiments.methods.method import Method
from mixmix.experiments.methods.mixmax_text.settings import (
    MixMaxConfig,
    Settings,
    bounds_of,
    share_for_passes,
)
from mixmix.mixture import Mixture
from mixmix.mixture.saturation import SAFE_PASSES

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment

SHARED = {"objective", "reference", "evidence", "floors", "caps", "max_passes", "token_budget"}
"""Settings under `mixmax` that regmix and olmix also use."""


def check(name: str, experiment: Experiment, config: Settings) -> str:
    """Check dependencies and bounds, and return the shared mixmax settings as a fingerprint."""
    if name == "regmix" and not find_spec("lightgbm"):
        raise InputError("The method regmix needs LightGBM: pip install lightgbm.")
    bounds_of(experiment, config.mixmax)
    return config.mixmax.model_dump_json(include=SHARED)


def search(name: str, experiment: Experiment, config: Settings) -> Search:
    return experiment.search_once(name, partial(_search, name, experiment, config.mixmax))


def train(name: str, experiment: Experiment, config: Settings) -> Outcome:
    return experiment.train_on(name, search(name, experiment, config))


def _search(name: str, experiment: Experiment, settings: MixMaxConfig) -> Search:
    from mixmix.experiments.methods.mixmax_text.small_runs import SmallRuns
    from mixmix.law import peers
    from mixmix.law.optimise import soft_worst

    runs = SmallRuns(experiment, name, settings)
    natural, bounds = Mixture(runs.tokens).weights, bounds_of(experiment, settings)
    runs.add(peers.dirichlet_mixtures(natural, runs.allowed, runs.seed))
    reference, hedge = runs.reference_losses(), runs.hedge()

    def score(losses: np.ndarray) -> np.ndarray:
        if settings.objective == "target":
            return losses[:, -1:]
        if settings.objective == "mean":
            return peers.mean_score(losses)
        return soft_worst(losses - reference, hedge)

    if name == "olmix" and not settings.max_passes:  # olmix limits repetition by default
        bounds = bounds.with_caps(share_for_passes(experiment, settings, SAFE_PASSES))
    solver = peers.regmix_weights if name == "regmix" else peers.olmix_weights
    weights = solver(runs.weights, runs.losses, natural, bounds, score, runs.seed)
    return runs.finish(Mixture(weights, runs.domains))


METHODS = [
    Method(n, ("text",), partial(train, n), check=partial(check, n), search=partial(search, n))
    for n in ("regmix", "olmix")
]

"""Define `mixmax` for Markov chains: solve on proxy or exact likelihoods, then retrain."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from mixmix.config.section import Section, ShareLimits
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import Method
from mixmix.mixture import Bounds, Mixture, Scores, solve

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


class MixMaxConfig(Section):
    evidence: Literal["proxies", "chains"] = "proxies"
    """Likelihoods to solve on: from trained `proxies` (E²MixMax) or the true `chains` (EMixMax)."""
    holdout: float = Field(default=0.0, ge=0, lt=1)
    """Share of the training data that is held out from the proxies and used to solve for the
    weights. With 0, both use all of it."""
    floors: ShareLimits = None
    """Minimum weight: one number for all groups, or a mapping from group name to number."""
    caps: ShareLimits = None
    """Maximum weight: one number for all groups, or a mapping from group name to number."""


class Settings(Section):
    mixmax: MixMaxConfig = MixMaxConfig()


def train(experiment: Experiment, config: Settings) -> Outcome:
    from mixmix.training.example_losses import score_all

    settings = config.mixmax
    solver = partial(solve, floors=settings.floors, caps=settings.caps)
    if settings.evidence == "proxies":
        return train_from_proxies(experiment, "mixmax", solver, settings.holdout)
    sample = experiment.datamodule(holdout=settings.holdout).validation
    mixture = solver(score_all(experiment.data.true_models, sample, 4096))
    return Outcome(experiment.train("mixmax", mixture), details={"gap": mixture.gap})


def check(experiment: Experiment, config: Settings) -> None:
    """Raise InputError if the floors and caps cannot be met."""
    Bounds(experiment.data.names, config.mixmax.floors, config.mixmax.caps)


def train_from_proxies(
    experiment: Experiment, name: str, solver: Callable[[Scores], Mixture], holdout: float
) -> Outcome:
    """Train a proxy per group, solve for weights on their scores, and train the final model.

    Also tests the ensemble of the proxies, mixed with the same weights.
    """
    from mixmix.training.ensemble import Ensemble
    from mixmix.training.example_losses import as_scores

    proxies, names = experiment.proxies(holdout), experiment.data.names
    scored = proxies.score(proxies.datamodule.validation)
    mixture = solver(as_scores(scored, names))
    ensemble = Ensemble({group: proxies.load(group) for group in names}, mixture)
    details = {
        "gap": mixture.gap,
        "ensemble_test_loss": experiment.test(ensemble).by_group(names),
        "proxy_loss": {
            proxy: {group: float(s.loss[s.group == g].mean()) for g, group in enumerate(names)}
            for proxy, s in scored.items()
        },
    }
    return Outcome(experiment.train(name, mixture), other_flops=proxies.flops, details=details)


METHODS = [Method("mixmax", ("markov",), train, Settings, check)]

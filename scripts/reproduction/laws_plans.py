"""Test in simulation whether `mixmix plan` chooses better runs than random sampling does.

A plan asks for new runs, so training is simulated: the benefit-and-harm baseline, fitted on
RegMix's 512 runs, plus noise.
"""

from __future__ import annotations

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mixmix import MixingLaw, MixmixWarning
from mixmix.law.goal import make_goal
from mixmix.law.law import fitted
from mixmix.law.optimise import Losses, minimise
from mixmix.law.peers import dirichlet_mixtures
from mixmix.law.planning import first_mixtures, next_mixtures
from mixmix.mixture import Bounds
from reproduction.laws import data_of, load
from reproduction.laws_peers import fit_benefit_and_harm
from reproduction.trials import Study, spread

FIRST, MORE = 20, 8
NOISE = 0.05
DESIGNS = ("Dirichlet draws", "plan, all at once", "plan, then the next")


@cache
def _simulator(data: Path) -> tuple[Losses, np.ndarray]:
    pool, _, sizes = load(data, "regmix")
    return fit_benefit_and_harm(pool.weights.to_numpy(), pool.losses.to_numpy(), sizes), sizes


def plan_trial(data: str, design: str, seed: int) -> dict[str, Any]:
    """Return the regret of one design: its solution's mean loss minus the best possible."""
    truth, prior = _simulator(Path(data))
    bounds = Bounds([str(domain) for domain in range(len(prior))])

    def fit(weights: np.ndarray) -> MixingLaw:
        losses = truth(weights)
        noise = NOISE * np.random.default_rng(seed).normal(size=losses.shape)
        return MixingLaw(seed=seed).fit(weights, losses + noise)

    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        weights = first_mixtures(prior, bounds, FIRST + MORE, seed)
        if design == DESIGNS[0]:
            weights = dirichlet_mixtures(prior, FIRST + MORE, seed)
        elif design == DESIGNS[2]:
            law = fitted(fit(weights[:FIRST]))
            weights[FIRST:] = next_mixtures(law, make_goal(law), MORE, seed)
        solution = fit(weights).solve().weights
    best = minimise(lambda w: truth(w).mean(axis=1, keepdims=True), bounds, [prior, solution])
    return {"regret": float(truth(solution[None]).mean() - truth(best[None]).mean())}


def run(study: Study) -> None:
    data, seeds = str(data_of(study)), study.seeds(quick=5, full=20)
    rows = [
        [
            design,
            spread(
                study.once(plan_trial, data=data, design=design, seed=s)["regret"] for s in seeds
            ),
        ]
        for design in DESIGNS
    ]
    study.table("law-plans", [f"{FIRST + MORE} runs from", "mean loss above the best"], rows)

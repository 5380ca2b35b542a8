"""The answer: the law's best mixture, or the best run seen where the law cannot beat that."""

from __future__ import annotations

from typing import Any

import numpy as np

from mixmix.law import trust
from mixmix.law.arrays import Array, Record
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.mixture import Mixture

ROUNDING = 0.005
"""A run's weights may be this far past a floor or a cap, and still count as within it."""
NO_SKILL = 0.05
"""A mean R² on held-out runs that pure noise often reaches."""
LEAST_GAIN = 0.1
"""As a share of the law's usual error in the objective of a held-out run."""


class BestRun(Record):
    """The run that did best on the objective, among those within the floors and caps if any is."""

    name: str
    parameters: float | None = None
    run_tokens: float | None = None
    weights: dict[str, float]
    losses: dict[str, float]
    """What it reached, carried to the size that the law predicts. The law fills in any it lacks."""
    is_allowed: bool
    is_recommended: bool = False


def answer(law: Fitted, goal: Goal) -> tuple[Mixture, trust.Gain]:
    """The mixture's notes are those that `MixingLaw.solve` describes."""
    weights, run = goal.best(law), best_run(law, goal)
    weights = np.where((weights < 1e-7) & (goal.floors == 0), 0, weights)
    if goal.caution and run.is_allowed and not _beats(law, goal, weights, run):
        weights = goal.nearest(np.array(list(run.weights.values())))
        run = run.model_copy(update={"is_recommended": True})
    trust.warn_if_poor(law, goal.importance > 0)
    trust.warn_if_outside(law, weights)
    losses = dict(zip(law.metrics, law.mean(weights[None])[0].tolist(), strict=True))
    gain = trust.gain_of(law, goal, weights)
    by_domain = [losses[domain] for domain in law.domains if domain in losses]
    notes: dict[str, Any] = {
        "losses": losses,
        "gain": gain.predicted,
        "gain_interval": [gain.low, gain.high],
        "best_run": run.model_dump(),
    }
    group_losses = np.array(by_domain) if len(by_domain) == len(weights) else None
    return Mixture(weights, law.domains, group_losses=group_losses, notes=notes), gain


def best_run(law: Fitted, goal: Goal) -> BestRun:
    """A calibrated law's larger runs count too."""
    weights, losses = law.weights, law.losses
    if law.scaling:
        luck = losses - law.in_units(law.scaling.drift.expected)
        if law.clarity is not None:  # or a size that barely shows the mixture would win by noise
            luck *= np.minimum(law.clarity, 1)
        losses = law.in_units(law.ensemble.mean(weights)) + luck
    losses = law.carried(losses)
    names = law.runs or [f"{run + 1} of the fit" for run in range(len(weights))]
    if large := law.calibration:
        weights, losses = np.vstack([weights, large.weights]), np.vstack([losses, large.losses])
        names = [*names, *(f"{run + 1} of the larger" for run in range(len(large.weights)))]
    losses = np.where(np.isnan(losses), law.mean(weights), losses)
    is_allowed = (abs(weights - weights.clip(goal.floors, goal.caps)) <= ROUNDING).all(axis=1)
    best = int(np.lexsort([goal.judge(law, weights, losses), ~is_allowed])[0])
    parameters, run_tokens = None, None
    if law.scaling and best < len(law.weights):
        parameters, run_tokens = law.scaling.size_of(best)
    return BestRun(
        name=names[best],
        parameters=parameters,
        run_tokens=run_tokens,
        weights=dict(zip(law.domains, weights[best].tolist(), strict=True)),
        losses=dict(zip(law.metrics, losses[best].tolist(), strict=True)),
        is_allowed=bool(is_allowed[best]),
    )


def _beats(law: Fitted, goal: Goal, weights: Array, run: BestRun) -> bool:
    """Whether the law has shown any skill, and expects a gain over the run that is worth having.

    It goes by its own prediction for the run, since the best of many noisy results was lucky.
    """
    if trust.explained(law, goal.importance > 0) < NO_SKILL:
        return False
    both = np.array([weights, list(run.weights.values())])
    ours, theirs = goal.judge(law, both, law.mean(both))
    observed = np.where(np.isnan(law.losses), law.held_out, law.losses)
    errors = np.subtract(
        *(goal.judge(law, law.weights, law.carried(one)) for one in (observed, law.held_out))
    )
    return theirs - ours > LEAST_GAIN * np.median(abs(errors))

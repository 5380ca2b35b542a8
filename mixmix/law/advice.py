"""Recommend a mixture: the law's optimum, or the best observed run if the law cannot beat it."""

from __future__ import annotations

from typing import Any

import numpy as np

from mixmix.law import trust
from mixmix.law.arrays import Array, Record
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.mixture import Mixture

ROUNDING = 0.005
"""Tolerance by which a run's weights may pass a floor or cap and still count as allowed."""
MIN_R_SQUARED = 0.05
"""Mean held-out R² that pure noise often reaches. Below it, the law's optimum is not trusted."""
MIN_GAIN = 0.1
"""Gain needed over the best run, as a fraction of the median held-out error in the objective."""


class BestRun(Record):
    """Observed run with the best objective. Runs within the floors and caps are preferred."""

    name: str
    parameters: float | None = None
    run_tokens: float | None = None
    weights: dict[str, float]
    losses: dict[str, float]
    """Observed losses, adjusted to the model size that the law predicts for.

    Missing losses are filled in with the law's predictions.
    """
    is_allowed: bool
    """True if the run's weights are within the floors and caps."""
    is_recommended: bool = False
    """True if the law cannot beat this run, so its weights are the recommendation."""


def answer(law: Fitted, goal: Goal) -> tuple[Mixture, trust.Gain]:
    """Return the recommended mixture and its predicted gain over the baseline.

    `MixingLaw.solve` documents the mixture's `notes`. Warns if the fit is poor, or if the mixture
    is far from those of the runs.
    """
    weights, run = goal.best(law), best_run(law, goal)
    weights = np.where((weights < 1e-7) & (goal.floors == 0), 0, weights)
    if goal.caution and run.is_allowed and not _beats_run(law, goal, weights, run):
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
    """Find the observed run with the best objective, counting calibration runs too."""
    weights, losses = law.weights, law.losses
    if law.scaling:
        residuals = losses - law.in_units(law.scaling.drift.expected)
        if law.clarity is not None:  # otherwise a run at a noisy size would win by luck
            residuals *= np.minimum(law.clarity, 1)
        losses = law.in_units(law.ensemble.mean(weights)) + residuals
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


def _beats_run(law: Fitted, goal: Goal, weights: Array, run: BestRun) -> bool:
    """Check that the law predicts better than noise, and expects `weights` to clearly beat `run`.

    The comparison uses the law's prediction for `run`, not its observed losses, because the best of
    many noisy results is optimistic.
    """
    if trust.explained(law, goal.importance > 0) < MIN_R_SQUARED:
        return False
    both = np.array([weights, list(run.weights.values())])
    answer_cost, run_cost = goal.judge(law, both, law.mean(both))
    observed = np.where(np.isnan(law.losses), law.held_out, law.losses)
    observed_cost = goal.judge(law, law.weights, law.carried(observed))
    errors = observed_cost - goal.judge(law, law.weights, law.carried(law.held_out))
    return run_cost - answer_cost > MIN_GAIN * np.median(abs(errors))

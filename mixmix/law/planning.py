"""Choose mixtures to train: an initial design, and follow-up runs that most improve a fit."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.law.optimise import minimise, project_to_bounds
from mixmix.mixture import Bounds

CANDIDATES = 30
"""Random candidates drawn for each mixture of the initial design."""
RIVALS = 12
"""Number of posterior draws whose optimal mixtures represent where the true optimum may lie."""
SAME = 0.02
"""Summed difference in the weights up to which two mixtures count as the same."""


def first_mixtures(prior: Array, bounds: Bounds, count: int, seed: int = 0) -> Array:
    """Choose `count` initial mixtures: the prior, then well-spread mixtures around it.

    With the same seed, a larger `count` extends the same list.
    """
    rng = np.random.default_rng(seed)
    chosen = [project_to_bounds(prior, bounds)]
    while len(chosen) < count:
        candidates = _random_mixtures(prior, bounds, CANDIDATES, rng)
        roots, known = np.sqrt(candidates), np.sqrt(chosen)
        # Greedy D-optimal design: pick the largest variance under a linear model of the roots.
        precision = known.T @ known + 0.05 * np.eye(len(prior))
        variances = np.vecdot(roots, np.linalg.solve(precision, roots.T).T)
        chosen.append(candidates[_best_new(variances, gaps_to(candidates, np.array(chosen)))])
    return np.array(chosen)


def next_mixtures(law: Fitted, goal: Goal, count: int, seed: int = 0) -> Array:
    """Choose `count` further mixtures that most reduce the uncertainty about the optimum.

    The first is the current optimum, unless it was already trained. The others best distinguish it
    from the optima of other posterior draws.
    """
    rng = np.random.default_rng(seed)
    best, draws = goal.best(law), len(law.ensemble.pooled[0].draws)
    rivals = [
        minimise(goal.cost(law, draw), goal.bounds, [best])
        for draw in rng.choice(draws, RIVALS, replace=False)
    ]
    free = Bounds(law.domains)  # the real run's floors and caps do not bind small runs
    others = _random_mixtures(best, free, max(200, 2 * count), rng)
    candidates = np.vstack([best, *rivals, others])

    # (metrics, draws, candidates): how each metric's predictions vary together.
    values = np.concatenate([fit.sample(candidates) for fit in law.ensemble.pooled])
    values = values.transpose(2, 0, 1)
    spread = (values - values.mean(axis=1, keepdims=True)) / np.sqrt(values.shape[1])
    noise = np.mean([fit.noise for fit in law.ensemble.pooled], axis=0)[:, None]
    stakes = (goal.importance * law.scale)[law.scale > 0] ** 2

    chosen: list[int] = []
    is_new, gaps = gaps_to(best[None], law.weights)[0] > SAME, np.full(len(candidates), np.inf)
    while len(chosen) < count:
        contrasts = spread[..., 1 : RIVALS + 1] - spread[..., :1]
        variance = (spread**2).sum(axis=1) + noise
        information = stakes @ (((contrasts.mT @ spread) ** 2).sum(axis=1) / variance)
        pick = 0 if is_new and not chosen else _best_new(information, gaps)
        chosen.append(pick)
        gaps = np.minimum(gaps, gaps_to(candidates, candidates[[pick]]))
        # Potter's square-root update: condition the spread on observing the picked run.
        seen, total = spread[..., pick, None], variance[:, pick, None]
        spread = spread - seen @ (seen.mT @ spread) / (total + np.sqrt(total * noise))[..., None]
    return candidates[chosen]


def gaps_to(mixtures: Array, others: Array) -> Array:
    """Return each mixture's summed difference in weights from the nearest of `others`."""
    return cdist(mixtures, others, "cityblock").min(axis=1, initial=np.inf)


def _best_new(scores: Array, gaps: Array) -> int:
    """Return the index of the best candidate that repeats no mixture, or else of the farthest."""
    return int(np.where(gaps > SAME, scores, gaps - 1).argmax())


def _random_mixtures(centre: Array, bounds: Bounds, count: int, rng: np.random.Generator) -> Array:
    """Draw random mixtures around `centre`, some sparse and some even.

    `centre` is first moved towards equal weights, so that small domains get tried.
    """
    shape = 0.5 * centre * len(centre) + 0.5
    draws = rng.gamma(shape * np.exp(rng.uniform(np.log(0.3), np.log(1.5), (count, 1))))
    return np.array([project_to_bounds(draw / draw.sum(), bounds) for draw in draws])

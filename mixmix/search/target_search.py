"""Find the mixture weights that are best for some targets, and report how they were found."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.errors import warn
from mixmix.mixture import Bounds, Mixture, Vector
from mixmix.mixture.budget import Budget
from mixmix.mixture.saturation import useful_passes_for
from mixmix.mixture.targets import TargetScores, solve_for_targets
from mixmix.runs.results import TargetAccount, TargetSearch
from mixmix.search.experts import LEAST_PASSES, Evidence, gather_evidence
from mixmix.search.short_fine_tunes import Tuning

MAX_PASSES = 16.0
"""Maximum passes over a source that the search plans.

More repetition adds little, even without memorisation (Muennighoff et al. 2023).
"""


def search_for_targets(
    tuning: Tuning,
    data: Mixer,
    targets: GroupedData,
    cache: Path,
    *,
    bounds: Bounds,
    max_passes: float | None = None,
    target_examples: int | None = None,
    shows_progress: bool = True,
) -> tuple[Mixture, TargetSearch]:
    """Return the best weights for `targets` in the run that `data` plans, and a search report.

    The current weights of `data` are the baseline that the result is compared with.
    """
    started, budget = time.perf_counter(), data.budget
    if max_passes:
        budget.check(max_passes)
    baseline = budget.shares_of_examples(data.mixture.weights)
    evidence = gather_evidence(
        tuning, data, targets, baseline, cache, target_examples, shows_progress
    )
    # The solver works in shares of tokens, over only the sources that have an expert.
    has_expert = baseline > 0
    names = tuple(np.compress(has_expert, data.names).tolist())
    experts = [evidence.experts[name] for name in names]
    labels = np.array([max(expert.labels, 1e-9) for expert in experts])
    if data.stream.unit == "tokens":
        labels = budget.example_sizes[has_expert]
    token_budget = Budget(names, budget.examples, budget.sizes[has_expert], labels)

    def in_users_unit(weights: Vector) -> Vector:
        shares = np.zeros(len(baseline))
        shares[has_expert] = token_budget.shares_of_examples(weights)
        return budget.weights_of(shares)

    gaps = np.array([expert.gap or 0.0 for expert in experts])
    useful = np.clip(useful_passes_for(gaps, 1.0, least=LEAST_PASSES), None, MAX_PASSES)
    pass_limits = np.minimum(useful, max_passes or np.inf)
    scores = [_scores(evidence, names, target, tuning.is_regression) for target in targets.names]
    answer = solve_for_targets(
        scores,
        token_budget.weights_of(baseline[has_expert]),
        token_budget,
        pass_limits,
        np.array([evidence.side_effects[name] for name in names]),
        evidence.expert_examples,
        max_passes or np.inf,
        data.seed,
    )
    weights = budget.limit_passes(in_users_unit(answer.weights), max_passes or np.inf)
    if ((weights < bounds.floors) | (weights > bounds.caps)).any():
        # The small offset lets dropped sources absorb the weight that the caps remove.
        weights = bounds.nearest(weights + 1e-6 * data.mixture.weights)
    draws = [in_users_unit(draw) for draw in answer.draws]
    interval = np.quantile(draws, [0.025, 0.975], axis=0).T

    passes = budget.passes(weights)[has_expert]
    nearly_used_up = {
        name: limit
        for name, limit, planned in zip(names, useful, passes, strict=True)
        if planned > 0.9 * limit
    }
    search = TargetSearch(
        targets={
            target: _account(evidence, target, size, gain, error)
            for target, size, gain, error in zip(
                targets.names, targets.sizes, answer.gains, answer.errors, strict=True
            )
        },
        baseline=data.mixture.as_dict(),
        interval=dict(zip(data.names, map(tuple, interval.tolist()), strict=True)),
        is_clear=answer.is_clear,
        useful_passes=nearly_used_up,
        share_of_run=(evidence.trained + evidence.scored / 3) / budget.examples,
        seconds=time.perf_counter() - started,
        experts_reused=evidence.reused,
    )
    mixture, search = Ranks.of().broadcast((Mixture(weights, data.names), search))
    if not search.is_clear:
        warn(search.certainty())
    return replace(mixture, interval=interval), search


def _scores(
    evidence: Evidence, sources: tuple[str, ...], target: str, is_regression: bool
) -> TargetScores:
    start, examples = evidence.start[target]
    losses = np.stack([evidence.scores[source][target][0] for source in sources], axis=1)
    # Convert squared errors to Gaussian log-likelihoods, with the best expert's error as variance.
    scale = 2 * losses.mean(axis=0).min() + 1e-12 if is_regression else 1
    return TargetScores(-losses / scale, -start / scale, examples)


def _account(
    evidence: Evidence, target: str, size: int, gain: float, error: float
) -> TargetAccount:
    start, examples = evidence.start[target]
    warm_start_loss = evidence.warm_start[target][0].mean()
    return TargetAccount(
        examples=size,
        scored=examples.max() + 1,
        start_loss=start.mean(),
        effects={
            name: scores[target][0].mean() - warm_start_loss
            for name, scores in evidence.scores.items()
        },
        gain=gain,
        error=error if np.isfinite(error) else None,
    )

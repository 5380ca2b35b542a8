"""Find the mixture weights that are best for some targets, and report how they were found.

Targets whose answers are classes are served by comparing answers, and all others by experts.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.data.stream import Draw
from mixmix.errors import InputError, listed, warn
from mixmix.mixture import Bounds, Mixture, Vector
from mixmix.mixture.budget import Budget
from mixmix.mixture.saturation import useful_passes_for
from mixmix.mixture.targets import TargetAnswer, TargetScores, solve_for_targets
from mixmix.runs.target_results import CLEAR_AGREEMENT, TargetAccount, TargetSearch
from mixmix.search.agreement import MIN_ROWS, compare_answers
from mixmix.search.answers import Question, are_classes
from mixmix.search.experts import (
    LEAST_PASSES,
    Evidence,
    check_scores,
    gather_evidence,
    scored_draws,
)
from mixmix.search.short_fine_tunes import Tuning

MAX_PASSES = 16.0
"""Maximum passes over a source that the search plans.

More repetition adds little, even without memorisation (Muennighoff et al. 2023).
"""
COMPARED_ROWS = 512
"""Maximum rows of a target, and of a source that gives its answers, whose answers are compared."""
GLANCED_ROWS = 96
"""Rows that are read of every source, to see whether it gives the target's answers."""
NOTABLE_WEIGHT = 0.05
"""Weight from which the run warns if it could not verify a source's answers."""
TRAINING_NOISE = 0.25
"""An expert's noise is this × its root-mean-square change in log-likelihood / √examples."""


@dataclass(frozen=True)
class SearchSettings:
    bounds: Bounds
    cache: Path
    max_passes: float | None = None
    target_examples: int | None = None
    """Examples of each target to score."""
    trains_on_target: bool = False
    shows_progress: bool = True
    version: int = 2
    """Version 1 is release 0.3's search, which always uses experts and ignores their noise."""


class _Found(NamedTuple):
    weights: Vector
    draws: NDArray
    """(B, K) weights that resamples of the evidence give."""
    targets: dict[str, TargetAccount]
    is_clear: bool
    useful_passes: Vector
    work: float
    """Examples trained on, plus a third of those scored."""
    experts_reused: int = 0


def search_for_targets(
    tuning: Tuning, data: Mixer, targets: GroupedData, settings: SearchSettings
) -> tuple[Mixture, TargetSearch]:
    """Return the best weights for `targets` in the run that `data` plans, and a search report.

    The current weights of `data` are the default, and a source that has none of them gets none.
    """
    started, budget, bounds = time.perf_counter(), data.budget, settings.bounds
    if settings.max_passes:
        budget.check(settings.max_passes)
    found = _by_answers(tuning, data, targets, settings) if settings.version > 1 else None
    found = found or _by_experts(tuning, data, targets, settings)
    weights = budget.limit_passes(found.weights, settings.max_passes or np.inf)
    if ((weights < bounds.floors) | (weights > bounds.caps)).any():
        # The small offset lets dropped sources absorb the weight that the caps remove.
        weights = bounds.nearest(weights + 1e-6 * data.mixture.weights)
    low, high = np.quantile(found.draws, [0.025, 0.975], axis=0)
    interval = np.stack([np.minimum(low, weights), np.maximum(high, weights)], axis=1)

    agreement: dict[str, float] = {}
    for account in found.targets.values():
        agreement |= {n: max(z, agreement.get(n, z)) for n, z in (account.agreement or {}).items()}
    is_wrong = np.array([agreement.get(name, 0) <= -CLEAR_AGREEMENT for name in data.names])
    if weights[is_wrong].sum() > 1e-3 and data.mixture.weights[~is_wrong].any():
        raise InputError(
            f"The answers of {listed(map(repr, data.names), is_wrong)} contradict the target's, "
            f"but floors, caps or max_passes would give them {weights[is_wrong].sum():.0%} of the "
            "weight. Remove that data, or loosen the limit."
        )
    share = np.maximum(weights, budget.shares_of_examples(weights))
    is_notable = dict(zip(data.names, share >= NOTABLE_WEIGHT, strict=True))
    limits = zip(data.names, found.useful_passes, budget.passes(weights), strict=True)
    search = TargetSearch(
        targets=found.targets,
        baseline=data.mixture.as_dict(),
        interval=dict(zip(data.names, map(tuple, interval.tolist()), strict=True)),
        is_clear=found.is_clear,
        useful_passes={name: limit for name, limit, planned in limits if planned > 0.9 * limit},
        contradicting=np.compress(is_wrong, data.names).tolist() or None,
        unverified=[n for n, z in agreement.items() if abs(z) < CLEAR_AGREEMENT and is_notable[n]]
        or None,
        share_of_run=found.work / budget.examples,
        seconds=time.perf_counter() - started,
        experts_reused=found.experts_reused,
    )
    mixture = Mixture(weights, data.names, interval=interval)
    mixture, search = Ranks.of().broadcast((mixture, search))
    is_unclear = not (search.is_clear or search.compared_answers)
    if search.contradicting or search.unverified or is_unclear:
        warn(search.certainty())
    return mixture, search


def _by_answers(
    tuning: Tuning, data: Mixer, targets: GroupedData, settings: SearchSettings
) -> _Found | None:
    """Weigh the sources by their agreement with the targets. Return None if experts suit better.

    They do unless the targets' answers are classes, and a source or the targets themselves will
    teach those answers.
    """
    most, budget = settings.target_examples or COMPARED_ROWS, data.budget
    samples, asked = scored_draws(targets, most), {}
    for name, draw in samples.items():
        asked[name] = _questions(tuning, targets, draw)
        if not (all(all(one) for one in asked[name]) and are_classes(asked[name])):
            return None
    answers = {one.answer for questions in asked.values() for one in questions}
    sources = [_source_sample(tuning, data, group, answers) for group in range(len(data.names))]
    shared = sum(one.answer in answers for rows in sources for one in rows)
    if not (shared >= MIN_ROWS or settings.trains_on_target):
        return None

    rng = np.random.default_rng(data.seed)
    found = {
        n: compare_answers(one, sources, tuning.answerer.embed, rng) for n, one in asked.items()
    }
    shares = np.mean([one.shares for one in found.values()], axis=0)
    is_allowed = np.array([len(rows) > 0 for rows in sources])
    for group in np.flatnonzero(is_allowed).tolist():
        agreements = [one.z[group] for one in found.values() if group in one.z]
        is_allowed[group] = max(agreements, default=0) > -CLEAR_AGREEMENT
    if not (is_allowed.any() or settings.trains_on_target):
        raise InputError(
            f"The answers of {listed(map(repr, data.names), data.mixture.weights > 0)} contradict "
            "the target's, and there is no other source. Check that the labels mean the same, or "
            "set train_on_target."
        )
    is_allowed |= ~is_allowed.any()
    limits = min(MAX_PASSES, settings.max_passes or np.inf) * is_allowed

    def weights_of(shares: Vector) -> Vector:  # the offset lets other sources fill a long run
        return budget.limit_passes(budget.weights_of(shares + 1e-9 * is_allowed), limits).round(6)

    accounts = {}
    for name, draw in samples.items():
        losses, _ = check_scores(name, *tuning.score(targets, draw, tuning.scoring_examples))
        accounts[name] = TargetAccount(
            examples=targets.size_of(name),
            scored=len(draw.rows),
            start_loss=losses.mean(),
            agreement={data.names[group]: z for group, z in found[name].z.items()},
        )
    weights, draws = weights_of(shares.mean(axis=0)), np.array(list(map(weights_of, shares)))
    return _Found(
        weights,
        (weights + math.sqrt(2) * (draws - weights)).clip(0, 1),  # another seed has its own noise
        accounts,
        is_clear=any(z > CLEAR_AGREEMENT for one in found.values() for z in one.z.values()),
        useful_passes=np.full(len(sources), MAX_PASSES),
        work=(shared + 2 * sum(map(len, asked.values()))) / 3,
    )


def _source_sample(tuning: Tuning, data: Mixer, group: int, answers: set) -> list[Question]:
    """Read a few of a source's rows, and more if they give any of the `answers`."""
    found: list[Question] = []
    size = data.train.sizes[group] if data.mixture.weights[group] else 0
    for start, stop in (0, GLANCED_ROWS), (GLANCED_ROWS, COMPARED_ROWS):
        if start >= size or (start and not any(one.answer in answers for one in found)):
            break
        rows = data.stream.rows(group, start, min(stop, size) - start)
        found += _questions(tuning, data.train, Draw(np.full(len(rows), group), rows))
    return found[:COMPARED_ROWS]


def _questions(tuning: Tuning, groups: GroupedData, draw: Draw) -> list[Question]:
    by_row = tuning.answerer.questions(groups, draw)
    return [one for row in by_row for one in row or [Question((), ())]]


def _by_experts(
    tuning: Tuning, data: Mixer, targets: GroupedData, settings: SearchSettings
) -> _Found:
    """Weigh the sources by the blend of their experts that best predicts the targets."""
    budget, max_passes = data.budget, settings.max_passes or np.inf
    baseline = budget.shares_of_examples(data.mixture.weights)
    options = settings.cache, settings.target_examples, settings.shows_progress
    evidence = gather_evidence(tuning, data, targets, baseline, *options)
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

    gaps, useful = np.array([one.gap for one in experts]), np.full(len(baseline), np.inf)
    useful[has_expert] = np.clip(useful_passes_for(gaps, 1.0, least=LEAST_PASSES), None, MAX_PASSES)
    scores = [_scores(evidence, names, target, tuning.is_regression) for target in targets.names]

    def solve(noise: float) -> TargetAnswer:
        return solve_for_targets(
            [replace(one, noise=noise * one.noise * (settings.version > 1)) for one in scores],
            token_budget.weights_of(baseline[has_expert]),
            token_budget,
            np.minimum(useful[has_expert], max_passes),
            np.array([evidence.side_effects[name] for name in names]),
            evidence.expert_examples,
            max_passes,
            data.seed,
        )

    # Another seed has a warm start and experts of its own, so the interval allows for more noise.
    answer, wider = solve(1), solve(2)
    per_target = zip(targets.names, targets.sizes, answer.gains, answer.errors, strict=True)
    return _Found(
        in_users_unit(answer.weights),
        np.array(list(map(in_users_unit, wider.draws))) if answer.is_clear else _any(has_expert),
        {name: _account(evidence, name, *rest) for name, *rest in per_target},
        answer.is_clear,
        useful,
        evidence.trained + evidence.scored / 3,
        evidence.reused,
    )


def _any(is_used: NDArray) -> NDArray:
    """Return draws that span every mixture of the used sources."""
    return np.stack([np.zeros(len(is_used)), is_used]).repeat(40, axis=0)


def _scores(
    evidence: Evidence, sources: tuple[str, ...], target: str, is_regression: bool
) -> TargetScores:
    start, examples = evidence.start[target]
    losses = np.stack([evidence.scores[source][target][0] for source in sources], axis=1)
    # Convert squared errors to Gaussian log-likelihoods, with the best expert's error as variance.
    scale = 2 * losses.mean(axis=0).min() + 1e-12 if is_regression else 1
    changes = (losses - evidence.warm_start[target][0][:, None]) / scale
    noise = TRAINING_NOISE * np.sqrt((changes**2).mean(axis=0) / evidence.expert_examples)
    return TargetScores(-losses / scale, -start / scale, examples, noise)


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

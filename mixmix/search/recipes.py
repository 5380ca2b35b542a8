"""Choose how to train on the target's own examples, by short trials on halves of them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.overlap import split_keeping_copies
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw
from mixmix.errors import InputError
from mixmix.mixture import Mixture
from mixmix.mixture.schedule import Schedule, stage_rate
from mixmix.runs.target_results import (
    COMMONEST,
    MIN_DOCUMENTS,
    Marks,
    Recipe,
    RecipeChoice,
    TargetSearch,
    Way,
)
from mixmix.search.short_fine_tunes import Tuning, draw_by_shares
from mixmix.search.target_metric import Exam, Metric
from mixmix.training.devices import seeded

MAX_TARGET_PASSES = 32
REFINING_RATE = 0.5
"""Peak learning rate of the target's stage after helpful sources, as a share of the run's.

At the full rate, a few examples undo right answers that the sources have taught.
"""
VERDICT_EVERY, SHOWN_EVERY = 5, 20
"""One in this many of a target's examples is held out: for a verdict, or only to be shown."""
TARGET_TRIAL, SOURCE_TRIAL = 0.32, 0.15
"""Lengths of the trial on the target alone and of the one on the sources, as shares of the run."""
MAX_SOURCE_TRIAL = 8192
MARGIN, PASSES_MARGIN = 1.65, 3.0
"""Standard errors by which another way, or other passes, must lead the safest to replace it.

The second is for scores, which jump from one check of a trial to the next. A loss does not.
"""
CHECKS = 3
"""Number of times that a trial is scored, each after twice as many passes as the one before."""

Tried = dict[tuple[Way, int], Marks]
"""Held-out marks of each trial, by its way and its passes over the target."""


def choose_recipe(
    tuning: Tuning,
    data: Mixer,
    targets: GroupedData,
    metric: Metric | None,
    weights: Mixture | None,
    search: TargetSearch | None = None,
) -> RecipeChoice:
    """Choose how the run that `data` plans should train on the targets. Every rank must call this.

    A model trains on each half of the targets' examples, and is scored on the other half. It starts
    either from the model in `tuning` ("alone") or from a short run on the sources ("last"). That
    short run's own score stands for "mixed". The safest recipe is kept unless another is ahead of
    it beyond noise: "last" if the search found helpful sources, and otherwise "alone".

    Args:
        weights: the sources' weights, or None to try only the target alone.
    """
    started, run_examples = time.perf_counter(), data.budget.examples
    exam = Exam.of_sample(tuning, targets, metric)
    # Experts have already spent about half of the time that the whole run takes.
    budget = run_examples * (0.5 if search and not search.compared_answers else 1)
    affordable = np.clip(TARGET_TRIAL * budget / len(exam.rows.rows), 2, MAX_TARGET_PASSES)
    most = 2 ** int(math.log2(affordable))
    is_wrong = np.isin(data.names, (search and search.contradicting) or [])
    usable = weights if weights and weights.weights[is_wrong].sum() < 0.5 else None
    tried = _run_trials(
        tuning, data, exam, usable, most, min(SOURCE_TRIAL * budget, MAX_SOURCE_TRIAL)
    )

    sign, trusts_sources = -1 if exam.metric == "loss" else 1, search is None or search.is_clear
    best: dict[Way, tuple[Way, int]] = {}
    passes: dict[Way, float] = {}
    rates: dict[Way, float] = {"last": REFINING_RATE} if trusts_sources and sign > 0 else {}
    for way in dict.fromkeys(way for way, _ in tried):
        options = sorted(key for key in tried if key[0] == way)
        # A score seldom falls with more passes, unless they undo what good sources have taught.
        safest = 0 if sign < 0 else len(options) // 2 if way in rates else -1
        margin = MARGIN if sign < 0 else PASSES_MARGIN
        best[way] = _first_unless_beaten([options[safest], *options], tried, sign, margin)
        found_no_limit = sign > 0 and best[way] == options[-1] and way not in rates
        passes[way] = MAX_TARGET_PASSES if found_no_limit else best[way][1] / rates.get(way, 1)
    passes["mixed"] = passes.setdefault("last", passes["alone"])
    order: list[Way] = ["last", "alone", "mixed"] if trusts_sources else ["alone", "last", "mixed"]
    safest_way, *rivals = (best[way] for way in order if way in best)
    # Models that only guess can differ widely, so a rival must beat the commonest answer too.
    if guess := exam.table(is_held_out=True).models.get(COMMONEST):
        rivals = [key for key in rivals if _is_ahead(tried[key], guess, sign)]
    chosen, _ = _first_unless_beaten([safest_way, *rivals], tried, sign)

    steps = max(round(run_examples / tuning.step_examples), 1)
    per_pass = sum(targets.sizes) / tuning.step_examples
    recipes = {
        way: _recipe(way, count, rates.get(way, 1), per_pass, steps)
        for way, count in passes.items()
    }
    has_room = recipes["last"].target_steps < steps
    choice = RecipeChoice(
        way=chosen if has_room else "alone",
        best=recipes,
        has_room=has_room,
        scores={way: tried[key].score for way, key in best.items()},
        examples=min(sum(targets.sizes), steps * tuning.step_examples),
        run_examples=run_examples,
        weights=weights.as_dict() if weights else None,
        seconds=time.perf_counter() - started,
    )
    return Ranks.of().broadcast(choice)


def held_out_count(examples: int) -> int:
    """Return how many of a target's examples to keep out of training.

    If a fifth would be too few for a verdict, the model gets nearly all of them.
    """
    for_verdict = math.ceil(examples / VERDICT_EVERY)
    return for_verdict if for_verdict >= MIN_DOCUMENTS else math.ceil(examples / SHOWN_EVERY)


def check_split(is_held_out: Mapping[str, np.ndarray]) -> None:
    """Refuse targets that leave too few examples for the trials or for the verdict."""
    for name, mask in is_held_out.items():
        if not mask.any() or (~mask).sum() < VERDICT_EVERY - 1:
            raise InputError(
                f"train_on_target needs at least {VERDICT_EVERY} distinct examples of each target, "
                f"since some are held out. Add examples to {name!r}."
            )


def schedule_of(recipe: Recipe, weights: Mapping[str, float], data: Mixer) -> Schedule:
    """Return the weights that carry out a recipe. `data` has the sources, and then the targets."""
    budget, of_sources = data.budget, np.array([weights.get(name, 0) for name in data.names])
    of_targets = budget.sizes * [name not in weights for name in data.names]
    share = recipe.target_steps / recipe.steps
    phases = {0.0: budget.shares_of_examples(of_sources), 1 - share: of_targets / of_targets.sum()}
    if recipe.way == "mixed" and share < 1:
        phases = {0.0: (1 - share) * phases[0] + share * phases[1 - share]}
    return Schedule({at: Mixture(budget.weights_of(one), data.names) for at, one in phases.items()})


def score_recipe_alone(
    tuning: Tuning, targets: GroupedData, recipe: Recipe, exam: Exam, seed: int
) -> Marks:
    """Train on the targets alone as the run itself would, score the model, and restore it."""
    rows = _passes_over(Draw.whole(targets.sizes), math.ceil(recipe.passes), seed)
    rows = rows.select(slice(recipe.steps * tuning.step_examples))
    with tuning.restored_after(), seeded(seed):
        for _ in tuning.steps(targets, rows, tuning.step_examples, stage_rate):
            pass
        return exam.score(tuning)


def _run_trials(
    tuning: Tuning, data: Mixer, exam: Exam, weights: Mixture | None, most: int, examples: float
) -> Tried:
    """Try up to `most` passes alone, and half as many after `examples` of the sources."""
    ranks, tried = Ranks.of(), Tried()
    if ranks.rank == 0:
        tried |= _try_passes(tuning, exam, "alone", most, data.seed)
    if weights and ranks.rank == min(1, ranks.size - 1):
        shares = data.budget.shares_of_examples(weights.weights)
        with tuning.restored_after(), seeded(data.seed):
            tuning.train(data.train, draw_by_shares(data, shares, math.ceil(examples)))
            tried["mixed", most // 2] = exam.score(tuning)
            tried |= _try_passes(tuning, exam, "last", most // 2, data.seed)
    return {key: marks for part in ranks.gather(tried) for key, marks in part.items()}


def _try_passes(tuning: Tuning, exam: Exam, way: Way, most: int, seed: int) -> Tried:
    """Train on each half of the exam at a constant rate, scoring the other half along the way.

    The real run has twice the examples and half the mean rate, so equal passes go equally far.
    """
    checks = sorted({max(most >> halvings, 1) for halvings in range(CHECKS)})
    outputs: dict[int, list[Any]] = {passes: [None] * len(exam.rows.rows) for passes in checks}
    for trained, scored in _halves(exam, seed):
        rows, due = _passes_over(exam.rows.select(trained), most, seed), list(checks)
        size = min(tuning.step_examples, len(trained))
        with tuning.restored_after(), seeded(seed):
            for step, _ in enumerate(tuning.steps(exam.targets, rows, size, _constant_rate), 1):
                while due and step * size >= due[0] * len(trained):
                    found = outputs[due.pop(0)]
                    for place, output in zip(scored, exam.outputs(tuning, scored), strict=True):
                        found[place] = output
    return {(way, passes): exam.marks(found) for passes, found in outputs.items()}


def _halves(exam: Exam, seed: int) -> Iterable[tuple[Indices, Indices]]:
    """Yield each half of the exam's examples with the other half. Copies stay in one half."""
    count = len(exam.rows.rows)
    order = np.random.default_rng(seed).permutation(count)
    is_first = split_keeping_copies(order, exam.copy_keys(), count // 2)
    if not is_first.any():  # every example is the same
        is_first[order[: count // 2]] = True
    halves = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    return halves, halves[::-1]


def _passes_over(rows: Draw, passes: int, seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    return rows.select(np.concatenate([rng.permutation(len(rows.rows)) for _ in range(passes)]))


def _constant_rate(step: int, steps: int) -> float:
    return min((step + 1) / 4, 1)


def _first_unless_beaten(
    keys: Sequence[tuple[Way, int]], tried: Tried, sign: int, margin: float = MARGIN
) -> tuple[Way, int]:
    """Return the best of the trials that lead the first beyond noise, or else the first."""
    first = tried[keys[0]]
    finite = [key for key in keys if math.isfinite(tried[key].score)]
    ahead = [k for k in finite if _is_ahead(tried[k], first, sign, margin) or keys[0] not in finite]
    return max(ahead, key=lambda key: sign * tried[key].score, default=keys[0])


def _is_ahead(marks: Marks, other: Marks, sign: int, margin: float = MARGIN) -> bool:
    differences = np.subtract(marks.totals, other.totals) / np.mean(other.sizes)
    error = differences.std() / math.sqrt(len(differences))
    return sign * (marks.score - other.score) > margin * error


def _recipe(way: Way, passes: float, rate: float, per_pass: float, steps: int) -> Recipe:
    """Fit the passes into a run. Beside sources they get half of it at most, or else one pass."""
    passes = min(passes, MAX_TARGET_PASSES)
    room = steps if way == "alone" else min(max(steps // 2, math.ceil(per_pass)), steps)
    target_steps = min(math.ceil(passes * per_pass), room)
    return Recipe(
        way=way,
        passes=min(passes, target_steps / per_pass),
        steps=target_steps if way == "alone" else steps,
        target_steps=target_steps,
        rate=rate,
    )

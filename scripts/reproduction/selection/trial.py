"""Train pythia-14m on each method's selection, and compare the models on the target's test set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixmix.corpus import CorpusConfig
from mixmix.errors import InputError
from mixmix.pools.grouping import Groups
from mixmix.pools.pool import Pool
from reproduction.right_answers import runs as answer_runs
from reproduction.right_answers import tasks
from reproduction.selection.problems import MODEL, Problem, is_task, problem_for
from reproduction.selection.selectors import SELECTORS, selected, texts_of
from reproduction.targets import runs as text_runs
from reproduction.trials import Study, spread

TUNING = ("medicine", "wikipedia + python", "article", *tasks.TUNING, *tasks.PUBLISHED[:7])
TEXT = (
    *("law", "forum", "product", "listing", "python + spanish"),
    *("maths + medicine + novels", "documentation + service"),
)
TASKS = (*tasks.PUBLISHED[7:], "1554", "082")
RATE, CLUSTERS = 1e-4, 16
TEXT_ROWS, TASK_ROWS, TASK_PASSES = 2048, 300, 5
WHOLE_POOL, CLUSTERED = "a Trainer with the pool", "a Trainer with clusters"


def on_selection(data: str, target: str, rows: list[int], seed: int) -> dict[str, float]:
    """Train on some rows of the pool."""
    problem = problem_for(data, target, seed)
    sources = {"selected": [problem.pool_rows[row] for row in rows]}
    return _train(problem, is_task(target), sources, seed, adapt=False, holdout=0, examples=1)


def on_pool(data: str, target: str, clusters: int, seed: int) -> dict[str, float]:
    """Give a Trainer the target, and either the unsorted pool or its clusters as sources."""
    problem = problem_for(data, target, seed)
    sources: Any = problem.pool_rows
    if clusters:
        labels = Groups(
            Pool.of(CorpusConfig()).tokens(texts_of(problem.pool)), clusters, seed
        ).labels
        sources = {
            f"cluster {label}": [sources[row] for row in np.flatnonzero(labels == label)]
            for label in np.unique(labels)
        }
    return _train(problem, is_task(target), sources, seed, target=problem.target_rows)


def _train(
    problem: Problem, has_answers: bool, sources: Any, seed: int, **settings: Any
) -> dict[str, float]:
    """Train, and return the percentage of right answers or else the loss, on the test set."""
    test: Any = problem.test
    if has_answers:
        network, steps = answer_runs.load(MODEL, seed), TASK_ROWS * TASK_PASSES // answer_runs.BATCH
        with answer_runs.new_trainer(
            answer_runs.Ours, network, sources, RATE, steps, seed, **settings
        ) as trainer:
            trainer.train()
        return {"score": 100 * float(np.mean(answer_runs.are_right(network, MODEL, test)))}
    steps = TEXT_ROWS // text_runs.BATCH
    with text_runs.new_trainer(MODEL, sources, RATE, seed, steps, **settings) as trainer:
        trainer.train()
    return {"score": text_runs.example_losses(trainer.model.eval(), test).mean().item()}


def score(study: Study, target: str, arm: str, seed: int) -> float:
    if study.data is None:
        raise InputError("Give --data, a folder with text/, tasks/ and web/.")
    shared = {"data": str(study.data), "target": target, "seed": seed}
    if arm not in SELECTORS:
        return study.once(on_pool, clusters=CLUSTERS * (arm == CLUSTERED), **shared)["score"]
    count = TASK_ROWS if is_task(target) else TEXT_ROWS
    rows = study.once(selected, method=arm, count=count, **shared)["rows"]
    return study.once(on_selection, rows=rows, **shared)["score"]


def report(
    study: Study, name: str, targets: Sequence[str], arms: Sequence[str], seeds: range
) -> None:
    """Print one table for the text targets and one for the tasks, if there are any."""
    for kind, digits in ("text", 3), ("tasks", 1):
        chosen = [target for target in targets if is_task(target) == (kind == "tasks")]
        if not chosen:
            continue
        scores = np.array(  # (targets, arms, seeds)
            [[[score(study, t, arm, seed) for seed in seeds] for arm in arms] for t in chosen]
        )
        means = [*zip(chosen, scores.mean(2), strict=True), ("mean", scores.mean((0, 2)))]
        rows = [[title, *(f"{one:.{digits}f}" for one in row)] for title, row in means]
        by_seed = (scores[:, 1:] - scores[:, :1]).mean(0)
        rows.append(["minus mixmix", "", *(spread(leads, digits) for leads in by_seed)])
        study.table(f"{name}-{kind}", ["target", *arms], rows)


def run(study: Study) -> None:
    report(study, "selection", TEXT, list(SELECTORS), study.seeds(3, 3))
    report(study, "selection", TASKS, list(SELECTORS), study.seeds(5, 5))  # tasks are noisier


def in_a_trainer(study: Study) -> None:
    arms = ["mixmix", "random", WHOLE_POOL, CLUSTERED]
    report(study, "selection-trainer", (*TEXT[-3:], *TASKS[:4]), arms, study.seeds(1, 3))


def tuning(study: Study) -> None:
    report(study, "selection-tuning", TUNING, list(SELECTORS), study.seeds(2, 3))

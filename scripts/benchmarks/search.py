"""Benchmark the search for a target's mixture against the training run itself, on pythia-14m."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.measure import Row, in_new_process
from mixmix.hf import MixMaxTrainer
from reproduction.right_answers import runs as answer_runs
from reproduction.right_answers.tasks import Case
from reproduction.targets.corpus import SIZES, TARGET_EXAMPLES, corpus_for
from reproduction.targets.runs import BATCH, QuickTrainer, new_trainer

MODEL, RATE, STEPS = "EleutherAI/pythia-14m", 5e-5, 250
STOCK_STEPS = 25
"""The stock loss is slow, so time this many steps and extrapolate to the whole run."""


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    search, peak = in_new_process(_search, str(data), 1)
    work = f"find the mixture for {TARGET_EXAMPLES} examples and a run of {STEPS * BATCH:,}"
    for name, trainer_class, steps in (
        ("stock", MixMaxTrainer, STOCK_STEPS),
        ("fused", QuickTrainer, STEPS),
    ):
        run, run_peak = in_new_process(_run, str(data), trainer_class, steps)
        yield Row(
            f"{work}, from 8 sources",
            f"the run, with the {name} loss: {run:.0f} s, {run_peak / 1e9:.2f} GB",
            f"{search:.1f} s, {peak / 1e9:.2f} GB",
            f"{search / run:.2f} of the time, {peak / run_peak:.2f} of the memory",
        )
    larger_search, _ = in_new_process(_search, str(data), 10)
    yield Row(
        "the same from 80 sources",
        f"from 8: {search:.1f} s",
        f"{larger_search:.0f} s",
        f"{larger_search / search:.1f}× the time",
    )
    for what, times in ("a blend of text", _text_times), ("right answers", _answer_times):
        (choosing, run), _ = in_new_process(times, str(data))
        yield Row(
            f"search 8 sources and choose how to train on {TARGET_EXAMPLES} examples of {what}",
            f"the run of {STEPS * BATCH:,} examples, with the fused loss: {run:.0f} s",
            f"{choosing:.1f} s",
            f"{choosing / run:.2f} of the time",
        )


def _text_times(data: str) -> tuple[float, float]:
    return _search(data, 1, train_on_target=True), _run(data, QuickTrainer, STEPS)


def _answer_times(data: str) -> tuple[float, float]:
    """Time the search and the choice, and the run, on a task that a source holds."""
    case, steps = Case("1623", TARGET_EXAMPLES, "the task"), STEPS * BATCH // answer_runs.BATCH
    choosing, total = answer_runs.with_mixmix(data, MODEL, case, 1e-4, steps, 0)["seconds"]
    return choosing, total - choosing


def _search(data: str, copies: int, **settings: Any) -> float:
    corpus = corpus_for(data, MODEL)
    sizes = [*SIZES.items(), ("novels", 1000)]
    sources = {
        f"{kind} {seed}": corpus.examples(kind, "train", size, seed)
        for seed in range(copies)
        for kind, size in sizes
    }
    target = corpus.target("a blend of three", "steer", TARGET_EXAMPLES)
    with TemporaryDirectory() as cache:
        os.environ["MIXMIX_CACHE"] = cache
        with new_trainer(MODEL, sources, RATE, 0, STEPS, target=target, **settings) as trainer:
            started = time.perf_counter()
            trainer.find_mixture()
            return time.perf_counter() - started


def _run(data: str, trainer_class: type[MixMaxTrainer], steps: int) -> float:
    sources = corpus_for(data, MODEL).sources(with_junk=False)
    with new_trainer(
        MODEL, sources, RATE, 0, steps, trainer_class, examples=1, adapt=False
    ) as trainer:
        return trainer.train().metrics["train_runtime"] * STEPS / steps

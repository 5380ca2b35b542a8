"""Benchmark the search for a target's mixture against the training run itself, on pythia-14m."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row, in_new_process
from mixmix.hf import MixMaxTrainer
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


def _search(data: str, copies: int) -> float:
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
        with new_trainer(MODEL, sources, RATE, 0, STEPS, target=target) as trainer:
            started = time.perf_counter()
            trainer.find_mixture()
            return time.perf_counter() - started


def _run(data: str, trainer_class: type[MixMaxTrainer], steps: int) -> float:
    sources = corpus_for(data, MODEL).sources(with_junk=False)
    with new_trainer(
        MODEL, sources, RATE, 0, steps, trainer_class, examples=1, adapt=False
    ) as trainer:
        return trainer.train().metrics["train_runtime"] * STEPS / steps

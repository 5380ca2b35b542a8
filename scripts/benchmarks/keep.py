"""What `keep=True` costs in a run of a million tokens on pythia-14m, in processor time."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from transformers import TrainerCallback

from benchmarks.measure import Row, in_new_process
from mixmix.hf import MixMaxTrainer
from mixmix.keeping.plan import REPLAYED
from mixmix.training.keeper import Keeper
from reproduction.targets.corpus import corpus_for
from reproduction.targets.runs import BATCH, new_trainer

MODEL, RATE, RUN_TOKENS = "EleutherAI/pythia-14m", 5e-5, 10**6
LENGTH, TIMED_STEPS = 64, 8
STEPS = RUN_TOKENS // (BATCH * LENGTH)


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    longer = round(LENGTH * (1 + REPLAYED))
    (_, plain_step, _), plain_peak = in_new_process(_costs, str(data), longer, STEPS // 100, False)
    (start, step, checks), peak = in_new_process(_costs, str(data), LENGTH, STEPS, True)
    (unasked_start, _, unasked_checks), _ = in_new_process(_costs, str(data), LENGTH, STEPS, False)
    run = plain_step * RUN_TOKENS / (BATCH * longer)
    yield Row(
        f"a step with `keep=True`: {BATCH} × {LENGTH} tokens, and an eighth more replayed",
        f"a plain one of as many tokens: {plain_step:.2f} s, {plain_peak / 1e9:.2f} GB",
        f"{step:.2f} s, {peak / 1e9:.2f} GB at the run's peak",
        f"{step / plain_step - 1:+.0%}",
    )
    for work, seconds in {
        "write its samples, for a run of a million tokens": start,
        "check its drift through that run": checks,
        "measure the drift of that run without `keep`": unasked_start + unasked_checks,
    }.items():
        yield Row(work, f"the run: {run:,.0f} s", f"{seconds:.0f} s", f"{seconds / run:+.1%}")


def _costs(data: str, length: int, steps: int, keep: bool) -> tuple[float, float, float]:
    """The seconds before the first step, of a step, and of all the checks that the run plans."""
    passages = corpus_for(data, MODEL).examples("maths", "train", 3000)
    tokens = np.concatenate([row["input_ids"] for row in passages])
    cut = tokens[: len(tokens) // length * length].reshape(-1, length).tolist()
    sources = {"maths": [{"input_ids": row, "labels": row} for row in cut]}
    settings: dict[str, Any] = {"keep": keep, "adapt": False, "callbacks": [clock := _Clock()]}
    with TemporaryDirectory() as cache:
        os.environ["MIXMIX_CACHE"] = cache
        with new_trainer(MODEL, sources, RATE, 0, steps, MixMaxTrainer, **settings) as trainer:
            checks = _timed_checks()
            started = time.process_time()
            trainer.train()
    step = statistics.median(np.diff(clock.starts))
    return clock.starts[0] - started, step, sum(checks)


def _timed_checks() -> list[float]:
    """A run that is stopped early checks once. This lists that time for each check it planned."""
    seconds: list[float] = []
    check = Keeper._check

    def timed(keeper: Any, fit: Any) -> Any:
        started = time.process_time()
        metrics = check(keeper, fit)
        seconds[:] = [time.process_time() - started] * keeper.plan.checks
        return metrics

    Keeper._check = timed  # type: ignore[method-assign, assignment]
    return seconds


class _Clock(TrainerCallback):
    def __init__(self) -> None:
        self.starts: list[float] = []

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.starts.append(time.process_time())
        control.should_training_stop = len(self.starts) > TIMED_STEPS

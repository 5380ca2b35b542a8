"""Benchmark the CPU time that `keep=True` adds to a run of a million tokens on pythia-14m."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from transformers import TrainerCallback

from benchmarks.measure import Row, in_new_process, peak_bytes
from mixmix.hf import MixMaxTrainer
from mixmix.training.keep.keeper import Keeper
from mixmix.training.keep.sample_budget import REPLAYED
from reproduction.targets.corpus import corpus_for
from reproduction.targets.runs import BATCH, new_trainer

MODEL, RATE, RUN_TOKENS = "EleutherAI/pythia-14m", 5e-5, 10**6
LENGTH, REPEATS = 64, 9
LENGTH_WITH_REPLAY = round(LENGTH * (1 + REPLAYED))
STEPS = RUN_TOKENS // (BATCH * LENGTH)


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    _, plain_peak = in_new_process(_plain_step, str(data))
    (start, step, plain_step, checks, peak), _ = in_new_process(_costs, str(data), True)
    no_keep_costs, _ = in_new_process(_costs, str(data), False)
    no_keep_start, _, no_keep_step, no_keep_checks, _ = no_keep_costs
    step_tokens = BATCH * LENGTH_WITH_REPLAY
    run = plain_step * RUN_TOKENS / step_tokens
    no_keep_run = no_keep_step * RUN_TOKENS / step_tokens
    yield Row(
        f"a step with `keep=True`: {BATCH} × {LENGTH} tokens, plus an eighth as many replayed",
        f"a plain step with as many tokens: {plain_step:.2f} s, {plain_peak / 1e9:.2f} GB",
        f"{step:.2f} s, a peak of {peak / 1e9:.2f} GB over generating samples and two steps",
        f"{step / plain_step - 1:+.0%}",
    )
    for work, seconds, total in (
        ("generate `keep`'s samples for a run of a million tokens", start, run),
        ("check the drift during that run", checks, run),
        ("measure the drift without `keep`", no_keep_start + no_keep_checks, no_keep_run),
    ):
        yield Row(work, f"the run: {total:,.0f} s", f"{seconds:.0f} s", f"{seconds / total:+.1%}")


def _costs(data: str, keep: bool) -> tuple[float, float, float, float, int]:
    """Measure the costs of a run, in CPU seconds and bytes.

    Returns:
        The time before the first step, the median time of a step and of a plain step, the total
        time of all planned drift checks, and the peak memory up to the end of the second step.
    """
    clock = _Clock(REPEATS if keep else 2, partial(_plain_step, data))
    with TemporaryDirectory() as cache:
        os.environ["MIXMIX_CACHE"] = cache
        with _trainer(data, LENGTH, STEPS, keep, clock) as trainer:
            checks = _timed_checks()
            started = time.process_time()
            trainer.train()
    step = statistics.median(clock.steps[1:])
    plain_step = statistics.median(clock.others)
    return clock.first - started, step, plain_step, sum(checks), clock.peak


def _plain_step(data: str) -> float:
    clock = _Clock(1)
    with _trainer(data, LENGTH_WITH_REPLAY, 2, False, clock) as trainer:
        trainer.train()
    return clock.steps[1]


def _trainer(data: str, length: int, steps: int, keep: bool, clock: _Clock) -> Any:
    passages = corpus_for(data, MODEL).examples("maths", "train", 3000)
    tokens = np.concatenate([row["input_ids"] for row in passages])
    sequences = tokens[: len(tokens) // length * length].reshape(-1, length).tolist()
    sources = {"maths": [{"input_ids": row, "labels": row} for row in sequences]}
    settings: dict[str, Any] = {"keep": keep, "adapt": False, "callbacks": [clock]}
    return new_trainer(MODEL, sources, RATE, 0, steps, MixMaxTrainer, **settings)


def _timed_checks() -> list[float]:
    """Patch `Keeper` to time its drift check, and return the list that receives the times.

    The benchmark stops early and checks only once, so that time is repeated for each planned check.
    """
    seconds: list[float] = []
    check = Keeper._check

    def timed(keeper: Any, fit: Any) -> Any:
        started = time.process_time()
        metrics = check(keeper, fit)
        seconds[:] = [time.process_time() - started] * keeper.plan.checks
        return metrics

    Keeper._check = timed  # type: ignore[method-assign, assignment]
    return seconds


@dataclass(eq=False)
class _Clock(TrainerCallback):
    """Times one warm-up step and then `repeats` more.

    After each step but the first it calls `other`, which returns the time of a baseline step.
    Alternating the two cancels out changes in machine load.
    """

    repeats: int
    other: Callable[[], float] = float
    steps: list[float] = field(default_factory=list)
    others: list[float] = field(default_factory=list)
    first: float = 0.0
    peak: int = 0

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._began = time.process_time()
        self.first = self.first or self._began

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.steps.append(time.process_time() - self._began)
        if self.steps[1:]:
            self.peak = self.peak or peak_bytes()
            self.others.append(self.other())
        control.should_training_stop = len(self.steps) > self.repeats

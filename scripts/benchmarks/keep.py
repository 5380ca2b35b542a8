"""What `keep=True` costs in a run of a million tokens on pythia-14m, in processor time."""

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
LENGTH, TURNS = 64, 9
LONGER = round(LENGTH * (1 + REPLAYED))
STEPS = RUN_TOKENS // (BATCH * LENGTH)


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    _, plain_peak = in_new_process(_plain_step, str(data))
    (start, step, plain_step, checks, peak), _ = in_new_process(_costs, str(data), True)
    (unasked_start, _, unasked_plain, unasked_checks, _), _ = in_new_process(
        _costs, str(data), False
    )
    run, unasked_run = (one * RUN_TOKENS / (BATCH * LONGER) for one in (plain_step, unasked_plain))
    yield Row(
        f"a step with `keep=True`: {BATCH} × {LENGTH} tokens, and an eighth more replayed",
        f"a plain one of as many tokens: {plain_step:.2f} s, {plain_peak / 1e9:.2f} GB",
        f"{step:.2f} s, {peak / 1e9:.2f} GB at the peak of writing and two steps",
        f"{step / plain_step - 1:+.0%}",
    )
    for work, seconds, whole in (
        ("write its samples, for a run of a million tokens", start, run),
        ("check its drift through that run", checks, run),
        ("measure that drift without `keep`", unasked_start + unasked_checks, unasked_run),
    ):
        yield Row(work, f"the run: {whole:,.0f} s", f"{seconds:.0f} s", f"{seconds / whole:+.1%}")


def _costs(data: str, keep: bool) -> tuple[float, float, float, float, int]:
    """The seconds before the first step, of a step, of a plain step and of all the checks that the
    run plans, and its peak bytes up to the second step's end."""
    clock = _Clock(TURNS if keep else 2, partial(_plain_step, data))
    with TemporaryDirectory() as cache:
        os.environ["MIXMIX_CACHE"] = cache
        with _trainer(data, LENGTH, STEPS, keep, clock) as trainer:
            checks = _timed_checks()
            started = time.process_time()
            trainer.train()
    steps = map(statistics.median, (clock.steps[1:], clock.others))
    return clock.first - started, next(steps), next(steps), sum(checks), clock.peak


def _plain_step(data: str) -> float:
    with _trainer(data, LONGER, 2, False, clock := _Clock(1)) as trainer:
        trainer.train()
    return clock.steps[1]


def _trainer(data: str, length: int, steps: int, keep: bool, clock: _Clock) -> Any:
    passages = corpus_for(data, MODEL).examples("maths", "train", 3000)
    tokens = np.concatenate([row["input_ids"] for row in passages])
    cut = tokens[: len(tokens) // length * length].reshape(-1, length).tolist()
    sources = {"maths": [{"input_ids": row, "labels": row} for row in cut]}
    settings: dict[str, Any] = {"keep": keep, "adapt": False, "callbacks": [clock]}
    return new_trainer(MODEL, sources, RATE, 0, steps, MixMaxTrainer, **settings)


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


@dataclass(eq=False)
class _Clock(TrainerCallback):
    """Times a step to warm up and then `turns` more. The machine's speed drifts, so each of those
    takes turns with `other`, which returns its own seconds."""

    turns: int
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
        control.should_training_stop = len(self.steps) > self.turns

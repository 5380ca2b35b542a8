"""Benchmark training steps of a Llama with 0.6 billion parameters, if there is a GPU."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from transformers import TrainerCallback
from trl import SFTTrainer

from benchmarks.long_rows import random_rows, release_gpu_memory, sft_arguments
from benchmarks.measure import Row
from mixmix.hf import MixMaxSFTTrainer

SHAPE, BATCH, LENGTH, STEPS = (24, 1024), 16, 1024, 14


class _Clock(TrainerCallback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_step_end(self, *_: Any, **__: Any) -> None:
        torch.cuda.synchronize()
        self.times.append(time.perf_counter())


def rows(data: Path | None) -> Iterator[Row]:
    if not torch.cuda.is_available():
        return
    stock = _step_seconds()
    for work, keep in ("on fixed weights", False), ("with keep=True", True):
        ours = _step_seconds(keep=keep, adapt=False)
        yield Row(
            f"a step of {BATCH} × {LENGTH:,} tokens in bf16, {work}",
            f"stock SFTTrainer: {1000 * stock:.0f} ms",
            f"{1000 * ours:.0f} ms",
            f"{ours / stock - 1:+.0%}",
        )


def _step_seconds(**settings: Any) -> float:
    """Return the median time of a step. With no settings, it is that of TRL's own trainer."""
    release_gpu_memory()
    clock, sources = _Clock(), {name: random_rows(*[LENGTH] * 128, seed=ord(name)) for name in "ab"}
    with TemporaryDirectory() as out:
        given = sft_arguments(SHAPE, out, max_steps=STEPS, per_device_train_batch_size=BATCH)
        given |= {"train_dataset": sources if settings else sources["a"], "callbacks": [clock]}
        (MixMaxSFTTrainer if settings else SFTTrainer)(**given, **settings).train()
    return float(np.median(np.diff(clock.times)))

"""Benchmark text.yaml against its version in release 0.1, and against the same Llama on AdamW."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row
from mixmix.config.loading import SHIPPED
from mixmix.experiments.run import train
from mixmix.experiments.run_config import load_config
from mixmix.runs.results import MethodResult

RELEASED = str(SHIPPED / "0.1" / "text.yaml")
ADAMW = "--optim.name adamw --optim.learning_rate 0.003 --trainer.max_steps 800"
"""On other seeds' validation data, this rate ties with 0.002 and beats 0.004, 0.005 and 0.01."""
LENGTHS = (220, 240, 260, 300, 340, 380, 440, 520)
"""Step counts to try, shortest first. Each is a separate run, so the learning rate fully decays."""


def run(config: str, flags: str, data: Path | None) -> dict[str, MethodResult]:
    with TemporaryDirectory() as scratch:
        extra_flags = ["--out", scratch, "--trainer.enable_progress_bar", "false"]
        extra_flags += ["--data.path", str(data / "text")] if data else []
        return train(load_config(config, [*flags.split(), *extra_flags]))[0].methods


def rows(data: Path | None) -> Iterator[Row]:
    def balanced(config: str, flags: str = "") -> MethodResult:
        return run(config, f"--methods balanced {flags}", data)["balanced"]

    def shortest_run_to(goal: float) -> MethodResult:
        for steps in LENGTHS:
            result = balanced("text.yaml", f"--trainer.max_steps {steps}")
            if result.mean_loss <= goal:
                break
        return result

    balanced("text.yaml", "--trainer.max_steps 5 --max_held_out 8")  # warm up: import and tokenise
    baselines = {
        "GPTNeo under AdamW, `0.1/text.yaml`": balanced(RELEASED),
        "the same Llama under tuned AdamW": balanced("text.yaml", ADAMW),
    }
    for name, baseline in baselines.items():
        ours = shortest_run_to(baseline.mean_loss)
        ratio = (baseline.seconds or 0.0) / (ours.seconds or 1.0)
        reached = ours.mean_loss <= baseline.mean_loss
        yield Row(
            "train `text.yaml`'s balanced model to the baseline's mean test loss",
            f"{name}: {baseline.seconds:.1f} s, {baseline.mean_loss:.3f}",
            f"{ours.seconds:.1f} s, {ours.mean_loss:.3f}",
            f"{ratio:.1f}× faster" if reached else "the baseline's loss is lower",
        )

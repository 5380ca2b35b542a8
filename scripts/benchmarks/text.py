"""text.yaml against the recipe of release 0.1 and a stock Llama."""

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
"""On other seeds' validation data it ties with 0.002, and beats 0.004, 0.005 and 0.01."""
LENGTHS = (220, 240, 260, 300, 340, 380, 440, 520)
"""Steps to try, shortest first. Each is a run of its own, so that its rate has fully decayed."""


def run(config: str, words: str, data: Path | None) -> dict[str, MethodResult]:
    with TemporaryDirectory() as scratch:
        more = ["--out", scratch, "--trainer.enable_progress_bar", "false"]
        more += ["--data.path", str(data / "text")] if data else []
        return train(load_config(config, [*words.split(), *more]))[0].methods


def rows(data: Path | None) -> Iterator[Row]:
    def balanced(config: str, words: str = "") -> MethodResult:
        return run(config, f"--methods balanced {words}", data)["balanced"]

    def reaching(goal: float) -> MethodResult:
        for steps in LENGTHS:
            result = balanced("text.yaml", f"--trainer.max_steps {steps}")
            if result.mean_loss <= goal:
                break
        return result

    balanced("text.yaml", "--trainer.max_steps 5 --max_held_out 8")  # loads and tokenises
    baselines = {
        "GPTNeo under AdamW, `0.1/text.yaml`": balanced(RELEASED),
        "the same Llama under tuned AdamW": balanced("text.yaml", ADAMW),
    }
    for name, theirs in baselines.items():
        ours = reaching(theirs.mean_loss)
        ratio = (theirs.seconds or 0.0) / (ours.seconds or 1.0)
        yield Row(
            "train `text.yaml`'s balanced model to the baseline's mean test loss",
            f"{name}: {theirs.seconds:.1f} s, {theirs.mean_loss:.3f}",
            f"{ours.seconds:.1f} s, {ours.mean_loss:.3f}",
            f"{ratio:.1f}× faster" if ours.mean_loss <= theirs.mean_loss else "its loss is lower",
        )

"""text.yaml against the recipe of release 0.1 and a stock Llama."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row
from mixmix.config.loading import SHIPPED
from mixmix.runs.results import MethodResult
from mixmix.tracks.config import load_config
from mixmix.tracks.train import train

RELEASED = str(SHIPPED / "0.1" / "text.yaml")
ADAMW = "--optim.name adamw --optim.learning_rate 0.003"
"""On other seeds' validation data it ties with 0.002, and beats 0.004, 0.005 and 0.01."""
LENGTHS = {"": (220, 240, 260, 300), ADAMW: (600, 700, 800, 900, 1000)}
"""Steps to try, shortest first. Each is a run of its own, so that its rate has fully decayed."""


def run(config: str, words: str, data: Path | None) -> dict[str, MethodResult]:
    with TemporaryDirectory() as scratch:
        more = ["--out", scratch, "--trainer.enable_progress_bar", "false"]
        more += ["--data.path", str(data / "text")] if data else []
        return train(load_config(config, [*words.split(), *more]))[0].methods


def rows(data: Path | None) -> Iterator[Row]:
    def balanced(config: str, words: str = "") -> MethodResult:
        return run(config, f"--methods balanced {words}", data)["balanced"]

    def reaching(goal: float, words: str) -> tuple[float, str]:
        for steps in LENGTHS[words]:
            result = balanced("text.yaml", f"{words} --trainer.max_steps {steps}")
            if result.mean_loss <= goal:
                break
        seconds = result.seconds or 0.0
        return seconds, f"{seconds:.1f} s, {steps:,} steps, {result.mean_loss:.3f}"

    balanced("text.yaml", "--trainer.max_steps 5 --max_held_out 8")  # loads and tokenises
    released, shipped = balanced(RELEASED), balanced("text.yaml")
    before, now = released.seconds or 0.0, shipped.seconds or 0.0
    (ours, our_text), (stock, stock_text) = (reaching(released.mean_loss, w) for w in LENGTHS)
    yield Row(
        "training on balanced weights to release 0.1's mean test loss",
        f"its recipe: {before:.1f} s, {released.mean_loss:.3f}; Llama under AdamW: {stock_text}",
        our_text,
        f"{before / ours:.1f}× and {stock / ours:.1f}× faster",
    )
    yield Row(
        "training `text.yaml`'s balanced model",
        f"release 0.1's: {before:.1f} s, mean test loss {released.mean_loss:.3f}",
        f"{now:.1f} s, {shipped.mean_loss:.3f}",
        f"{now / before:.2f} of the time",
    )

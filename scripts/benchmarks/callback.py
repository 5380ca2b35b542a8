"""What adapting the weights adds to a default text run."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row
from mixmix.tracks.config import load_config
from mixmix.tracks.train import train

REPEATS = 3


def rows(data: Path | None) -> Iterator[Row]:
    seconds: dict[str, list[float]] = {"mixmax": [], "balanced": []}
    for _ in range(REPEATS):
        with TemporaryDirectory() as scratch:
            words = ["--out", scratch, "--trainer.enable_progress_bar", "false"]
            words += ["--data.path", str(data / "text")] if data else []
            for name, method in train(load_config("text.yaml", words))[0].methods.items():
                seconds[name].append(method.seconds or 0.0)
    adapted, fixed = map(statistics.median, seconds.values())
    yield Row(
        "the callback in a default text run",
        f"fixed weights: {fixed:.1f} s",
        f"{adapted:.1f} s",
        f"{adapted / fixed - 1:+.1%}",
        "under +10%",
    )

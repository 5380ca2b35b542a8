"""Benchmark the overhead of adapting the weights while `text.yaml` trains."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row
from benchmarks.text import run

REPEATS = 12
SHORT = "--trainer.max_steps 30 --mixmax.stages 2 --max_held_out 48"
"""A short run with stages of the usual length, so that machine load affects both methods alike."""
CORPORA = {
    "the callback in `text.yaml`": "",
    "the same when every domain repeats": "--data.max_tokens_per_domain 3000",
}


def rows(data: Path | None) -> Iterator[Row]:
    def seconds(method: str, corpus: str) -> float:
        return run("text.yaml", f"{SHORT} --methods {method} {corpus}", data)[method].seconds or 0.0

    for work, corpus in CORPORA.items():
        seconds("balanced", corpus)  # warm up: import and tokenise
        timings = [(seconds("balanced", corpus), seconds("mixmax", corpus)) for _ in range(REPEATS)]
        fixed, adapting = map(statistics.median, zip(*timings, strict=True))
        low, median, high = statistics.quantiles(after / before - 1 for before, after in timings)
        yield Row(
            work,
            f"30 steps on fixed weights: {fixed:.2f} s",
            f"{adapting:.2f} s",
            f"{median:+.0%}; quartiles {low:+.0%} and {high:+.0%} over {REPEATS} repeats",
        )

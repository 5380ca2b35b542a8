"""What adapting the weights adds to `text.yaml`'s training."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row
from benchmarks.text import run

TURNS = 12
SHORT = "--trainer.max_steps 30 --mixmax.stages 2 --max_held_out 48"
"""Stages as long as the config's own, but few, so that the machine's drift hits both kinds."""
CORPORA = {
    "the callback in `text.yaml`": "",
    "the same when every domain repeats": "--data.max_tokens_per_domain 3000",
}


def rows(data: Path | None) -> Iterator[Row]:
    def seconds(method: str, corpus: str) -> float:
        return run("text.yaml", f"{SHORT} --methods {method} {corpus}", data)[method].seconds or 0.0

    for work, corpus in CORPORA.items():
        seconds("balanced", corpus)  # loads and tokenises
        turns = [(seconds("balanced", corpus), seconds("mixmax", corpus)) for _ in range(TURNS)]
        fixed, ours = map(statistics.median, zip(*turns, strict=True))
        low, middle, high = statistics.quantiles(after / before - 1 for before, after in turns)
        yield Row(
            work,
            f"30 steps on fixed weights: {fixed:.2f} s",
            f"{ours:.2f} s",
            f"{middle:+.0%}; half of {TURNS} turns are between {low:+.0%} and {high:+.0%}",
        )

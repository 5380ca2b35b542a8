"""What adapting the weights adds to `text.yaml`'s training."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row
from benchmarks.text import run

TURNS = 12
SHORT = "--trainer.max_steps 30 --mixmax.stages 2 --max_held_out 48"
"""Stages as long as the config's own, but few, so that the machine's drift hits every kind."""
FIXED = "--methods balanced"
ADAPTING = {
    "the callback in `text.yaml`": "--methods mixmax",
    "the same once a domain repeats, when it scores validation data": (
        "--methods mixmax --mixmax.evidence validation"
    ),
}


def rows(data: Path | None) -> Iterator[Row]:
    def seconds(words: str) -> float:
        (result,) = run("text.yaml", f"{SHORT} {words}", data).values()
        return result.seconds or 0.0

    seconds(FIXED)  # loads and tokenises
    turns = [{words: seconds(words) for words in (FIXED, *ADAPTING.values())} for _ in range(TURNS)]
    for work, words in ADAPTING.items():
        fixed, ours = (statistics.median(turn[kind] for turn in turns) for kind in (FIXED, words))
        low, middle, high = statistics.quantiles(turn[words] / turn[FIXED] - 1 for turn in turns)
        yield Row(
            work,
            f"30 steps on fixed weights: {fixed:.2f} s",
            f"{ours:.2f} s",
            f"{middle:+.0%}; half of {TURNS} turns are between {low:+.0%} and {high:+.0%}",
        )

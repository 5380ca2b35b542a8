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
SCARCE = "--data.max_tokens_per_domain 3000"
ADAPTING = {
    "the callback in `text.yaml`": ("", ""),
    "the same when every domain repeats, with `scored_share`": (
        SCARCE,
        "--mixmax.scored_share 0.1",
    ),
    "the same on `evidence: validation`": ("", "--mixmax.evidence validation"),
}
"""The words for the data, and those for the method."""


def rows(data: Path | None) -> Iterator[Row]:
    def seconds(words: str) -> float:
        (result,) = run("text.yaml", f"{SHORT} {words}", data).values()
        return result.seconds or 0.0

    pairs = {
        work: (f"{FIXED} {corpus}", f"--methods mixmax {corpus} {method}")
        for work, (corpus, method) in ADAPTING.items()
    }
    for fixed_words in {pair[0] for pair in pairs.values()}:
        seconds(fixed_words)  # loads and tokenises
    kinds = dict.fromkeys(words for pair in pairs.values() for words in pair)
    turns = [{words: seconds(words) for words in kinds} for _ in range(TURNS)]
    for work, (before, after) in pairs.items():
        fixed, ours = (statistics.median(turn[kind] for turn in turns) for kind in (before, after))
        low, middle, high = statistics.quantiles(turn[after] / turn[before] - 1 for turn in turns)
        yield Row(
            work,
            f"30 steps on fixed weights: {fixed:.2f} s",
            f"{ours:.2f} s",
            f"{middle:+.0%}; half of {TURNS} turns are between {low:+.0%} and {high:+.0%}",
        )

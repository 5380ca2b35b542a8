"""What adapting the weights adds to a default text run."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.measure import Row
from benchmarks.text import run
from mixmix import StageCallback

ORDERS = ("mixmax,balanced", "balanced,mixmax", "mixmax,balanced")


def rows(data: Path | None) -> Iterator[Row]:
    """Two runs differ by as much as the machine does, so the callback is also timed directly."""
    hook, inside = StageCallback.on_train_batch_end, []

    def timed(*arguments: Any) -> None:
        started = time.perf_counter()
        hook(*arguments)
        inside.append(time.perf_counter() - started)

    run("text.yaml", "--trainer.max_steps 5 --max_held_out 8", data)  # loads and tokenises
    with patch.object(StageCallback, "on_train_batch_end", timed):
        runs = [run("text.yaml", f"--methods {order}", data)[0] for order in ORDERS]
    adapted, fixed = (
        statistics.mean(methods[name].seconds or 0.0 for methods in runs)
        for name in ("mixmax", "balanced")
    )
    own = sum(inside) / len(runs)
    yield Row(
        "the callback in `text.yaml`",
        f"fixed weights: {fixed:.1f} s",
        f"{adapted:.1f} s, of which {own:.1f} s are in the callback",
        f"{adapted / fixed - 1:+.1%} between runs, {own / (adapted - own):+.1%} within them",
    )

"""Run a model over batches without training it. Every kind of scoring uses this loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, TypeVar

from mixmix.training.devices import seeded
from mixmix.training.kernels.architecture import evaluating

B = TypeVar("B")
R = TypeVar("R")


def measure_batches(
    model: Any, batches: Iterable[B], measure: Callable[[B], R], seed: int | None = None
) -> list[R]:
    """Return `measure(batch)` for each batch, with the model's dropout and gradients turned off.

    Args:
        seed: fixes any randomness in loading and measuring, such as a collator's masking, and
            leaves the run's own random state as it was.
    """
    with evaluating(model), nullcontext() if seed is None else seeded(seed):
        return [measure(batch) for batch in batches]

"""Accumulated batches that count by their tokens, as one large batch would."""

from __future__ import annotations

from typing import Any

import torch
from lightning.pytorch.strategies import FSDPStrategy
from torch import Tensor


class Accumulation:
    """Lightning averages a step's batches evenly, though their sizes may differ.

    A batch's size is known only once its losses are. So each loss is divided by the mean size so
    far, and the gradients from before are rescaled to that mean. Equal sizes change nothing.
    """

    def __init__(self) -> None:
        self._batches = 0
        self._total: Any = 0

    def divisor(self, size: Tensor, batch_index: int, trainer: Any) -> Tensor:
        """What to divide the summed loss of a batch of `size` tokens by."""
        strategy = trainer.strategy
        hides_gradients = strategy.handles_gradient_accumulation or isinstance(
            strategy, FSDPStrategy
        )
        if batch_index % trainer.accumulate_grad_batches == 0 or hides_gradients:
            self._batches, self._total = 0, 0
        before = self._mean() if self._batches else None
        self._batches, self._total = self._batches + 1, self._total + size
        mean = self._mean()
        if before is not None and not (mean.is_cpu and before == mean):
            _scale_gradients(trainer.optimizers[0], before / mean)
        return mean

    def _mean(self) -> Tensor:
        return self._total.clamp(min=1) / self._batches


def _scale_gradients(optimizer: torch.optim.Optimizer, factor: Tensor) -> None:
    weights = (weight for group in optimizer.param_groups for weight in group["params"])
    with torch.no_grad():
        for gradient in (weight.grad for weight in weights if weight.grad is not None):
            getattr(gradient, "to_local", gradient.detach)().mul_(factor)  # a shard, under FSDP2

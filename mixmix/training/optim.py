"""AdamW with warm-up and decay."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from lightning import Trainer


class AdamWSchedule(NamedTuple):
    learning_rate: float
    weight_decay: float
    warmup: float
    decay_to: float

    def build(self, parameters: Iterable[torch.Tensor], trainer: Trainer) -> dict[str, Any]:
        """What `configure_optimizers` returns."""
        optimizer = torch.optim.AdamW(
            parameters,
            lr=self.learning_rate,
            weight_decay=self.weight_decay,
            # Lightning refuses to clip a fused optimiser's gradients in mixed precision.
            fused=not (trainer.gradient_clip_val and "mixed" in trainer.precision),
        )
        if (self.warmup, self.decay_to) == (0, 1):
            return {"optimizer": optimizer}
        steps = trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return {"optimizer": optimizer}
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.factor(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rates, "interval": "step"}}

    def factor(self, step: int, steps: float) -> float:
        rising = math.ceil(self.warmup * steps)
        if step < rising:
            return (step + 1) / rising
        progress = min((step - rising) / max(steps - rising, 1), 1)
        return self.decay_to + (1 - self.decay_to) * (1 + math.cos(math.pi * progress)) / 2

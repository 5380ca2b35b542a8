"""AdamW or Muon, with warm-up and decay."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import torch
from lightning import Trainer

from mixmix.kernels.muon import Muon

OptimizerName = Literal["adamw", "muon"]


class Schedule(NamedTuple):
    learning_rate: float
    weight_decay: float
    warmup: float
    decay_to: float
    optimizer: OptimizerName = "adamw"
    betas: tuple[float, float] = (0.9, 0.999)

    def build(self, module: torch.nn.Module, trainer: Trainer) -> dict[str, Any]:
        """What `configure_optimizers` returns."""
        # Lightning refuses to clip a fused optimiser's gradients in mixed precision.
        can_fuse = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = self.new_optimizer(module, can_fuse)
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

    def new_optimizer(
        self, module: torch.nn.Module, can_fuse: bool = True
    ) -> torch.optim.Optimizer:
        if self.optimizer == "muon":
            return self._muon(module)
        return torch.optim.AdamW(
            module.parameters(),
            lr=self.learning_rate,
            betas=self.betas,
            weight_decay=self.weight_decay,
            fused=can_fuse or None,  # False would also turn off the next best way
        )

    def _muon(self, module: Any) -> torch.optim.Optimizer:
        tables = [part for part in module.modules() if isinstance(part, torch.nn.Embedding)]
        tables += filter(None, [module.model.get_output_embeddings()])
        by_token = {id(weight) for table in tables for weight in table.parameters()}
        matrices: list[torch.Tensor] = []
        others: list[torch.Tensor] = []
        for weight in module.parameters():
            (matrices if weight.ndim == 2 and id(weight) not in by_token else others).append(weight)
        return Muon(matrices, others, self.learning_rate, self.weight_decay, self.betas)

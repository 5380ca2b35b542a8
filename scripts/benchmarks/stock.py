"""The baseline: transformers' own model and torch's AdamW under a plain Lightning Trainer."""

from __future__ import annotations

import logging
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch.utils.data import DataLoader

from mixmix.training.kernels.gptneo import AutoModelForCausalLM
from mixmix.training.proxies import QUIET

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)

PLAIN: dict[str, Any] = QUIET | {"enable_progress_bar": False, "accelerator": "cpu"}
"""Trainer arguments for both the baseline and mixmix: no logging and no progress bar."""


class Stock(LightningModule):
    def __init__(self, config: Any, learning_rate: float) -> None:
        super().__init__()
        self.model = AutoModelForCausalLM.from_config(config)
        self.learning_rate = learning_rate

    def token_losses(self, tokens: torch.Tensor) -> torch.Tensor:
        logits = self.model(input_ids=tokens[:, :-1].clamp(min=0), use_cache=False).logits
        targets = tokens[:, 1:]
        losses = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), targets.flatten(), reduction="none"
        )
        return losses.view_as(targets)

    def training_step(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.token_losses(tokens).sum() / (tokens[:, 1:] >= 0).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.learning_rate)

    def fit(self, examples: Any, batch_size: int, **arguments: Any) -> Stock:
        Trainer(**PLAIN, **arguments).fit(self, DataLoader(examples, batch_size, shuffle=True))
        return self

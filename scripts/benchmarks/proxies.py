"""Benchmark the training and scoring of the three Markov proxies."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.measure import Row, median_seconds
from benchmarks.stock import PLAIN, Stock
from mixmix import CausalLM, MixMaxDataModule, ProxyTrainer
from mixmix.experiments.markov.markov_config import ChainsConfig
from mixmix.experiments.markov.markov_run import draw_data
from mixmix.training.kernels.gptneo import gptneo_config

SHAPE: dict[str, Any] = {"hidden_size": 6, "num_heads": 2, "intermediate_size": 8}
BATCH_SIZE, EPOCHS, RATE = 100, 10, 0.01


def rows(data: Path | None) -> Iterator[Row]:
    task = draw_data(ChainsConfig(train_per_length=600), seed=0)[1]
    held_out = torch.tensor(np.concatenate(list(task.test.datasets.values())))
    groups = np.repeat(np.arange(3), task.test.sizes)
    losses: dict[str, list[float]] = {"stock": [], "ours": []}

    def stock() -> None:
        torch.manual_seed(len(losses["stock"]))
        columns = []
        for examples in task.train.datasets.values():
            module = Stock(gptneo_config(6, 12, **SHAPE), RATE)
            module.fit(torch.tensor(examples), BATCH_SIZE, max_epochs=EPOCHS)
            with torch.no_grad():
                columns.append(torch.cat([*map(module.token_losses, held_out.split(BATCH_SIZE))]))
        sequence_losses = torch.stack(columns).sum(2)  # (proxies, sequences)
        losses["stock"].append(sequence_losses[groups, range(len(groups))].mean().item())

    def ours() -> None:
        datamodule = MixMaxDataModule(
            task.train, task.test, batch_size=BATCH_SIZE, seed=len(losses["ours"])
        )
        proxies = ProxyTrainer(
            lambda: CausalLM.gptneo(6, 12, learning_rate=RATE, **SHAPE), max_epochs=EPOCHS, **PLAIN
        )
        scores = proxies.fit(datamodule).scores(datamodule)
        losses["ours"].append(-scores.values[range(len(groups)), groups].mean())

    stock_seconds, our_seconds = median_seconds(stock, ours)
    stock_loss = np.median(losses["stock"])
    yield Row(
        f"train and score three Markov proxies, {EPOCHS} epochs, batches of {BATCH_SIZE}",
        f"stock, one after another: {stock_seconds:.1f} s, held-out loss {stock_loss:.3f}",
        f"{our_seconds:.1f} s, loss {np.median(losses['ours']):.3f}",
        f"{stock_seconds / our_seconds:.1f}×",
    )

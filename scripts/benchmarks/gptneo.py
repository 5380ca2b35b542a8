"""Benchmark the training of a GPTNeo of width 128 on sequences of 256 tokens."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import torch
from lightning import Trainer

from benchmarks.measure import Row, median_seconds
from benchmarks.stock import PLAIN, Stock
from mixmix import CausalLM, MixMaxDataModule
from mixmix.training.kernels.gptneo import gptneo_config

VOCABULARY, CONTEXT, WIDTH, LAYERS, BATCH_SIZE, STEPS = 257, 256, 128, 2, 16, 20


def rows(data: Path | None) -> Iterator[Row]:
    examples = torch.randint(VOCABULARY, (BATCH_SIZE * STEPS, CONTEXT + 1))

    def stock() -> None:
        config = gptneo_config(VOCABULARY, CONTEXT, WIDTH, LAYERS)
        Stock(config, 1e-3).fit(examples, BATCH_SIZE, max_steps=STEPS)

    def ours() -> None:
        module = CausalLM.gptneo(
            VOCABULARY, CONTEXT, hidden_size=WIDTH, num_layers=LAYERS, learning_rate=1e-3
        )
        datamodule = MixMaxDataModule({"all": examples}, holdout=0, batch_size=BATCH_SIZE)
        Trainer(max_steps=STEPS, **PLAIN).fit(module, datamodule=datamodule)

    stock_seconds, our_seconds = median_seconds(stock, ours)
    tokens = STEPS * BATCH_SIZE * CONTEXT
    yield Row(
        f"train GPTNeo, width {WIDTH}, {CONTEXT} tokens",
        f"stock: {tokens / stock_seconds:,.0f} tokens/s",
        f"{tokens / our_seconds:,.0f} tokens/s",
        f"{stock_seconds / our_seconds:.2f}×",
    )

"""A model 64 wide on 256 tokens at a time, with a vocabulary of GPT-NeoX's size."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from benchmarks.measure import Row, in_new_process
from benchmarks.stock import PLAIN, Stock
from mixmix import CausalLM, MixMaxDataModule
from mixmix.corpus import CorpusConfig, prepare
from mixmix.data.windows import TokenWindows
from mixmix.files import default_cache
from mixmix.training.kernels.gptneo import AutoModelForCausalLM

WORDS, CONTEXT, BATCH_SIZE, STEPS, TURNS = 50_277, 256, 8, 4, 3
KINDS = ("stock", "fused", "sampled")


def rows(data: Path | None) -> Iterator[Row]:
    examples = _examples(data)
    turns = [
        {kind: _speeds(kind, examples, BATCH_SIZE, STEPS) for kind in KINDS} for _ in range(TURNS)
    ]
    speeds = {kind: np.median([turn[kind] for turn in turns], axis=0) for kind in KINDS}

    def memory(kind: str, batch_size: int = BATCH_SIZE) -> float:
        return in_new_process(_speeds, kind, examples, batch_size, 2)[1] / 1e9

    def figures(kind: str, peak: float) -> str:
        return "{:,.0f} and {:,.0f} tokens/s, ".format(*speeds[kind]) + f"{peak:.2f} GB"

    stock = memory("stock")
    for kind, work in (("fused", "train and score"), ("sampled", "the same, only to find weights")):
        peak = memory(kind)
        yield Row(
            f"{work}: GPT-NeoX's vocabulary, 64 wide, batches of {BATCH_SIZE} × {CONTEXT}",
            f"stock model and loss: {figures('stock', stock)}",
            f"{figures(kind, peak)}; {memory(kind, 4 * BATCH_SIZE):.2f} GB at four times the batch",
            "{:.1f}× and {:.1f}×, ".format(*speeds[kind] / speeds["stock"])
            + f"in {peak / stock:.2f} of the memory",
        )


def _examples(data: Path | None) -> np.ndarray:
    count = 4 * BATCH_SIZE * STEPS
    if data is None:
        return np.random.default_rng(0).zipf(1.2, (count, CONTEXT + 1)) % WORDS
    tokenizer = data / "tokenizer" / "tokenizer.json"
    corpus = CorpusConfig(path=str(data / "text" / "wikipedia.jsonl"), tokenizer=str(tokenizer))
    (domain,) = prepare(corpus, default_cache()).domains.values()
    return TokenWindows(domain.tokens("train"), CONTEXT)[np.arange(count)]


def _speeds(kind: str, examples: np.ndarray, batch_size: int, steps: int) -> tuple[float, float]:
    """Tokens a second, in training and in scoring."""
    from transformers import LlamaConfig

    shape = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 4}
    config = LlamaConfig(vocab_size=WORDS, num_hidden_layers=2, **shape)
    tokens = torch.tensor(examples[: batch_size * steps])
    module: Any = (
        Stock(config, 1e-3)
        if kind == "stock"
        else CausalLM(AutoModelForCausalLM.from_config(config))
    )
    module.samples_softmax = kind == "sampled"
    clock = _Clock()
    if kind == "stock":
        module.fit(tokens, batch_size, max_steps=steps, callbacks=[clock])
    else:
        datamodule = MixMaxDataModule({"all": tokens}, holdout=0, batch_size=batch_size)
        Trainer(max_steps=steps, callbacks=[clock], **PLAIN).fit(module, datamodule=datamodule)
    trained = time.perf_counter()
    with torch.no_grad():
        for batch in tokens.split(batch_size):
            (module.token_losses if kind == "stock" else module.losses)(batch)
    scoring = (time.perf_counter() - trained) / steps
    return batch_size * CONTEXT / np.diff(clock.ends).mean(), batch_size * CONTEXT / scoring


class _Clock(Callback):
    """When each step ends. The time before the first end is mostly the Trainer's start."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.ends.append(time.perf_counter())

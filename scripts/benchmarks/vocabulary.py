"""Benchmark a model of width 64 with GPT-NeoX's vocabulary size, on sequences of 256 tokens."""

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

VOCABULARY, CONTEXT, BATCH_SIZE, STEPS, REPEATS = 50_277, 256, 8, 4, 3
KINDS = ("stock", "fused", "sampled")


def rows(data: Path | None) -> Iterator[Row]:
    examples = _examples(data)
    repeats = [
        {kind: _speeds(kind, examples, BATCH_SIZE, STEPS) for kind in KINDS} for _ in range(REPEATS)
    ]
    speeds = {kind: np.median([repeat[kind] for repeat in repeats], axis=0) for kind in KINDS}

    def memory(kind: str, batch_size: int = BATCH_SIZE) -> float:
        return in_new_process(_speeds, kind, examples, batch_size, 2)[1] / 1e9

    def describe(kind: str, peak: float) -> str:
        training, scoring = speeds[kind]
        return f"{training:,.0f} and {scoring:,.0f} tokens/s, {peak:.2f} GB"

    stock_peak = memory("stock")
    for kind, work in (("fused", "train and score"), ("sampled", "the same, sampled softmax")):
        peak = memory(kind)
        larger_peak = memory(kind, 4 * BATCH_SIZE)
        yield Row(
            f"{work}: GPT-NeoX's vocabulary, width 64, batches of {BATCH_SIZE} × {CONTEXT}",
            f"stock model and loss: {describe('stock', stock_peak)}",
            f"{describe(kind, peak)}; {larger_peak:.2f} GB at four times the batch",
            "{:.1f}× and {:.1f}×, ".format(*speeds[kind] / speeds["stock"])
            + f"in {peak / stock_peak:.2f} of the memory",
        )


def _examples(data: Path | None) -> np.ndarray:
    count = 4 * BATCH_SIZE * STEPS
    if data is None:
        return np.random.default_rng(0).zipf(1.2, (count, CONTEXT + 1)) % VOCABULARY
    tokenizer = data / "tokenizer" / "tokenizer.json"
    corpus = CorpusConfig(path=str(data / "text" / "wikipedia.jsonl"), tokenizer=str(tokenizer))
    (domain,) = prepare(corpus, default_cache()).domains.values()
    return TokenWindows(domain.tokens("train"), CONTEXT)[np.arange(count)]


def _speeds(kind: str, examples: np.ndarray, batch_size: int, steps: int) -> tuple[float, float]:
    """Return the tokens per second in training and in scoring."""
    from transformers import LlamaConfig

    shape = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 4}
    config = LlamaConfig(vocab_size=VOCABULARY, num_hidden_layers=2, **shape)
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
    """Records when each step ends, so that the Trainer's start-up can be left out of the timing."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.ends.append(time.perf_counter())

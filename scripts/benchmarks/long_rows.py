"""Benchmark the peak memory of `keep` and of the search on long rows, on a GPU if there is one."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, ByT5Tokenizer, LlamaConfig
from trl import SFTConfig, SFTTrainer

from benchmarks.measure import Row, in_new_process, peak_bytes
from mixmix.hf import MixMaxSFTTrainer

VOCABULARY, LENGTH = 150_000, 8_000
SHAPES = {"one layer of width 32": (1, 32), "24 layers of width 1,024": (24, 1024)}
"""In the first the output layer takes nearly all the memory. The second is run only on a GPU."""


def rows(data: Path | None) -> Iterator[Row]:
    has_gpu = torch.cuda.is_available()
    for name, shape in list(SHAPES.items())[: 1 + has_gpu]:
        # A GPU's peak can be reset, but the host's needs a new process.
        stock, *ours = (
            _peak(shape, work) if has_gpu else in_new_process(_peak, shape, work)[0]
            for work in ("stock", "keep", "search")
        )
        for work, peak in zip(("with keep=True", "the search"), ours, strict=True):
            yield Row(
                f"peak memory: {name}, a vocabulary of {VOCABULARY:,}, rows of {LENGTH:,} tokens",
                f"stock SFTTrainer: {stock / 1e9:.2f} GB",
                f"{work}: {peak / 1e9:.2f} GB",
                f"{peak / stock:.2f} of the memory",
            )


def random_rows(*lengths: int, seed: int = 0) -> Dataset:
    rng = np.random.default_rng([seed, *lengths])
    return Dataset.from_dict({"input_ids": [rng.integers(3, VOCABULARY, n) for n in lengths]})


def sft_arguments(shape: tuple[int, int], out: str, **settings: Any) -> dict[str, Any]:
    """Return an SFT trainer's arguments for a new Llama with (layers, width), on one device."""
    os.environ["MIXMIX_CACHE"] = out
    (layers, width), has_gpu = shape, torch.cuda.is_available()
    config = LlamaConfig(
        vocab_size=VOCABULARY,
        num_hidden_layers=layers,
        hidden_size=width,
        intermediate_size=3 * width,
        num_attention_heads=max(width // 64, 1),
        max_position_embeddings=LENGTH,
    )
    with torch.device("cuda" if has_gpu else "cpu"):
        model = AutoModelForCausalLM.from_config(config)
    settings |= {"use_cpu": not has_gpu, "bf16": has_gpu, "max_length": LENGTH}
    args = SFTConfig(out, save_strategy="no", disable_tqdm=True, **settings)
    args._n_gpu = min(args.n_gpu, 1)  # the Trainer would use every GPU that it sees
    return {"model": model, "args": args, "processing_class": ByT5Tokenizer()}


def release_gpu_memory() -> None:
    gc.collect()
    torch.cuda.empty_cache()


def _peak(shape: tuple[int, int], work: str) -> int:
    """Take two training steps, or search, and return the device's peak memory in bytes."""
    if has_gpu := torch.cuda.is_available():
        release_gpu_memory()
        torch.cuda.reset_peak_memory_stats()
    with TemporaryDirectory() as out:
        given = sft_arguments(shape, out, max_steps=2, per_device_train_batch_size=1)
        long, short = random_rows(*[LENGTH] * 4), random_rows(*[100] * 4)
        if work == "stock":
            SFTTrainer(**given, train_dataset=long).train()
        elif work == "keep":
            given |= {"train_dataset": {"all": long}, "eval_dataset": {"all": short}}
            MixMaxSFTTrainer(**given, keep=True, adapt=False).train()
        else:  # two long rows of each source reach the peak, and the short ones keep it quick
            sources = {
                f"source {n}": random_rows(LENGTH, LENGTH, *[16] * 38, seed=n) for n in (1, 2)
            }
            target = random_rows(LENGTH, 16, 16, 16)
            MixMaxSFTTrainer(**given, train_dataset=sources, target=target).find_mixture()
    return torch.cuda.max_memory_allocated() if has_gpu else peak_bytes()

"""Benchmark `keep`'s peak memory on long rows with a large vocabulary, on a GPU if there is one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.measure import Row, in_new_process, peak_bytes

VOCABULARY, LENGTH = 150_000, 8_000


def rows(data: Path | None) -> Iterator[Row]:
    (device, stock), (_, ours) = (in_new_process(_train, keeps)[0] for keeps in (False, True))
    yield Row(
        f"peak memory on {device}: a vocabulary of {VOCABULARY:,} and a row of {LENGTH:,} tokens",
        f"stock SFTTrainer: {stock / 1e9:.2f} GB",
        f"with keep=True: {ours / 1e9:.2f} GB",
        f"{ours / stock:.2f} of the memory",
    )


def _train(keeps: bool) -> tuple[str, int]:
    """Take a training step, and return the device's name and its peak memory in bytes."""
    os.environ["CUDA_VISIBLE_DEVICES"] = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    import torch
    from datasets import Dataset
    from transformers import AutoModelForCausalLM, ByT5Tokenizer, LlamaConfig
    from trl import SFTConfig, SFTTrainer

    from mixmix.hf import MixMaxSFTTrainer

    def tokens(count: int, length: int) -> Dataset:
        ids = np.random.default_rng(length).integers(3, VOCABULARY, (count, length))
        return Dataset.from_dict({"input_ids": ids})

    has_gpu = torch.cuda.is_available()
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 1}
    config = LlamaConfig(vocab_size=VOCABULARY, num_hidden_layers=1, **shape)
    config.max_position_embeddings = LENGTH
    with TemporaryDirectory() as out:
        os.environ["MIXMIX_CACHE"] = out
        settings: dict[str, Any] = {"use_cpu": not has_gpu, "bf16": has_gpu, "max_length": LENGTH}
        settings |= {"max_steps": 1, "per_device_train_batch_size": 1, "save_strategy": "no"}
        given = {
            "model": AutoModelForCausalLM.from_config(config),
            "args": SFTConfig(out, **settings),
        }
        given |= {"processing_class": ByT5Tokenizer(), "train_dataset": tokens(4, LENGTH)}
        if keeps:
            given["train_dataset"] = {"all": given["train_dataset"]}
            given |= {"eval_dataset": {"all": tokens(4, 100)}, "keep": True, "adapt": False}
        (MixMaxSFTTrainer if keeps else SFTTrainer)(**given).train()
    if has_gpu:
        return torch.cuda.get_device_name(), torch.cuda.max_memory_allocated()
    return "the CPU", peak_bytes()

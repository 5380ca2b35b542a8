"""Train a ladder's runs: tiny byte-level GPTNeos in parallel, each on its own mixture."""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import GPTNeoConfig, GPTNeoModel, get_cosine_schedule_with_warmup

from mixmix.training.kernels.tiny import tiny_losses

VOCABULARY = 64
"""The 63 most frequent bytes, plus one token for all the others."""
ROWS, POSITIONS = 16, 8
HELD_OUT_ROWS = 384
CHECKPOINTS = 4


def train_runs(
    data: str, domains: list[str], mixtures: list[list[float]], width: int, steps: int, seed: int
) -> dict[str, Any]:
    """Train one model per mixture.

    Returns:
        The parameter count of a model, the tokens seen at each checkpoint, and the held-out losses
        with shape (checkpoints, mixtures, domains).
    """
    tokens, spans, held_out = _corpus(Path(data), tuple(domains))
    config, rng = _config(width), np.random.default_rng([seed, width, steps])
    torch.manual_seed(int(rng.integers(2**31)))
    models = [dict(GPTNeoModel(config).named_parameters()) for _ in mixtures]
    stacks = {
        name: torch.stack([model[name].detach() for model in models]).requires_grad_()
        for name in models[0]
    }
    rate = 0.15 / width  # near the best at each width
    optimiser = torch.optim.AdamW(stacks.values(), rate, betas=(0.9, 0.98), fused=True)
    schedule = get_cosine_schedule_with_warmup(optimiser, steps // 20, steps)

    sources = np.array([rng.choice(len(domains), (steps, ROWS), p=shares) for shares in mixtures])
    starts = torch.from_numpy(rng.integers(spans[sources, 0], spans[sources, 1] - POSITIONS))
    seen, losses = [], []
    for step in range(1, steps + 1):
        batch = tokens[starts[:, step - 1, :, None] + torch.arange(POSITIONS + 1)]
        tiny_losses(stacks, config, batch).mean(dim=(1, 2)).sum().backward()
        optimiser.step()
        schedule.step()
        optimiser.zero_grad()
        if step % (steps // CHECKPOINTS) == 0:
            seen.append(step * ROWS * POSITIONS)
            losses.append(_evaluate(stacks, config, held_out).tolist())
    parameters = sum(weight.numel() for weight in models[0].values())
    return {"parameters": parameters, "tokens": seen, "losses": losses}


@torch.no_grad()
def _evaluate(stacks: dict[str, Tensor], config: GPTNeoConfig, held_out: Tensor) -> Tensor:
    models = len(stacks["wte.weight"])
    parts = held_out.flatten(0, 1).split(2 * ROWS)
    by_row = [tiny_losses(stacks, config, part.expand(models, -1, -1)).mean(2) for part in parts]
    return torch.cat(by_row, dim=1).view(models, len(held_out), -1).mean(2)


def _config(width: int) -> GPTNeoConfig:
    return GPTNeoConfig(
        vocab_size=VOCABULARY,
        max_position_embeddings=POSITIONS,
        hidden_size=width,
        num_layers=1,
        num_heads=2,
        attention_types=[[["global"], 1]],
        initializer_range=0.3 / width**0.5,
        bos_token_id=0,
        eos_token_id=0,
    )


@cache
def _corpus(data: Path, domains: tuple[str, ...]) -> tuple[Tensor, np.ndarray, Tensor]:
    """Return all tokens, each domain's training span (its first 90%), and its held-out rows."""
    texts = []
    for domain in domains:
        with (data / "text" / f"{domain}.jsonl").open(encoding="utf-8") as lines:
            texts.append("\n".join(json.loads(line)["text"] for line in lines).encode())
    everything = np.frombuffer(b"".join(texts), np.uint8)
    ranks = np.argsort(np.argsort(-np.bincount(everything, minlength=256), kind="stable"))
    tokens = torch.from_numpy(np.minimum(ranks, VOCABULARY - 1)[everything])
    sizes = np.array([len(text) for text in texts])
    ends = sizes.cumsum()
    splits = ends - sizes // 10
    rows = np.linspace(splits, ends - POSITIONS - 1, HELD_OUT_ROWS, dtype=int).T
    return tokens, np.c_[ends - sizes, splits], tokens[rows[..., None] + np.arange(POSITIONS + 1)]

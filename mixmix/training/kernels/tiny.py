"""Run a fast forward pass for tiny GPTNeo models, whose cost is mostly per-operation overhead.

Activations have the layout (model, feature, token). Each operation then vectorises over thousands
of tokens rather than a handful of features, and several models share every call.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

MAX_WIDTH = 16
MAX_POSITIONS = 32
MAX_VOCABULARY = 64


def is_tiny(config: Any) -> bool:
    """Return True if `tiny_losses` supports a model with this config."""
    return (
        config.model_type == "gpt_neo"
        and 1 < config.hidden_size <= MAX_WIDTH
        and config.max_position_embeddings <= MAX_POSITIONS
        and config.vocab_size <= MAX_VOCABULARY
        and set(config.attention_layers) == {"global"}
        and config.activation_function in ("gelu_new", "gelu_pytorch_tanh")
        and config.tie_word_embeddings
        and not (config.embed_dropout or config.attention_dropout or config.resid_dropout)
    )


def tiny_losses(weights: Mapping[str, Tensor], config: Any, tokens: Tensor) -> Tensor:
    """Return the (M, B, T) next-token losses of M models, each on its own (B, T + 1) tokens.

    `weights` maps each parameter name in `model.transformer` to the M models' stacked tensors.
    """
    models, rows, length = tokens.shape[0], tokens.shape[1], tokens.shape[2] - 1

    def linear(name: str, x: Tensor) -> Tensor:
        return torch.baddbmm(weights[f"{name}.bias"].unsqueeze(2), weights[f"{name}.weight"], x)

    def norm(name: str, x: Tensor) -> Tensor:
        # Layer norm computed with batch norm, which normalises each column: here, each token.
        columns = x.transpose(0, 1).flatten(1)
        normed = functional.batch_norm(
            columns, None, None, training=True, eps=config.layer_norm_epsilon
        )
        normed = normed.view(-1, models, length * rows).transpose(0, 1)
        scale, shift = (weights[f"{name}.{part}"].unsqueeze(2) for part in ("weight", "bias"))
        return torch.addcmul(shift, normed, scale)

    def attend(name: str, x: Tensor) -> Tensor:
        projections = torch.cat([weights[f"{name}.{part}_proj.weight"] for part in "qkv"], dim=1)
        heads = (projections @ x).view(models, 3, config.num_heads, -1, length, rows)
        query, key, value = heads.unbind(1)
        # The first half of the queries cannot attend to the second half of the keys, so skip those.
        half = (length + 1) // 2
        early, late = query.split([half, length - half], dim=3)
        first = _attention(early, key[..., :half, :], value[..., :half, :], future[:half, :half])
        mixed = torch.cat([first, _attention(late, key, value, future[half:])], dim=3)
        return linear(f"{name}.out_proj", mixed.view(models, -1, length * rows))

    embedding = weights["wte.weight"]
    future = embedding.new_full((length, length), -torch.inf).triu(1).unsqueeze(2)
    vocabulary = torch.arange(config.vocab_size, device=tokens.device).view(1, -1, 1)
    one_hot = (tokens.mT.reshape(models, 1, -1) == vocabulary).to(embedding.dtype)
    inputs, targets = one_hot[..., :-rows], one_hot[..., rows:]

    x = (embedding.mT @ inputs).view(models, -1, length, rows)
    x = (x + weights["wpe.weight"][:, :length].mT.unsqueeze(3)).flatten(2)
    for layer in range(config.num_layers):
        x = x + attend(f"h.{layer}.attn.attention", norm(f"h.{layer}.ln_1", x))
        inner = linear(f"h.{layer}.mlp.c_fc", norm(f"h.{layer}.ln_2", x))
        x = x + linear(f"h.{layer}.mlp.c_proj", functional.gelu(inner, approximate="tanh"))
    log_probabilities = (embedding @ norm("ln_f", x)).log_softmax(1)
    return -(log_probabilities * targets).sum(1).view(models, length, rows).mT


def _attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor) -> Tensor:
    """Compute attention on (model, head, feature, position, row) tensors, unscaled as in GPTNeo."""
    affinity = (query.unsqueeze(4) * key.unsqueeze(3)).sum(2) + mask
    return (affinity.softmax(3).unsqueeze(2) * value.unsqueeze(3)).sum(4)

"""Build the default model: transformers' GPTNeo, with fused operations and the same logits."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mixmix.training.kernels.hub import offline

with offline():
    from transformers import AutoModelForCausalLM, GPTNeoConfig
    from transformers.models.gpt_neo.modeling_gpt_neo import GPTNeoSelfAttention


def gptneo_config(
    vocab_size: int,
    max_position_embeddings: int,
    hidden_size: int = 64,
    num_layers: int = 2,
    num_heads: int = 4,
    **settings: Any,
) -> GPTNeoConfig:
    """Return the config of a small GPTNeo with global attention and no BOS or EOS token ids."""
    defaults = {"attention_types": [[["global"], num_layers]]}
    return GPTNeoConfig(
        vocab_size=vocab_size,
        max_position_embeddings=max_position_embeddings,
        hidden_size=hidden_size,
        num_layers=num_layers,
        num_heads=num_heads,
        **(defaults | {"bos_token_id": None, "eos_token_id": None} | settings),
    )


def from_config(config: Any) -> Any:
    """Create a randomly initialised causal LM from a config, with fused operations if a GPTNeo."""
    config = copy.deepcopy(config)
    if config.model_type == "gpt_neo" and config._attn_implementation == "sdpa":
        config._attn_implementation = "eager"  # `fuse` set "sdpa", which transformers rejects here
    with offline():
        return fuse(AutoModelForCausalLM.from_config(config, dtype=torch.float32))


class FusedAttention(GPTNeoSelfAttention):
    def _attn(
        self, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None = None
    ) -> tuple[Tensor, None]:
        queries, keys = query.shape[-2], key.shape[-2]
        is_plain = attention_mask is None and queries == keys and self.attention_type == "global"
        mask = None if is_plain else self.bias[:, :, keys - queries : keys, :keys]
        if mask is not None and attention_mask is not None:
            mask = mask & attention_mask
        output = functional.scaled_dot_product_attention(
            query,
            key,
            value,
            attn_mask=mask,
            dropout_p=self.attn_dropout.p if self.training else 0.0,
            is_causal=is_plain,
            scale=1.0,  # GPTNeo does not divide by √d
        )
        return output, None


def fuse(model: Any) -> Any:
    """Switch a GPTNeo to fused attention and GELU in place, and return other models unchanged.

    The weights and the saved config do not change.
    """
    if model.config.model_type != "gpt_neo" or model.config._attn_implementation != "eager":
        return model
    for block in model.transformer.h:
        block.attn.attention.__class__ = FusedAttention
        if model.config.activation_function == "gelu_new":
            block.mlp.act = torch.nn.GELU(approximate="tanh")
    # This makes transformers build SDPA-style masks: boolean, or None if purely causal.
    model.config._attn_implementation = "sdpa"
    return model

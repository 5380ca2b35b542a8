"""The default model: transformers' GPTNeo, with the same logits from fewer operations."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mixmix.training.hub import offline
from mixmix.training.linear import MIN_WIDTH, FastLinear, linear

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
    """A small GPTNeo with global attention in every layer, and no token ids of GPT-2's."""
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
    """A new model of any architecture, fused if it is a GPTNeo."""
    with offline():
        return fuse(AutoModelForCausalLM.from_config(copy.deepcopy(config), dtype=torch.float32))


class FusedAttention(GPTNeoSelfAttention):
    def forward(
        self, hidden_states: Tensor, attention_mask: Any = None, layer_past: Any = None, **rest: Any
    ) -> tuple[Tensor, None]:
        projections = (self.q_proj, self.k_proj, self.v_proj)
        # The types differ in a narrow model, and where an adapter has been put in.
        if layer_past is not None or any(type(each) is not FastLinear for each in projections):
            return super().forward(hidden_states, attention_mask, layer_past, **rest)
        together = linear(hidden_states, torch.cat([each.weight for each in projections]))
        heads = together.unflatten(2, (3, self.num_heads, self.head_dim)).unbind(2)
        query, key, value = (part.transpose(1, 2) for part in heads)
        mixed = self._attn(query, key, value, attention_mask)[0].transpose(1, 2).flatten(2)
        return self.resid_dropout(self.out_proj(mixed)), None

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
    """Speed up this one model, if it is a GPTNeo. Its weights and saved config stay as they are."""
    if model.config.model_type != "gpt_neo" or model.config._attn_implementation != "eager":
        return model
    for block in model.transformer.h:
        block.attn.attention.__class__ = FusedAttention
        if model.config.activation_function == "gelu_new":
            block.mlp.act = torch.nn.GELU(approximate="tanh")
    for part in model.modules():
        if type(part) is torch.nn.Linear and model.config.hidden_size >= MIN_WIDTH:
            part.__class__ = FastLinear
    # Asks transformers for the masks of fused attention: boolean, or none if purely causal.
    model.config._attn_implementation = "sdpa"
    return model

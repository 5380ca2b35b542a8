"""A model that is sharded over the ranks from the start, and so is never whole on one device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch.distributed.checkpoint import state_dict
from torch.distributed.device_mesh import init_device_mesh

from mixmix.data.ranks import Ranks
from mixmix.kernels.gptneo import from_config
from mixmix.training.language import CausalLM


def build_sharded(
    build: Callable[[], CausalLM], device: torch.device, precision: Any = None, **optim: Any
) -> CausalLM:
    """Rank 0 calls `build` in its host's memory, and hands the weights out one tensor at a time."""
    ranks = Ranks.of()
    whole = build().model if ranks.rank == 0 else None
    with torch.device("meta"):
        module = CausalLM(from_config(ranks.broadcast(whole and whole.config)), **optim)
    module.shard(init_device_mesh(device.type, (ranks.size,)), precision)
    module.to_empty(device=device)
    options = state_dict.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    state_dict.set_model_state_dict(
        module.model, whole.state_dict() if whole else {}, options=options
    )
    # Masks and rotary frequencies are in no state dict.
    buffers = ranks.broadcast(whole and dict(whole.named_buffers()))
    for name, buffer in module.model.named_buffers():
        buffer.copy_(buffers[name])
    return module


def gathered(module: CausalLM) -> Any:
    """The transformers model, whole in rank 0's host memory. Other ranks help, and get None."""
    options = state_dict.StateDictOptions(full_state_dict=True, cpu_offload=True)
    state = state_dict.get_model_state_dict(module.model, options=options)
    if Ranks.of().rank:
        return None
    with torch.device("meta"):
        model = from_config(module.model.config)
    model.load_state_dict(state, assign=True)
    model.tie_weights()
    return model

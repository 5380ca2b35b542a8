"""Finding out what a transformers model does, whichever architecture it has."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from mixmix.errors import warn


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Switch off dropout and gradients, then leave each part in the mode that it had."""
    is_module = isinstance(model, torch.nn.Module)
    modes = {module: module.training for module in model.modules()} if is_module else {}
    if is_module:
        model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def keeps_sequences_apart(model: Any) -> bool:
    """Whether `position_ids` hide a packed row's earlier sequences from its later ones."""
    device = next(model.parameters()).device
    positions = torch.tensor([[0, 1, 0, 1]], device=device)

    def later_logits(earlier: int) -> torch.Tensor:
        tokens = torch.tensor([[earlier, earlier, 1, 1]], device=device)
        return model(input_ids=tokens, position_ids=positions, use_cache=False).logits[:, 2:]

    try:
        with evaluating(model):
            return torch.allclose(later_logits(0), later_logits(1), rtol=1e-5, atol=1e-6)
    except (TypeError, ValueError):  # it takes no positions
        return False


def balancing_coefficient(config: Any) -> float:
    """The weight of a mixture of experts' balancing loss, which transformers would add."""
    coefficient = getattr(config, "router_aux_loss_coef", getattr(config, "aux_loss_coef", 0))
    if coefficient and not getattr(config, "output_router_logits", False):
        warn(
            "This mixture of experts trains with no balancing loss, as it would in transformers. "
            "Set output_router_logits to true in its config to add it."
        )
        return 0.0
    return coefficient or 0.0


def computing_device(model: torch.nn.Module) -> torch.device:
    """Where its inputs and losses belong. FSDP may keep the parameters on the host meanwhile."""
    weight = next(model.parameters())
    mesh = getattr(weight, "device_mesh", None)
    if mesh is not None and mesh.device_type != weight.device.type:
        return torch.device(mesh.device_type, torch.accelerator.current_device_index())
    return getattr(model, "compute_device", weight.device)  # the first FSDP says so itself

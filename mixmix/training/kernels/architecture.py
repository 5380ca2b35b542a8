"""Probe the behaviour of a transformers model without relying on its architecture."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from mixmix.errors import warn

_SHARDING_CLASSES = ("FSDPModule", "FullyShardedDataParallel", "DeepSpeedEngine")


@contextmanager
def restoring_modes(model: Any) -> Iterator[Iterable[torch.nn.Module]]:
    """Yield the submodules, and restore their train/eval modes on exit. A function has none."""
    modules = model.modules() if isinstance(model, torch.nn.Module) else ()
    modes = {module: module.training for module in modules}
    try:
        yield modes
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Turn off dropout and gradients, and restore each submodule's train/eval mode on exit."""
    with restoring_modes(model) as modules, torch.no_grad():
        # Not `model.eval()`: on a GPU, transformers may swap in kernels with no backward pass.
        for module in modules:
            module.training = False
        yield


def keeps_sequences_apart(model: Any) -> bool:
    """Return True if `position_ids` stop packed sequences from attending to earlier ones."""
    device = next(model.parameters()).device
    positions = torch.tensor([[0, 1, 0, 1]], device=device)

    def later_logits(earlier: int) -> torch.Tensor:
        tokens = torch.tensor([[earlier, earlier, 1, 1]], device=device)
        return model(input_ids=tokens, position_ids=positions, use_cache=False).logits[:, 2:]

    try:
        with evaluating(model):
            return torch.allclose(later_logits(0), later_logits(1), rtol=1e-5, atol=1e-6)
    except (TypeError, ValueError):  # the model does not accept position_ids
        return False


def balancing_coefficient(config: Any) -> float:
    """Return the coefficient of a mixture-of-experts model's load-balancing loss, or 0.

    As in transformers, it is 0 unless the config sets `output_router_logits`.
    """
    coefficient = getattr(config, "router_aux_loss_coef", getattr(config, "aux_loss_coef", 0))
    if coefficient and not getattr(config, "output_router_logits", False):
        warn(
            "This mixture-of-experts model will train without its load-balancing loss, as it "
            "would in transformers. To add the loss, set output_router_logits to true in the "
            "model's config."
        )
        return 0.0
    return coefficient or 0.0


def transformers_model(module: torch.nn.Module) -> Any:
    """Return the transformers model in `module`, inside any wrapper that it must be called through.

    Those wrappers gather its weights or set its precision, and pass on its attributes.
    """
    for part in module.modules():
        is_wrapper = _is_one_of(part, "OptimizedModule", *_SHARDING_CLASSES)
        if hasattr(part if is_wrapper else type(part), "save_pretrained"):
            return part
    return None


def config_of(model: Any) -> Any:
    """Return a model's transformers config, which DeepSpeed's wrapper hides behind its own."""
    return (model.module if _is_one_of(model, "DeepSpeedEngine") else model).config


def is_language_model(model: Any) -> bool:
    """Return True for a decoder-only model that generates text from token ids."""
    can_generate = getattr(model, "can_generate", lambda: False)()
    is_on_text = getattr(model, "main_input_name", None) == "input_ids"
    return can_generate and is_on_text and not config_of(model).is_encoder_decoder


def is_sharded(module: torch.nn.Module) -> bool:
    """Return True if FSDP, DeepSpeed or tensor parallelism manages any part of `module`."""
    is_split = any(hasattr(w, "device_mesh") or hasattr(w, "ds_id") for w in module.parameters())
    return is_split or any(_is_one_of(part, *_SHARDING_CLASSES) for part in module.modules())


def recomputes_activations(model: torch.nn.Module) -> bool:
    """Return True if the model uses the activation checkpointing of transformers or of torch."""
    is_own = getattr(model, "is_activation_checkpointing", False)
    return bool(is_own) or any(_is_one_of(part, "CheckpointWrapper") for part in model.modules())


def _is_one_of(part: Any, *class_names: str) -> bool:
    return any(base.__name__ in class_names for base in type(part).__mro__)


def computing_device(model: torch.nn.Module) -> torch.device:
    """Return the device that the model computes on, even if FSDP offloads its weights."""
    weight = next(model.parameters())
    mesh = getattr(weight, "device_mesh", None)
    if mesh is not None and mesh.device_type != weight.device.type:
        return torch.device(mesh.device_type, torch.accelerator.current_device_index())
    return getattr(model, "compute_device", weight.device)  # FSDP1 sets `compute_device`

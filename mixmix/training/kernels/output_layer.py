"""Compute any transformers model's next-token losses with its output layer fused into the loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mixmix.training.kernels.architecture import computing_device, evaluating
from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy
from mixmix.training.kernels.sampled_softmax import sampled_cross_entropy

MIN_VOCABULARY = 2048
"""Smallest vocabulary worth fusing. Below it, the standard loss is just as fast."""


def can_fuse(model: Any) -> bool:
    """Return True if the output layer is a large, plain, uncompiled Linear that can be fused.

    Fusing would bypass any adapter or hook on the layer. A `device_map`'s only moves the inputs.
    """
    head = getattr(model, "get_output_embeddings", lambda: None)()
    is_only_placed = getattr(getattr(head, "_hf_hook", None), "offload", True) is False
    return (
        type(head) is torch.nn.Linear
        and head.out_features >= MIN_VOCABULARY
        and not (head._forward_hooks or ("forward" in vars(head) and not is_only_placed))
        and not (hasattr(model, "_orig_mod") or torch.compiler.is_compiling())
    )


def find_logit_map(model: Any) -> LogitMap | None:
    """Detect how the model scales or soft-caps its logits. Return None for any other transform.

    The model is probed with known values, because each architecture names these settings
    differently.
    """
    head = model.get_output_embeddings()
    device, calls = computing_device(model), []
    ramp = torch.linspace(-60, 60, head.out_features, device=device)
    probe = torch.stack([torch.full_like(ramp, 2**-10), torch.full_like(ramp, 1e9), ramp])[None]

    def return_probe(hidden: Tensor) -> Tensor:
        calls.append(hidden.shape[:2])
        return probe.clone()

    try:
        with evaluating(model), _replacing_forward(head, return_probe):
            tokens = torch.zeros(1, 3, dtype=torch.long, device=device)
            logits = model(input_ids=tokens, use_cache=False).logits
    except (RuntimeError, TypeError, IndexError):  # the model uses its output layer unusually
        return None
    if calls != [(1, 3)] or logits.shape != probe.shape:
        return None
    small, large = logits[0, :2, 0].tolist()
    is_linear = large > 0.5e12 * small
    found = LogitMap(float(f"{small * 2**10:.6g}"), None if is_linear else large)
    tolerance = max(4 * torch.finfo(logits.dtype).eps, 1e-4)  # FSDP2 may round the layer's output
    is_right = small > 0 and torch.allclose(logits, found(probe).to(logits), tolerance, 1e-5)
    return found if is_right else None


def fused_losses(
    model: Any,
    inputs: dict[str, Any],
    targets: Tensor,
    logit_map: LogitMap,
    is_averaged: bool,
    is_sampled: bool,
) -> tuple[Tensor, Any]:
    """Run the model, and return the (B, T) losses of `targets` along with the model's output.

    Negative targets get a loss of 0.
    """
    head = model.get_output_embeddings()
    loss = sampled_cross_entropy if is_sampled else linear_cross_entropy

    def compute(hidden: Tensor) -> Tensor:
        rows = hidden.flatten(0, 1).to(head.weight.device)
        flat_targets = targets.flatten().to(rows.device)
        mask = flat_targets >= 0
        layer = partial(loss, weight=head.weight, bias=head.bias, logit_map=logit_map)
        # Skip prompts and padding on a CPU only: on an accelerator that would force a sync.
        if rows.is_cpu and mask.any() and not mask.all():
            counted = layer(rows[mask], targets=flat_targets[mask], is_averaged=is_averaged)
            flat = counted.new_zeros(len(rows)).masked_scatter(mask, counted)
        else:
            flat = layer(rows, targets=flat_targets, is_averaged=is_averaged)
        return flat.view_as(targets).to(targets.device)

    return run_without_logits(model, inputs, compute)


def run_without_logits(
    model: Any, inputs: Mapping[str, Any], compute: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Any]:
    """Run the model with `compute` in place of its output layer. Return its result and the output.

    `compute` maps (B, T, D) hidden states to (B, T) values. It runs within the layer's own call,
    which is when a sharded model has gathered the layer's weights.
    """
    found = []

    def forward(hidden: Tensor) -> Tensor:
        found.append(compute(hidden))
        return found[0].unsqueeze(2).clone()

    with _replacing_forward(model.get_output_embeddings(), forward):
        output = model(**inputs, use_cache=False)
    # A sharded model prepares the backward pass when a gradient reaches its output.
    return found[0] + 0 * output.logits.squeeze(2).to(found[0].device), output


@contextmanager
def _replacing_forward(layer: torch.nn.Module, forward: Callable[..., Tensor]) -> Iterator[None]:
    patched = vars(layer).get("forward")  # as by accelerate, for a `device_map`
    layer.forward = forward
    try:
        yield
    finally:
        del layer.forward
        if patched:
            layer.forward = patched

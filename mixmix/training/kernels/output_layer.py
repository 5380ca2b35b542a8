"""Compute any transformers model's next-token losses with its output layer fused into the loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mixmix.training.kernels.architecture import evaluating
from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy
from mixmix.training.kernels.sampled_softmax import sampled_cross_entropy

MIN_VOCABULARY = 2048
"""Smallest vocabulary worth fusing. Below it, the standard loss is just as fast."""


def can_fuse(model: Any) -> bool:
    """Return True if the output layer is a large, plain, uncompiled Linear that can be fused.

    Fusing would bypass any adapter or hook on the layer.
    """
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return (
        type(head) is torch.nn.Linear
        and head.out_features >= MIN_VOCABULARY
        and not (head._forward_hooks or "forward" in vars(head))
        and not (hasattr(model, "_orig_mod") or torch.compiler.is_compiling())
    )


def find_logit_map(model: Any) -> LogitMap | None:
    """Detect how the model scales or soft-caps its logits. Return None for any other transform.

    The model is probed with known values, because each architecture names these settings
    differently.
    """
    head = model.get_output_embeddings()
    device, calls = head.weight.device, []
    ramp = torch.linspace(-60, 60, head.out_features, device=device)
    probe = torch.stack([torch.full_like(ramp, 1e-3), torch.full_like(ramp, 1e9), ramp])[None]

    def return_probe(hidden: Tensor) -> Tensor:
        calls.append(hidden.shape[:2])
        return probe.clone()

    try:
        with evaluating(model), _replacing_forward(head, return_probe):
            tokens = torch.zeros(1, 3, dtype=torch.long, device=device)
            logits = model(input_ids=tokens, use_cache=False).logits.float()
    except (RuntimeError, TypeError, IndexError):  # the model uses its output layer unusually
        return None
    if calls != [(1, 3)] or logits.shape != probe.shape:
        return None
    small, large = logits[0, :2, 0].tolist()
    is_linear = large > 0.5e12 * small
    found = LogitMap(float(f"{small * 1e3:.6g}"), None if is_linear else large)
    return found if small > 0 and torch.allclose(logits, found(probe), 1e-4, 1e-5) else None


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
    head, flat_targets, found = model.get_output_embeddings(), targets.flatten(), []
    loss = sampled_cross_entropy if is_sampled else linear_cross_entropy

    # The loss is computed within the model's own call, which is when FSDP2 gathers the weights.
    def compute(hidden: Tensor) -> Tensor:
        rows, mask = hidden.flatten(0, 1), flat_targets >= 0
        layer = partial(loss, weight=head.weight, bias=head.bias, logit_map=logit_map)
        # Skip prompts and padding on a CPU only: on an accelerator that would force a sync.
        if rows.is_cpu and mask.any() and not mask.all():
            counted = layer(rows[mask], targets=flat_targets[mask], is_averaged=is_averaged)
            flat = counted.new_zeros(len(rows)).masked_scatter(mask, counted)
        else:
            flat = layer(rows, targets=flat_targets, is_averaged=is_averaged)
        found.append(flat.view_as(targets))
        return found[0].unsqueeze(2).clone()

    with _replacing_forward(head, compute):
        output = model(**inputs, use_cache=False)
    # FSDP2 prepares the backward pass when a gradient reaches the model's output.
    return found[0] + 0 * output.logits.squeeze(2), output


@contextmanager
def _replacing_forward(layer: torch.nn.Module, forward: Callable[..., Tensor]) -> Iterator[None]:
    layer.forward = forward
    try:
        yield
    finally:
        del layer.forward

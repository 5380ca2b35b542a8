"""The negative log-likelihood of each label, from the output of a model with any usual head."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mixmix.data.windows import PAD
from mixmix.errors import InputError


def losses_in(output: Any, labels: Tensor | None, is_shifted: bool) -> tuple[Tensor, Tensor]:
    """(B, T) the loss of each token, class or number, and the mask of those that count."""
    if getattr(output, "log_probs", None) is not None:  # TRL's output layer keeps no logits
        return -output.log_probs, output.label_mask
    logits = output.get("logits") if hasattr(output, "get") else None
    if logits is None or not torch.is_tensor(labels):
        raise InputError(
            "This needs a loss for each example, from a model that returns `logits` and batches "
            "that have `labels`."
        )
    labels = labels.to(logits.device)
    if labels.is_floating_point():
        return _losses_of_numbers(logits.float().view_as(labels), labels)
    if logits.ndim == 2:
        logits, labels = logits[:, None], labels.view(-1, 1)
    elif is_shifted:
        logits, labels = logits[:, -labels.shape[1] : -1], labels[:, 1:]  # after any soft prompt
    counts = labels != PAD
    losses = functional.cross_entropy(logits[counts].float(), labels[counts], reduction="none")
    return losses.new_zeros(counts.shape).masked_scatter(counts, losses), counts


def _losses_of_numbers(outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Several labels of 0 or 1 for an example, or else a regression, as transformers has it."""
    if labels.ndim == 2 and labels.shape[1] > 1 and ((labels == 0) | (labels == 1)).all():
        losses = functional.binary_cross_entropy_with_logits(outputs, labels, reduction="none")
    else:
        losses = (outputs - labels) ** 2
    losses = losses.view(len(labels), -1).mean(1, keepdim=True)
    return losses, torch.ones_like(losses, dtype=torch.bool)

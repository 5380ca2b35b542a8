"""The negative log-likelihood of each label, from the output of a model with any usual head."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mixmix.data.windows import PAD
from mixmix.errors import InputError
from mixmix.training.kernels.cross_entropy import LogitMap
from mixmix.training.kernels.output_layer import can_fuse, find_logit_map, fused_losses


class LabelLosses:
    """Calls a model on a batch's data. A large output layer is fused with the loss."""

    def __init__(self, model: Any, is_shifted: bool, precision: Callable[[], Any]) -> None:
        self._model, self._is_shifted, self._precision = model, is_shifted, precision

    def __call__(self, data: Any) -> tuple[Tensor, Tensor]:
        labels = data.get("labels")
        with self._precision():
            if labels is None or not self._logit_map:
                return losses_in(self._model(**data), labels, self._is_shifted)
            inputs = {key: value for key, value in data.items() if key != "labels"}
            targets = functional.pad(labels[:, 1:], (0, 1), value=PAD)
            losses, _ = fused_losses(self._model, inputs, targets, self._logit_map, False, False)
        return losses, targets != PAD

    @cached_property
    def _logit_map(self) -> LogitMap | None:
        return find_logit_map(self._model) if self._is_shifted and can_fuse(self._model) else None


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

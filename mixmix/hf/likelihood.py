"""Compute per-label losses from a language-model, classification or regression head."""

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
    """Runs a model on a batch and returns its per-label losses and their mask.

    A large output layer is fused with the loss, to avoid holding all the logits.
    """

    def __init__(self, model: Any, is_shifted: bool, precision: Callable[[], Any]) -> None:
        self._model, self._is_shifted, self._precision = model, is_shifted, precision

    def __call__(self, data: Any, is_averaged: bool = False) -> tuple[Tensor, Tensor]:
        labels = data.get("labels")
        with self._precision():
            if labels is None or not self._logit_map:
                return losses_from_output(self._model(**data), labels, self._is_shifted)
            inputs = {key: value for key, value in data.items() if key != "labels"}
            targets = functional.pad(labels[:, 1:], (0, 1), value=PAD)
            options = self._logit_map, is_averaged, False
            losses, _ = fused_losses(self._model, inputs, targets, *options)
        return losses, targets != PAD

    @cached_property
    def _logit_map(self) -> LogitMap | None:
        return find_logit_map(self._model) if self._is_shifted and can_fuse(self._model) else None


def losses_from_output(
    output: Any, labels: Tensor | None, is_shifted: bool
) -> tuple[Tensor, Tensor]:
    """Return (B, T) per-label losses from a model's output, and a mask of the labels that count."""
    if getattr(output, "log_probs", None) is not None:  # TRL's output layer keeps no logits
        return -output.log_probs, output.label_mask
    logits = output.get("logits") if hasattr(output, "get") else None
    if logits is None or not torch.is_tensor(labels):
        raise InputError(
            "Per-example losses cannot be computed. The model must return `logits`, and the "
            "batches must have `labels`."
        )
    labels = labels.to(logits.device)
    if labels.is_floating_point():
        return _float_label_losses(logits.float().view_as(labels), labels)
    if logits.ndim == 2:
        logits, labels = logits[:, None], labels.view(-1, 1)
    elif is_shifted:
        logits, labels = logits[:, -labels.shape[1] : -1], labels[:, 1:]  # skip any soft prompt
    if logits.shape[:-1] != labels.shape:
        raise InputError(
            '`target` and evidence="training" need one prediction per label, but logits of shape '
            f"{tuple(logits.shape)} meet labels of shape {tuple(labels.shape)}, as with a CTC "
            "loss, which sums over alignments. Remove that setting."
        )
    mask = labels != PAD
    losses = functional.cross_entropy(logits[mask].float(), labels[mask], reduction="none")
    return losses.new_zeros(mask.shape).masked_scatter(mask, losses), mask


def _float_label_losses(outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return (B, 1) losses for float labels, and an all-true mask.

    As in transformers, several 0/1 labels per example get binary cross-entropy. Anything else is a
    regression, and gets squared error.
    """
    if labels.ndim == 2 and labels.shape[1] > 1 and ((labels == 0) | (labels == 1)).all():
        losses = functional.binary_cross_entropy_with_logits(outputs, labels, reduction="none")
    else:
        losses = (outputs - labels) ** 2
    losses = losses.view(len(labels), -1).mean(1, keepdim=True)
    return losses, torch.ones_like(losses, dtype=torch.bool)

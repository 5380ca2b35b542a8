"""Store the starting model's predictions compactly, and compute the KL divergence from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor

from mixmix.errors import InputError
from mixmix.training.kernels.architecture import computing_device

DRAWS = 32
"""Tokens sampled from each predicted distribution, to stand in for the whole vocabulary."""


class Taught(TypedDict):
    """A batch and the starting model's predictions on it, stored in place of that model."""

    inputs: dict[str, Tensor]
    words: Tensor
    """(..., DRAWS) token ids sampled from each of the teacher's predictions."""
    weights: Tensor
    """(..., DRAWS) weights of `words`. They sum to 1 per prediction, or are 0 if it is masked."""
    entropy: float
    """Teacher's entropy summed over the batch, estimated as −Σ weight · log p(word)."""
    predictions: int
    """Number of unmasked predictions."""
    tokens: int
    """Number of input tokens."""


def record_teacher_predictions(
    model: Any, inputs: Mapping[str, Tensor], mask: Tensor, generator: torch.Generator
) -> Taught:
    """Record a sparse sample of `model`'s predicted distributions on a batch.

    `mask` flags the rows, or the tokens, whose predictions count. The samples are evenly spaced in
    cumulative probability. So every likely token is included with its own probability, and the rest
    are an unbiased sample of the tail. Keeping only the top tokens would miss much of a small
    model's drift.
    """
    log_p = _log_probabilities(model, inputs, mask.shape)
    offsets = torch.rand(*mask.shape, 1, generator=generator)
    words = draw(log_p.exp(), (torch.arange(DRAWS) + offsets) / DRAWS)
    log_p = log_p.gather(-1, words)
    is_new = words.diff(prepend=words[..., :1] - 1) != 0
    weights = log_p.exp().clamp(min=1 / DRAWS) * is_new
    weights = (weights / weights.sum(-1, keepdim=True) * mask.to(weights)[..., None]).half()
    return Taught(
        inputs=dict(inputs),
        words=words.int().cpu(),
        weights=weights.cpu(),
        entropy=-(weights * log_p).sum().item(),
        predictions=int(mask.sum()),
        tokens=inputs.get("input_ids", mask).numel(),
    )


def divergence(model: Any, batch: Taught) -> Tensor:
    """Estimate KL(starting model ‖ `model`), summed over the batch's unmasked predictions."""
    log_q = _log_probabilities(model, batch["inputs"], batch["words"].shape[:-1])
    words, weights = batch["words"].to(log_q.device), batch["weights"].to(log_q.device)
    return -(weights * log_q.gather(-1, words.long())).sum() - batch["entropy"]


def draw(probabilities: Tensor, quantiles: Tensor) -> Tensor:
    """Sample tokens by inverse CDF, at the given quantiles of each row's distribution.

    On a CPU this is much faster than `torch.multinomial`.
    """
    cumulative = probabilities.cumsum(-1)
    # Clamp so that rounding cannot select a token of zero probability at either end.
    wanted = quantiles.to(cumulative).clamp(1e-9, 1 - 1e-6) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, wanted).clamp(max=cumulative.shape[-1] - 1)


def _log_probabilities(model: Any, inputs: Mapping[str, Tensor], shape: torch.Size) -> Tensor:
    device = computing_device(model)
    options = {"use_cache": False} if model.can_generate() else {}
    output = model(**{key: value.to(device) for key, value in inputs.items()}, **options)
    logits = getattr(output, "logits", None)
    if logits is None or logits.ndim != len(shape) + 1 or logits.shape[-1] < 2:
        raise InputError(
            "`keep` compares predicted probabilities, so it needs a model whose `logits` are over "
            "tokens or classes. Remove `keep` for this model."
        )
    logits = logits[:, -shape[1] :] if len(shape) > 1 else logits  # skip any soft prompt
    return logits.log_softmax(-1, dtype=torch.float32)

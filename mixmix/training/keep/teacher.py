"""The starting model's predictions in a few numbers a token, and a model's divergence from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor

from mixmix.errors import InputError
from mixmix.training.kernels.architecture import computing_device

DRAWS = 32
"""Words are drawn so many times from each prediction, and stand in for all of it."""


class Taught(TypedDict):
    """A batch with the starting model's predictions, so that no copy of that model is needed."""

    inputs: dict[str, Tensor]
    words: Tensor
    """(..., DRAWS) for each prediction."""
    weights: Tensor
    """The same shape. They sum to 1 for a prediction that counts, and are 0 otherwise."""
    entropy: float
    """−Σ weight · log p(word), under the starting model."""
    predictions: int
    """How many count."""
    tokens: int
    """How many the model reads."""


def taught(
    model: Any, inputs: Mapping[str, Tensor], counts: Tensor, generator: torch.Generator
) -> Taught:
    """Record what `model` predicts for a batch. `counts` has a flag for each row, or each token.

    The draws are evenly spaced along the cumulative probability. So every likely word is among
    them, with its own probability, and the rest are an unbiased sample of the tail. The top words
    alone would miss much of a small model's drift.
    """
    log_p = _log_probabilities(model, inputs, counts.shape)
    offsets = torch.rand(*counts.shape, 1, generator=generator)
    words = draw(log_p.exp(), (torch.arange(DRAWS) + offsets) / DRAWS)
    log_p = log_p.gather(-1, words)
    is_new = words.diff(prepend=words[..., :1] - 1) != 0
    weights = log_p.exp().clamp(min=1 / DRAWS) * is_new
    weights = (weights / weights.sum(-1, keepdim=True) * counts.to(weights)[..., None]).half()
    return Taught(
        inputs=dict(inputs),
        words=words.int().cpu(),
        weights=weights.cpu(),
        entropy=-(weights * log_p).sum().item(),
        predictions=int(counts.sum()),
        tokens=inputs.get("input_ids", counts).numel(),
    )


def divergence(model: Any, batch: Taught) -> Tensor:
    """The KL divergence of `model` from the starting model, summed over the batch."""
    log_q = _log_probabilities(model, batch["inputs"], batch["words"].shape[:-1])
    words, weights = batch["words"].to(log_q.device), batch["weights"].to(log_q.device)
    return -(weights * log_q.gather(-1, words.long())).sum() - batch["entropy"]


def draw(probabilities: Tensor, quantiles: Tensor) -> Tensor:
    """The words at some quantiles of each row. It is far quicker on a CPU than `multinomial`."""
    cumulative = probabilities.cumsum(-1)
    # Rounding must not carry a draw beyond the last word that can occur.
    wanted = quantiles.to(cumulative).clamp(1e-9, 1 - 1e-6) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, wanted).clamp(max=cumulative.shape[-1] - 1)


def _log_probabilities(model: Any, inputs: Mapping[str, Tensor], shape: torch.Size) -> Tensor:
    device = computing_device(model)
    options = {"use_cache": False} if model.can_generate() else {}
    output = model(**{key: value.to(device) for key, value in inputs.items()}, **options)
    logits = getattr(output, "logits", None)
    if logits is None or logits.ndim != len(shape) + 1 or logits.shape[-1] < 2:
        raise InputError(
            "`keep` compares probabilities, so it needs a model whose `logits` are over words or "
            "classes. Leave it out for this one."
        )
    logits = logits[:, -shape[1] :] if len(shape) > 1 else logits  # after any soft prompt
    return logits.log_softmax(-1, dtype=torch.float32)

"""Estimate cross-entropy from a sample of the vocabulary, to train proxy models faster."""

from __future__ import annotations

import torch
from torch import Tensor

from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy

TOKENS = 2048
"""Number of tokens that share one sample of the vocabulary."""
WORDS = TOKENS + 512
"""Size of a vocabulary sample: those tokens' targets, plus randomly drawn words."""
MIN_VOCABULARY = 4 * WORDS
_POSITIONS = 16


def sampled_cross_entropy(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    logit_map: LogitMap,
    is_averaged: bool,
) -> Tensor:
    """Approximate `linear_cross_entropy`, using an unbiased estimate of the softmax denominator.

    The exact loss is returned for a small vocabulary, where sampling saves little, and under
    soft-capping.
    """
    if len(weight) < MIN_VOCABULARY or logit_map.cap:
        return linear_cross_entropy(hidden, weight, bias, targets, logit_map, is_averaged)
    losses = []
    for x, chunk_targets in zip(hidden.split(TOKENS), targets.split(TOKENS), strict=True):
        with torch.no_grad():
            words, log_counts = _draw(x, weight, bias, chunk_targets.clamp(min=0), logit_map)
        offsets = log_counts / logit_map.scale + (0 if bias is None else bias[words])
        places = torch.searchsorted(words, chunk_targets.contiguous())
        places = places.where(chunk_targets >= 0, chunk_targets)
        rows = weight.index_select(0, words)
        losses.append(linear_cross_entropy(x, rows, offsets, places, logit_map, is_averaged))
    return torch.cat(losses)


def _draw(
    x: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor, logit_map: LogitMap
) -> tuple[Tensor, Tensor]:
    """Draw a vocabulary sample by priority sampling; return sorted ids and log importance weights.

    Targets are always included. Other words are favoured if the model finds them likely at a few
    probed positions.
    """
    probed = x[:: max(len(x) // _POSITIONS, 1)]
    logits = logit_map(torch.nn.functional.linear(probed, weight, bias).float())
    likelihood = logits.softmax(1).mean(0)
    likelihood = (likelihood + 0.1 / len(weight)).index_fill_(0, targets, torch.inf)
    priorities = likelihood / (1 - torch.rand_like(likelihood))
    top, words = priorities.topk(WORDS + 1)
    words = words[:-1].sort().values
    return words, (top[-1] / likelihood[words]).clamp(min=1).log()

"""An estimate of the loss from a sample of the vocabulary, for models that only find weights."""

from __future__ import annotations

import torch
from torch import Tensor

from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy

TOKENS = 2048
"""How many tokens share one sample."""
WORDS = TOKENS + 512
"""A sample's size. It holds those tokens' targets, and the rest is drawn at random."""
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
    """`linear_cross_entropy` with an unbiased estimate of each softmax's denominator.

    The loss is exact where sampling saves little, and under soft-capping.
    """
    if len(weight) < MIN_VOCABULARY or logit_map.cap:
        return linear_cross_entropy(hidden, weight, bias, targets, logit_map, is_averaged)
    losses = []
    for x, wanted in zip(hidden.split(TOKENS), targets.split(TOKENS), strict=True):
        with torch.no_grad():
            words, log_counts = _draw(x, weight, bias, wanted.clamp(min=0), logit_map)
        offsets = log_counts / logit_map.scale + (0 if bias is None else bias[words])
        places = torch.searchsorted(words, wanted.contiguous()).where(wanted >= 0, wanted)
        rows = weight.index_select(0, words)
        losses.append(linear_cross_entropy(x, rows, offsets, places, logit_map, is_averaged))
    return torch.cat(losses)


def _draw(
    x: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor, logit_map: LogitMap
) -> tuple[Tensor, Tensor]:
    """Sorted words, and the log of how many each stands for, by priority sampling.

    Words that the model finds likely at a few of the positions are the likelier to be drawn.
    """
    some = x[:: max(len(x) // _POSITIONS, 1)]
    likelihood = (
        logit_map(torch.nn.functional.linear(some, weight, bias).float()).softmax(1).mean(0)
    )
    likelihood = (likelihood + 0.1 / len(weight)).index_fill_(0, targets, torch.inf)
    priorities = likelihood / (1 - torch.rand_like(likelihood))
    top, words = priorities.topk(WORDS + 1)
    words = words[:-1].sort().values
    return words, (top[-1] / likelihood[words]).clamp(min=1).log()

"""Run a fitted MixMaxHead as a torch module."""

from __future__ import annotations

import torch
from numpy.typing import NDArray
from torch import Tensor, nn


class MixtureLayer(nn.Module):
    """Scores each pair of group and class with a linear layer, and sums over the groups.

    Args:
        coef: (P, D) each pair's weights.
        intercept: (P,) each pair's bias, which includes the log of its group's weight.
        pair_classes: (P,) each pair's class.
    """

    is_member: Tensor
    """(classes, P) True where the pair belongs to the class."""

    def __init__(self, coef: NDArray, intercept: NDArray, pair_classes: NDArray) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(coef, dtype=torch.float32))
        self.bias = nn.Parameter(torch.tensor(intercept, dtype=torch.float32))
        self.register_buffer(
            "is_member", nn.functional.one_hot(torch.tensor(pair_classes)).T.bool()
        )

    def forward(self, features: Tensor) -> Tensor:
        log_pairs = nn.functional.linear(features, self.weight, self.bias).log_softmax(-1)
        return log_pairs.unsqueeze(-2).where(self.is_member, -torch.inf).logsumexp(-1)

"""Per-group and worst-group metrics. They add up across batches and ranks."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """(..., K) the sums of (..., B) `values` by group. Rows of a negative group are left out."""
    sums = values.new_zeros(*values.shape[:-1], count + 1)
    return sums.index_add(-1, groups.clamp(min=-1) + 1, values)[..., 1:]


class GroupMean(Metric):
    """The mean of a per-example value, such as a loss or being right, within each group.

    >>> GroupMean(2)(torch.tensor([1.0, 3.0, 5.0]), torch.tensor([0, 0, 1]))
    tensor([2., 5.])
    """

    full_state_update = False
    totals: Tensor

    def __init__(self, num_groups: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_groups = num_groups
        self.add_state("totals", torch.zeros(2, num_groups), dist_reduce_fx="sum")

    def update(self, values: Tensor, groups: Tensor, sizes: Tensor | None = None) -> None:
        """Add (B,) `values`. With `sizes`, the mean is per unit of size, such as per token."""
        values = values.detach().to(self.totals.dtype)
        sizes = torch.ones_like(values) if sizes is None else sizes.to(values.dtype)
        self.totals += group_sums(torch.stack([values, sizes]), groups, self.num_groups)

    def compute(self) -> Tensor:
        """(K,) the means, NaN for a group that was not seen."""
        return self.totals[0] / self.totals[1]


class WorstGroup(GroupMean):
    """The highest group mean, or the lowest one where higher is better, as for accuracy."""

    def __init__(self, num_groups: int, maximize: bool = False, **kwargs: Any) -> None:
        super().__init__(num_groups, **kwargs)
        self.maximize = maximize

    def compute(self) -> Tensor:
        means = super().compute()[self.totals[1] > 0]
        if not len(means):
            return means.mean()
        return means.min() if self.maximize else means.max()

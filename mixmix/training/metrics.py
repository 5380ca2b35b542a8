"""Compute per-group and worst-group metrics that accumulate across batches and ranks."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Sum (..., B) `values` by group into (..., K), ignoring rows with a negative group number."""
    sums = values.new_zeros(*values.shape[:-1], count + 1)
    return sums.index_add(-1, groups.clamp(min=-1) + 1, values)[..., 1:]


class GroupMean(Metric):
    """Metric for the mean of a per-example value, such as loss or correctness, in each group.

    Args:
        num_groups: number of groups, K.
        **kwargs: passed to `torchmetrics.Metric`.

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
        """Add a batch of values to the running totals.

        Args:
            values: (B,) one value per example.
            groups: (B,) each example's group number.
            sizes: (B,) each example's size, such as its token count. If given, a group's summed
                values are divided by its summed sizes and not by its number of examples.
        """
        values = values.detach().to(self.totals.dtype)
        sizes = torch.ones_like(values) if sizes is None else sizes.to(values.dtype)
        self.totals += group_sums(torch.stack([values, sizes]), groups, self.num_groups)

    def compute(self) -> Tensor:
        """Compute each group's mean.

        Returns:
            A (K,) tensor, with NaN for a group that had no examples.
        """
        return self.totals[0] / self.totals[1]


class WorstGroup(GroupMean):
    """Metric for the worst group's mean value. Groups that had no examples are ignored.

    Args:
        num_groups: number of groups, K.
        maximize: True if higher values are better, as for accuracy. The worst mean is then the
            lowest; by default it is the highest.
        **kwargs: passed to `torchmetrics.Metric`.
    """

    def __init__(self, num_groups: int, maximize: bool = False, **kwargs: Any) -> None:
        super().__init__(num_groups, **kwargs)
        self.maximize = maximize

    def compute(self) -> Tensor:
        means = super().compute()[self.totals[1] > 0]
        if not len(means):
            return means.mean()
        return means.min() if self.maximize else means.max()

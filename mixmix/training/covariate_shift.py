"""Warn when classifiers cannot serve as proxies, because the groups have different inputs.

Mixing the proxies' p(y|x) by the weights gives the best model for a mixture only if all groups have
the same p(x). Otherwise each proxy is judged on inputs unlike its own, and the weights are wrong.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import warn

SAMPLE = 256
"""Examples to look at, over all groups."""
MIN_PER_GROUP = 8
STANDARD_ERRORS = 4
"""How far above chance the groups must be recognised for their inputs to count as different."""


def warn_of_covariate_shift(held_out: GroupedData) -> None:
    """Warn if the examples are inputs with class labels, and the groups' inputs differ."""
    count = len(held_out.names)
    if count == 1 or held_out.are_arrays:
        return
    sample = held_out.thinned(max(SAMPLE // count, MIN_PER_GROUP))
    data, groups = next(sample.sweep(sum(sample.sizes), Ranks()))
    inputs, labels = _inputs_and_labels(data)
    if not (torch.is_tensor(labels) and labels.numel() == len(groups)):
        return
    if _has_one_label_per_group(labels, groups, count):
        cause = "Each group has only one label"
    elif torch.is_tensor(inputs) and _inputs_reveal_group(inputs, groups, count):
        cause = "The groups can be told apart by their inputs"
    else:
        return
    warn(
        f"{cause}, so weights from proxies that predict the label are not reliable: they assume "
        "that all groups have the same inputs. Use MixMaxCallback() without proxies, or fit "
        "MixMaxHead on a trained network's features."
    )


def _inputs_and_labels(data: Any) -> tuple[Any, Any]:
    if isinstance(data, Mapping):
        return data.get("pixel_values"), data.get("labels", data.get("label"))
    if isinstance(data, list | tuple) and len(data) > 1:
        return data[0], data[1]
    return None, None


def _has_one_label_per_group(labels: Tensor, groups: Tensor, count: int) -> bool:
    is_constant = all(len(labels[groups == group].unique()) == 1 for group in range(count))
    return is_constant and len(labels.unique()) > 1


def _inputs_reveal_group(inputs: Tensor, groups: Tensor, count: int) -> bool:
    """Test whether group means from half of the rows predict the groups of the other half."""
    has_dense_rows = inputs.layout == torch.strided and inputs.shape[:1] == groups.shape
    if not has_dense_rows or groups.bincount().min() < 2:
        return False
    rows = inputs.reshape(len(groups), -1).float()
    by_group = [rows[groups == group] for group in range(count)]
    means = torch.stack([own[::2].mean(0) for own in by_group])
    nearest = [torch.cdist(own[1::2], means).argmin(1) for own in by_group]
    accuracy = sum((found == group).float().mean() for group, found in enumerate(nearest)) / count
    chance = 1 / count
    error = math.sqrt(sum(chance * (1 - chance) / len(found) for found in nearest)) / count
    return bool(accuracy > chance + STANDARD_ERRORS * error)

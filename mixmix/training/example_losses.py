"""Evaluate a model's loss on every example, dividing the work among the ranks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.plugins import DoublePrecision, HalfPrecision
from lightning.pytorch.utilities import move_data_to_device

from mixmix.data.groups import PADDING, Batch, GroupedData
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices
from mixmix.errors import InputError
from mixmix.mixture import Scores, Vector
from mixmix.training.evaluation import measure_batches
from mixmix.training.module import MixMaxModule, token_losses

TINY_BATCH = 1024
"""Minimum evaluation batch size for a tiny model, whose cost is mostly per-call overhead."""


class Scored(NamedTuple):
    """Each example's summed loss, token count and group, as (N,) arrays sorted by group and row."""

    loss: Vector
    size: Vector
    group: Indices

    def group_sums(self) -> np.ndarray:
        """Return each group's summed loss and token count, as (2, K)."""
        return np.stack([np.bincount(self.group, self.loss), np.bincount(self.group, self.size)])

    def group_losses(self) -> Vector:
        return np.divide(*self.group_sums())


def score(model: Any, groups: GroupedData, batch_size: int, ranks: Ranks) -> Scored:
    """Evaluate every example of `groups`, and return the full result on every rank.

    `model` is a module with `losses`, or a function from a batch's data to log-likelihoods.
    """
    if getattr(model, "is_tiny", False):
        batch_size = max(batch_size, TINY_BATCH)
    weight = _typical_weight(model)

    def measure(batch: Batch) -> tuple[torch.Tensor, np.ndarray]:
        is_real = batch.groups.numpy() != PADDING
        return _losses_and_sizes(model, _prepare_batch(batch, model, weight)), is_real

    results = measure_batches(model, groups.sweep(batch_size, ranks), measure)
    parts = [result.cpu().double().numpy()[:, is_real] for result, is_real in results]
    # Each rank took every ranks.size-th example of a batch, so interleave them again.
    batches = []
    for pieces in zip(*ranks.gather(parts), strict=True):
        merged = np.empty((2, sum(piece.shape[1] for piece in pieces)))
        for rank, piece in enumerate(pieces):
            merged[:, rank :: ranks.size] = piece
        batches.append(merged)
    loss, size = np.concatenate(batches, axis=1)
    return Scored(loss, size, np.repeat(np.arange(len(groups.names)), groups.sizes))


def score_all(
    proxies: Mapping[str, Any],
    groups: GroupedData,
    batch_size: int,
    ranks: Ranks | None = None,
    device: torch.device | None = None,
) -> Scores:
    """Evaluate every proxy on every example of `groups`.

    If `device` is given, each module is moved there for its turn, and moved back afterwards.
    """
    scored = {}
    for name, proxy in proxies.items():
        is_module = isinstance(proxy, torch.nn.Module)
        if device and device.type != "cpu" and not (is_module or hasattr(proxy, "losses")):
            proxy = _on_host_or_device(proxy, device)
        weight = next(proxy.parameters(), None) if is_module else None
        original_device = None if weight is None or device is None else weight.device
        moved = proxy.to(device) if original_device else proxy
        scored[name] = score(moved, groups, batch_size, ranks or Ranks())
        if original_device:
            proxy.to(original_device)
    return as_scores(scored, groups.names)


def as_scores(by_proxy: Mapping[str, Scored], names: Sequence[str]) -> Scores:
    """Stack the proxies' losses into `Scores` of per-example log-likelihoods, in `names` order."""
    if unpaired := set(by_proxy) ^ set(names):
        raise InputError(
            f"Group {min(unpaired)!r} must have both data and a proxy, but has only one of them."
        )
    losses = np.stack([by_proxy[name].loss for name in names], axis=1)
    return Scores(-losses, by_proxy[names[0]].group, names=names)


def _on_host_or_device(function: Callable[[Any], Any], device: torch.device) -> Callable:
    """Wrap a function so that it gets CPU data, or data on `device` once CPU data has failed.

    A plain function, unlike a module, does not reveal which device it needs.
    """
    wants_device = False

    def call(data: Any) -> Any:
        nonlocal wants_device
        if not wants_device:
            try:
                return function(data)
            except RuntimeError:
                wants_device = True
        return function(move_data_to_device(data, device))

    return call


def _losses_and_sizes(model: Any, batch: Batch) -> torch.Tensor:
    if isinstance(model, torch.nn.Module) or hasattr(model, "losses"):
        return torch.stack(token_losses(model, batch)[:2]).sum(2)
    losses = -torch.as_tensor(model(batch.data))
    return torch.stack([losses, torch.ones_like(losses)])


def _prepare_batch(batch: Batch, model: Any, weight: torch.Tensor) -> Batch:
    """Convert a batch to the dtype and device of `weight`, with the hooks that a Trainer runs."""
    if weight.dtype != torch.float32:  # a precision such as "bf16-true" converts inputs too
        batch = _in_dtype(batch, weight.dtype)
    if not isinstance(model, LightningModule):
        return move_data_to_device(batch, weight.device)
    batch = model.on_before_batch_transfer(batch, 0)
    if isinstance(model, MixMaxModule):
        model.check_on_host(batch)
    return model.on_after_batch_transfer(model.transfer_batch_to_device(batch, weight.device, 0), 0)


def _in_dtype(batch: Batch, dtype: torch.dtype) -> Batch:
    if dtype == torch.float64:
        return DoublePrecision().convert_input(batch)
    return HalfPrecision("bf16-true" if dtype == torch.bfloat16 else "16-true").convert_input(batch)


def _typical_weight(model: Any) -> torch.Tensor:
    """Return a parameter that shows the model's device and dtype, preferring a float32 one."""
    weights = list(model.parameters()) if isinstance(model, torch.nn.Module) else []
    float32_weights = (weight for weight in weights if weight.dtype == torch.float32)
    return next(float32_weights, weights[0] if weights else torch.empty(0))

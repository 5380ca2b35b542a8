"""Every example's loss under a model, with the work spread over ranks."""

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
from mixmix.training.kernels.architecture import evaluating
from mixmix.training.module import MixMaxModule, token_losses

TINY_BATCH = 1024
"""For a tiny model, a batch of this size costs little more than calling it at all."""


class Scored(NamedTuple):
    """(N,) arrays, in order of group and then of row."""

    loss: Vector
    size: Vector
    group: Indices

    def group_sums(self) -> np.ndarray:
        """(2, K) each group's summed loss and size."""
        return np.stack([np.bincount(self.group, self.loss), np.bincount(self.group, self.size)])

    def group_losses(self) -> Vector:
        return np.divide(*self.group_sums())


def score(model: Any, groups: GroupedData, batch_size: int, ranks: Ranks) -> Scored:
    """Score with a module that has `losses`, or with a function from data to log-likelihoods."""
    found, are_real = [], []
    if getattr(model, "is_tiny", False):
        batch_size = max(batch_size, TINY_BATCH)
    weight = _typical_weight(model)
    with evaluating(model):
        for batch in groups.sweep(batch_size, ranks):
            found.append(_losses_and_sizes(model, _prepared(batch, model, weight)))
            are_real.append(batch.groups.numpy() != PADDING)
    parts = [f.cpu().double().numpy()[:, real] for f, real in zip(found, are_real, strict=True)]
    whole = []
    for pieces in zip(*ranks.gather(parts), strict=True):
        merged = np.empty((2, sum(piece.shape[1] for piece in pieces)))
        for rank, piece in enumerate(pieces):
            merged[:, rank :: ranks.size] = piece
        whole.append(merged)
    loss, size = np.concatenate(whole, axis=1)
    return Scored(loss, size, np.repeat(np.arange(len(groups.names)), groups.sizes))


def score_all(
    proxies: Mapping[str, Any],
    groups: GroupedData,
    batch_size: int,
    ranks: Ranks | None = None,
    device: torch.device | None = None,
) -> Scores:
    """Score with each proxy in turn. Given a `device`, a module visits it while it scores."""
    scored = {}
    for name, proxy in proxies.items():
        is_module = isinstance(proxy, torch.nn.Module)
        if device and device.type != "cpu" and not (is_module or hasattr(proxy, "losses")):
            proxy = _on_host_or_device(proxy, device)
        weight = next(proxy.parameters(), None) if is_module else None
        home = None if weight is None or device is None else weight.device
        visitor = proxy.to(device) if home else proxy
        scored[name] = score(visitor, groups, batch_size, ranks or Ranks())
        if home:
            proxy.to(home)
    return as_scores(scored, groups.names)


def as_scores(by_proxy: Mapping[str, Scored], names: Sequence[str]) -> Scores:
    """Whole examples' log-likelihoods, with the columns in the order of the groups `names`."""
    if unpaired := set(by_proxy) ^ set(names):
        raise InputError(f"Group {min(unpaired)!r} must have both data and a proxy.")
    losses = np.stack([by_proxy[name].loss for name in names], axis=1)
    return Scores(-losses, by_proxy[names[0]].group, names=names)


def _on_host_or_device(function: Callable[[Any], Any], device: torch.device) -> Callable:
    """A function does not say where it wants its data, so the host is tried first."""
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


def _prepared(batch: Batch, model: Any, like: torch.Tensor) -> Batch:
    """The batch as a Trainer would hand it to a model with weights `like` this."""
    if like.dtype != torch.float32:  # the Trainer's precision is a "true" one
        batch = _in_dtype(batch, like.dtype)
    if not isinstance(model, LightningModule):
        return move_data_to_device(batch, like.device)
    batch = model.on_before_batch_transfer(batch, 0)
    if isinstance(model, MixMaxModule):
        model.check_on_host(batch)
    return model.on_after_batch_transfer(model.transfer_batch_to_device(batch, like.device, 0), 0)


def _in_dtype(batch: Batch, dtype: torch.dtype) -> Batch:
    if dtype == torch.float64:
        return DoublePrecision().convert_input(batch)
    return HalfPrecision("bf16-true" if dtype == torch.bfloat16 else "16-true").convert_input(batch)


def _typical_weight(model: Any) -> torch.Tensor:
    """One of the model's weights, for its device and type."""
    weights = list(model.parameters()) if isinstance(model, torch.nn.Module) else []
    plain = (weight for weight in weights if weight.dtype == torch.float32)
    return next(plain, weights[0] if weights else torch.empty(0))

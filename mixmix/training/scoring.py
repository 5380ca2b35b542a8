"""Every example's loss under a model, with the work spread over ranks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device

from mixmix.data.groups import PADDING, Batch, Groups
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Rows
from mixmix.errors import InputError
from mixmix.mixture import Scores, Vector
from mixmix.training.module import token_losses


class Scored(NamedTuple):
    """(N,) arrays, in order of group and then of row."""

    loss: Vector
    size: Vector
    group: Rows

    def group_losses(self) -> Vector:
        return np.bincount(self.group, self.loss) / np.bincount(self.group, self.size)


def score(model: Any, groups: Groups, batch_size: int, ranks: Ranks) -> Scored:
    """Score with a module that has `losses`, or with a function from data to log-likelihoods."""
    parts = []
    with _evaluating(model) as device:
        for batch in groups.sweep(batch_size, ranks):
            losses = _losses_and_sizes(model, move_data_to_device(batch, device)).cpu().double()
            parts.append(losses.numpy()[:, batch.groups.numpy() != PADDING])
    whole = []
    for pieces in zip(*ranks.gather(parts), strict=True):
        merged = np.empty((2, sum(piece.shape[1] for piece in pieces)))
        for rank, piece in enumerate(pieces):
            merged[:, rank :: ranks.size] = piece
        whole.append(merged)
    loss, size = np.concatenate(whole, axis=1)
    return Scored(loss, size, np.repeat(np.arange(len(groups.names)), groups.sizes))


def score_all(
    proxies: Mapping[str, Any], groups: Groups, batch_size: int, ranks: Ranks | None = None
) -> Scores:
    for name in sorted(set(proxies) ^ set(groups.names)):
        raise InputError(f"Group {name!r} must have both data and a proxy.")
    ranks = ranks or Ranks()
    return as_scores({g: score(proxies[g], groups, batch_size, ranks) for g in groups.names})


def as_scores(by_proxy: Mapping[str, Scored]) -> Scores:
    """Whole examples' log-likelihoods, with one proxy to a column."""
    columns = list(by_proxy.values())
    return Scores(-np.stack([c.loss for c in columns], axis=1), columns[0].group, names=by_proxy)


def _losses_and_sizes(model: Any, batch: Batch) -> torch.Tensor:
    if isinstance(model, torch.nn.Module) or hasattr(model, "losses"):
        return torch.stack(token_losses(model, batch)).sum(2)
    losses = -torch.as_tensor(model(batch.data))
    return torch.stack([losses, torch.ones_like(losses)])


@contextmanager
def _evaluating(model: Any) -> Iterator[torch.device]:
    modules = list(model.modules()) if isinstance(model, torch.nn.Module) else []
    modes = [module.training for module in modules]
    if modules:
        model.eval()
    try:
        with torch.no_grad():
            weights = (parameter for module in modules for parameter in module.parameters())
            yield next(weights, torch.empty(0)).device
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode

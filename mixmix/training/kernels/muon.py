"""Optimise hidden matrices with Muon (Jordan et al. 2024), and all other weights with AdamW.

torch's Muon accepts only matrices, and Lightning's automatic optimisation steps only one optimiser.
This version also orthogonalises all matrices of one shape in one call, which speeds up small
models.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, distribute_tensor
from torch.optim.adamw import adamw

MOMENTUM = 0.9
_NEWTON_SCHULZ_STEPS = 5
_QUINTIC = (3.4445, -4.7750, 2.0315)
_MAX_STACKED = 2**22
"""Approximate limit on the elements orthogonalised in one call.

Stacking larger matrices gains no speed and costs memory.
"""


class Muon(torch.optim.Optimizer):
    """Optimiser that applies Muon to hidden matrices and AdamW to all other weights.

    Muon's updates are scaled to match AdamW's (Liu et al. 2025), so one learning rate serves both.

    Args:
        matrices: the weights of the hidden linear layers.
        others: embeddings, the output layer, gains and biases.
        betas: AdamW's betas, used for `others`.
    """

    def __init__(
        self,
        matrices: Iterable[Tensor],
        others: Iterable[Tensor],
        lr: float,
        weight_decay: float,
        betas: tuple[float, float] = (0.9, 0.999),
    ) -> None:
        self._betas = betas
        groups: list[dict[str, Any]] = [
            {"params": list(others), "is_muon": False},
            {"params": list(matrices), "is_muon": True},
        ]
        super().__init__(
            [g for g in groups if g["params"]], {"lr": lr, "weight_decay": weight_decay}
        )

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            update = self._muon if group["is_muon"] else self._adamw
            update(weights, group["lr"], group["weight_decay"])
        return loss

    def _muon(self, weights: list[Any], rate: float, decay: float) -> None:
        stacks = defaultdict(list)
        for number, weight in enumerate(weights):
            if not self.state[weight]:
                self.state[weight]["momentum"] = torch.zeros_like(weight)
            self.state[weight]["momentum"].lerp_(weight.grad, 1 - MOMENTUM)
            stacks[weight.shape, number * weight.numel() // _MAX_STACKED].append(weight)
        for (shape, _), stack in stacks.items():
            nesterov = [_unsharded(w.grad.lerp(self.state[w]["momentum"], MOMENTUM)) for w in stack]
            for weight, update in zip(stack, orthogonalise(torch.stack(nesterov)), strict=True):
                weight.mul_(1 - rate * decay)
                weight.add_(_shard_like(weight, update), alpha=-rate * 0.2 * max(shape) ** 0.5)

    def _adamw(self, weights: list[Any], rate: float, decay: float) -> None:
        for weight in filter(lambda weight: not self.state[weight], weights):
            moments = {key: torch.zeros_like(weight) for key in ("exp_avg", "exp_avg_sq")}
            self.state[weight] = {"step": torch.tensor(0.0), **moments}
        means, squares, steps = (
            [self.state[weight][key] for weight in weights]
            for key in ("exp_avg", "exp_avg_sq", "step")
        )
        adamw(
            weights,
            [weight.grad for weight in weights],
            means,
            squares,
            [],
            steps,
            fused=all(weight.is_cpu for weight in weights) or None,  # None lets torch choose
            amsgrad=False,
            beta1=self._betas[0],
            beta2=self._betas[1],
            lr=rate,
            weight_decay=decay,
            eps=1e-8,
            maximize=False,
        )


def orthogonalise(matrices: Tensor) -> Tensor:
    """Orthogonalise (M, R, C) matrices by Newton-Schulz, bringing their singular values near 1."""
    is_tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if is_tall else matrices
    x = x / x.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    if x.is_cuda:  # most CPUs are slow in half precision
        x = x.bfloat16()
    a, b, c = _QUINTIC
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.mT if is_tall else x).to(matrices.dtype)


def _unsharded(tensor: Tensor) -> Tensor:
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def _shard_like(weight: Tensor, update: Tensor) -> Tensor:
    """Return this rank's shard of a full `update`, sharded the same way as `weight`."""
    if not isinstance(weight, DTensor):
        return update
    mesh, placements = weight.device_mesh, weight.placements
    return distribute_tensor(update.contiguous(), mesh, placements, src_data_rank=None)

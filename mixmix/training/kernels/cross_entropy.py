"""An output layer and its loss in one operation, which never holds all the logits.

torch's `linear_cross_entropy` has no soft-capping, and multiplies by the whole vocabulary at once.
On a CPU it is several times quicker to go through it in tiles that stay in the cache.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

MAX_LOGITS = 2**25
"""The most that are held at a time."""
CPU_TILE = 512
"""Tokens, and words. An accelerator takes the whole vocabulary at once."""


class LogitMap(NamedTuple):
    """What a model does to its output layer's values z: scale·z, or cap·tanh(scale·z / cap)."""

    scale: float = 1.0
    cap: float | None = None

    def __call__(self, z: Tensor) -> Tensor:
        return self.cap * torch.tanh(z * (self.scale / self.cap)) if self.cap else z * self.scale


def linear_cross_entropy(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    logit_map: LogitMap,
    is_averaged: bool = False,
) -> Tensor:
    """(N,) the loss of each of the (N, D) `hidden` states. A negative target's loss is 0.

    Args:
        is_averaged: a promise that all the losses will count equally. The gradients are then
            found along with them, which saves computing the logits a second time.
    """
    device = hidden.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
    # The work is in bits, since exp2 is quicker than exp on a CPU.
    scale, cap = logit_map.scale / math.log(2), logit_map.cap and logit_map.cap / math.log(2)
    bias = None if bias is None else (bias * scale).to(dtype)
    is_averaged = is_averaged and torch.is_grad_enabled()
    bits = _Loss.apply(
        (hidden * scale).to(dtype), weight.to(dtype), bias, targets, cap, is_averaged
    )
    return (bits * math.log(2)).where(targets >= 0, 0)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        cap: float | None,
        is_averaged: bool,
    ) -> Tensor:
        ctx.cap, ctx.is_averaged = cap, is_averaged
        counts = (targets >= 0) if is_averaged else None
        layer = _Layer(weight, bias, cap, with_gradients=is_averaged)
        losses, for_x = layer.run(x, targets, counts)
        saved = (for_x, layer.for_weight, layer.for_bias) if is_averaged else (x, weight, bias)
        ctx.save_for_backward(targets, *saved)
        return losses

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        targets, *saved = ctx.saved_tensors
        if ctx.is_averaged:
            common = upstream.sum() / (targets >= 0).sum().clamp(min=1)
            gradients = [None if each is None else each * common for each in saved]
        else:
            layer = _Layer(saved[1], saved[2], ctx.cap, with_gradients=True)
            gradients = [
                layer.run(saved[0], targets, upstream)[1],
                layer.for_weight,
                layer.for_bias,
            ]
        return *gradients, None, None, None


class _Layer:
    """One pass of tokens through an output layer, a chunk of them at a time."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None, cap: float | None, with_gradients: bool
    ) -> None:
        self._weight, self._bias, self._cap = weight, bias, cap
        self._exact = torch.promote_types(weight.dtype, torch.float32)
        self._height, self._width = max(MAX_LOGITS // len(weight), 1), len(weight)
        if weight.is_cpu:
            self._height, self._width = min(self._height, CPU_TILE), CPU_TILE
        self._slices = [slice(at, at + self._width) for at in range(0, len(weight), self._width)]
        self.for_weight: Any = None
        self.for_bias: Any = None
        if with_gradients:
            self.for_weight = torch.zeros_like(weight, dtype=self._exact)
            self.for_bias = None if bias is None else torch.zeros_like(bias, dtype=self._exact)

    def run(self, x: Tensor, targets: Tensor, upstream: Tensor | None) -> tuple[Tensor, Any]:
        """The losses and, given (N,) `upstream`, the gradient for `x`."""
        # The gradients need all of a chunk's tiles. The losses alone can reuse one.
        slots = 1 if upstream is None else len(self._slices)
        room = x.new_empty(slots, min(self._height, len(x)) * self._width)
        parts = []
        with torch.autocast(x.device.type, enabled=False):
            for first in range(0, len(x), self._height):
                chunk = slice(first, first + self._height)
                shares = None if upstream is None else upstream[chunk, None].to(self._exact)
                parts.append(self._chunk(x[chunk], targets[chunk].clamp(min=0), shares, room))
        losses, for_x = zip(*parts, strict=True)
        return torch.cat(losses), None if upstream is None else torch.cat(for_x)

    def _chunk(
        self, x: Tensor, targets: Tensor, upstream: Tensor | None, room: Tensor
    ) -> tuple[Tensor, Any]:
        made = [self._tile(x, words, room[n % len(room)]) for n, words in enumerate(self._slices)]
        tiles, tops, sums = zip(*made, strict=True)
        top = torch.stack(tops).amax(0)
        scales = (torch.stack(tops) - top).exp2_()
        total = (scales * torch.stack(sums)).sum(0)

        rows = self._weight[targets].to(self._exact)
        chosen = (x * rows).sum(1, keepdim=True).to(x.dtype)  # rounded as in its tile
        chosen = chosen if self._bias is None else chosen + self._bias[targets, None]
        chosen, slope = self._capped(chosen.to(self._exact))
        losses = (top + total.log2() - chosen).squeeze(1)
        if upstream is None:
            return losses, None

        # A logit's gradient is its probability, less 1 for the target.
        pull = -upstream if slope is None else -upstream * slope
        for_x = pull * rows
        self.for_weight.index_add_(0, targets, pull * x)
        if self.for_bias is not None:
            self.for_bias.index_add_(0, targets, pull.squeeze(1))
        for words, tile, scale in zip(
            self._slices, tiles, scales * (upstream / total), strict=True
        ):
            for_x.addcmul_(tile @ self._weight[words], scale)
            self.for_weight[words].add_(tile.T @ (x * scale).to(x.dtype))
            if self.for_bias is not None:
                self.for_bias[words].add_((tile * scale).sum(0))
        return losses, for_x

    def _tile(self, x: Tensor, words: slice, room: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The tile of 2^(logit − top) times the cap's slope, and each row's top logit and sum."""
        weight = self._weight[words]
        tile = torch.mm(x, weight.T, out=room[: len(x) * len(weight)].view(len(x), -1))
        if self._bias is not None:
            tile += self._bias[words]
        logits, slope = self._capped(tile.to(self._exact))
        top = logits.amax(1, keepdim=True)
        total = logits.sub_(top).exp2_().sum(1, keepdim=True)
        if logits is not tile:
            tile.copy_(logits if slope is None else logits.mul_(slope))
        return tile, top, total

    def _capped(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self._cap:
            return logits, None
        squashed = torch.tanh(logits / self._cap)
        return squashed * self._cap, 1 - squashed**2

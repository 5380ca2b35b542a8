"""Compute the output layer and cross-entropy in one operation, without holding all the logits.

torch's `linear_cross_entropy` has no soft-capping, and multiplies by the whole vocabulary at once.
On a CPU it is several times faster to process the vocabulary in tiles that fit in the cache.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

MAX_LOGITS = 2**25
"""Maximum logits held in memory at once."""
CPU_TILE = 512
"""Tile size on a CPU, in tokens and in vocabulary entries. Accelerators do not tile the latter."""


class LogitMap(NamedTuple):
    """Transform from the output layer's values z to logits: scale·z, or cap·tanh(scale·z / cap)."""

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
    """Return the (N,) cross-entropy losses of (N, D) `hidden` states. Negative targets get 0.

    Args:
        is_averaged: True only if the caller will weight all the losses equally. The gradients are
            then computed in the forward pass, which avoids computing the logits twice.
    """
    device = hidden.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
    # Work in base 2, since exp2 is faster than exp on a CPU.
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
        layer = _Layer(weight, bias, cap, len(x), is_averaged and any(ctx.needs_input_grad[1:3]))
        losses, grad_x = layer.run(x, targets, counts)
        saved = (grad_x, layer.grad_weight, layer.grad_bias) if is_averaged else (x, weight, bias)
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
            x, weight, bias = saved
            layer = _Layer(weight, bias, ctx.cap, len(x), any(ctx.needs_input_grad[1:3]))
            _, grad_x = layer.run(x, targets, upstream)
            gradients = [grad_x, layer.grad_weight, layer.grad_bias]
        return *gradients, None, None, None


class _Layer:
    """Runs tokens through an output layer in chunks, accumulating its gradients if it trains."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None, cap: float | None, tokens: int, is_trained: bool
    ) -> None:
        self._weight, self._bias, self._cap = weight, bias, cap
        self._sum_dtype = torch.promote_types(weight.dtype, torch.float32)
        self._chunk_tokens, self._tile_words = max(MAX_LOGITS // len(weight), 1), len(weight)
        if weight.is_cpu:
            self._chunk_tokens = min(self._chunk_tokens, CPU_TILE)
            # A chunk that is far from full gets wider tiles, and so fewer calls.
            self._tile_words = CPU_TILE * max(self._chunk_tokens // max(tokens, 1), 1)
        self._slices = [
            slice(at, at + self._tile_words) for at in range(0, len(weight), self._tile_words)
        ]
        self.grad_weight: Any = None
        self.grad_bias: Any = None
        if is_trained:
            self.grad_weight = torch.zeros_like(weight, dtype=self._sum_dtype)
            if bias is not None:
                self.grad_bias = torch.zeros_like(bias, dtype=self._sum_dtype)

    def run(self, x: Tensor, targets: Tensor, upstream: Tensor | None) -> tuple[Tensor, Any]:
        """Return the losses, and the gradient for `x` if (N,) `upstream` gradients are given."""
        # Gradients need all of a chunk's tiles at once. Losses alone can reuse one buffer.
        slots = 1 if upstream is None else len(self._slices)
        buffer = x.new_empty(slots, min(self._chunk_tokens, len(x)) * self._tile_words)
        parts = []
        with torch.autocast(x.device.type, enabled=False):
            for first in range(0, len(x), self._chunk_tokens):
                chunk = slice(first, first + self._chunk_tokens)
                incoming = None if upstream is None else upstream[chunk, None].to(self._sum_dtype)
                parts.append(self._chunk(x[chunk], targets[chunk].clamp(min=0), incoming, buffer))
        losses, grad_x = zip(*parts, strict=True)
        return torch.cat(losses), None if upstream is None else torch.cat(grad_x)

    def _chunk(
        self, x: Tensor, targets: Tensor, upstream: Tensor | None, buffer: Tensor
    ) -> tuple[Tensor, Any]:
        results = [
            self._tile(x, words, buffer[n % len(buffer)]) for n, words in enumerate(self._slices)
        ]
        tiles, tops, sums = zip(*results, strict=True)
        top = torch.stack(tops).amax(0)
        scales = (torch.stack(tops) - top).exp2_()
        total = (scales * torch.stack(sums)).sum(0)

        rows = self._weight[targets].to(self._sum_dtype)
        target_logit = (x * rows).sum(1, keepdim=True).to(x.dtype)  # rounded like the tile's logits
        if self._bias is not None:
            target_logit = target_logit + self._bias[targets, None]
        target_logit, slope = self._capped(target_logit.to(self._sum_dtype))
        losses = (top + total.log2() - target_logit).squeeze(1)
        if upstream is None:
            return losses, None

        # A logit's gradient is its probability, minus 1 for the target.
        target_grad = -upstream if slope is None else -upstream * slope
        grad_x = target_grad * rows
        if self.grad_weight is not None:
            self.grad_weight.index_add_(0, targets, target_grad * x)
        if self.grad_bias is not None:
            self.grad_bias.index_add_(0, targets, target_grad.squeeze(1))
        scales = scales * (upstream / total)
        for words, tile, scale in zip(self._slices, tiles, scales, strict=True):
            grad_x.addcmul_(tile @ self._weight[words], scale)
            if self.grad_weight is not None:
                self.grad_weight[words].add_(tile.T @ (x * scale).to(x.dtype))
            if self.grad_bias is not None:
                self.grad_bias[words].add_((tile * scale).sum(0))
        return losses, grad_x

    def _tile(self, x: Tensor, words: slice, buffer: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Compute one vocabulary tile, and return (exponentials, row maxima, row sums).

        The exponentials are 2^(logit − row maximum), multiplied by the soft cap's derivative. The
        sums leave that factor out.
        """
        weight = self._weight[words]
        tile = torch.mm(x, weight.T, out=buffer[: len(x) * len(weight)].view(len(x), -1))
        if self._bias is not None:
            tile += self._bias[words]
        logits, slope = self._capped(tile.to(self._sum_dtype))
        top = logits.amax(1, keepdim=True)
        total = logits.sub_(top).exp2_().sum(1, keepdim=True)
        if logits is not tile:
            tile.copy_(logits if slope is None else logits.mul_(slope))
        return tile, top, total

    def _capped(self, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        """Apply the soft cap, and return the capped logits and the cap's derivative (or None)."""
        if not self._cap:
            return logits, None
        squashed = torch.tanh(logits / self._cap)
        return squashed * self._cap, 1 - squashed**2

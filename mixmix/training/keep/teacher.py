"""Store the starting model's predictions compactly, and compute the KL divergence from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mixmix.errors import InputError
from mixmix.training.kernels.architecture import (
    computing_device,
    is_language_model,
    is_sharded,
    restoring_modes,
)
from mixmix.training.kernels.cross_entropy import LogitMap
from mixmix.training.kernels.output_layer import MIN_VOCABULARY, find_logit_map, run_without_logits

MIN_DRAWS, MAX_DRAWS = 32, 128
"""Tokens sampled from each predicted distribution, to stand in for the whole vocabulary."""
TILE_LOGITS = 2**23
"""Maximum logits in memory at once, if the output layer can be computed in tiles."""
NUDGE = torch.finfo(torch.bfloat16).eps


class Taught(TypedDict):
    """A batch and the starting model's predictions on it, stored in place of that model."""

    inputs: dict[str, Tensor]
    words: Tensor
    """(..., draws) token ids sampled from each of the teacher's predictions."""
    weights: Tensor
    """(..., draws) weights of `words`. They sum to 1 per prediction, or are 0 if it is masked."""
    entropy: float
    """Teacher's entropy summed over the batch, estimated as −Σ weight · log p(word)."""
    predictions: int
    """Number of unmasked predictions."""
    tokens: int
    """Number of input tokens."""


def record_teacher_predictions(
    model: Any,
    inputs: Mapping[str, Tensor],
    mask: Tensor,
    generator: torch.Generator,
    logit_map: LogitMap | None = None,
    draws: int = MIN_DRAWS,
) -> Taught:
    """Record a sparse sample of `model`'s predicted distributions on a batch.

    `mask` flags the rows, or the tokens, whose predictions count. The samples are evenly spaced in
    cumulative probability. So every likely token is included with its own probability, and the rest
    are an unbiased sample of the tail. Keeping only the top tokens would miss much of a small
    model's drift.
    """
    offsets, counts = torch.rand(mask.numel(), 1, generator=generator), mask.flatten()
    words, weights = [], []

    def record(log_p: Tensor, rows: slice) -> Tensor:
        drawn = draw(log_p.exp(), (torch.arange(draws) + offsets[rows]) / draws)
        log_p = log_p.gather(-1, drawn)
        is_new = drawn.diff(prepend=drawn[:, :1] - 1) != 0
        shares = log_p.exp().clamp(min=1 / draws) * is_new
        shares = shares / shares.sum(-1, keepdim=True) * counts[rows, None].to(shares)
        words.append(drawn.int().cpu())
        weights.append(shares.cpu())
        return -(shares.half() * log_p).sum(-1)

    entropies = _map_predictions(model, inputs, mask.shape, record, logit_map)
    return Taught(
        inputs=dict(inputs),
        words=torch.cat(words).view(*mask.shape, draws),
        weights=torch.cat(weights).half().view(*mask.shape, draws),
        entropy=entropies.sum().item(),
        predictions=int(mask.sum()),
        tokens=inputs.get("input_ids", mask).numel(),
    )


def divergence(model: Any, batch: Taught, logit_map: LogitMap | None = None) -> Tensor:
    """Estimate KL(starting model ‖ `model`), summed over the batch's unmasked predictions."""
    words, weights = batch["words"].flatten(0, -2), batch["weights"].flatten(0, -2)

    def cross_entropy(log_q: Tensor, rows: slice) -> Tensor:
        drawn = log_q.gather(-1, words[rows].to(log_q.device).long())
        return -(weights[rows].to(log_q.device) * drawn).sum(-1)

    shape = batch["words"].shape[:-1]
    total = _map_predictions(model, batch["inputs"], shape, cross_entropy, logit_map).sum()
    return total - batch["entropy"]


@contextmanager
def rounding_anew(model: Any) -> Iterator[None]:
    """Nudge a language model's embeddings, so that every later operation rounds differently.

    The first step of training does the same. In float32 the nudge changes next to nothing.
    """

    def nudge(_layer: Any, _tokens: Any, embeddings: Tensor) -> Tensor:
        nudged = embeddings.clone()
        nudged[..., ::2] *= 1 + NUDGE
        nudged[..., 1::2] *= 1 - NUDGE
        return nudged

    with ExitStack() as hooks:
        with suppress(NotImplementedError):  # a custom model may not say which layer they are
            hooks.enter_context(model.get_input_embeddings().register_forward_hook(nudge))
        yield


def logit_map_for_tiles(model: Any) -> LogitMap | None:
    """Return a language model's `LogitMap` if its output layer can be computed in tiles."""
    if not is_language_model(model):
        return None
    head = model.get_output_embeddings()
    is_large = getattr(head, "out_features", 0) >= MIN_VOCABULARY
    # Ranks have different numbers of tiles, so a tile must not gather any weights itself.
    is_whole = isinstance(head, torch.nn.Linear) or not is_sharded(model)
    can_tile = is_large and is_whole and not getattr(model, "tp_size", None)
    return find_logit_map(model) if can_tile else None


def draw(probabilities: Tensor, quantiles: Tensor) -> Tensor:
    """Sample tokens by inverse CDF, at the given quantiles of each row's distribution.

    On a CPU this is much faster than `torch.multinomial`.
    """
    cumulative = probabilities.cumsum(-1)
    # Clamp so that rounding cannot select a token of zero probability at either end.
    wanted = quantiles.to(cumulative).clamp(1e-9, 1 - 1e-6) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, wanted).clamp(max=cumulative.shape[-1] - 1)


def _map_predictions(
    model: Any,
    inputs: Mapping[str, Tensor],
    shape: torch.Size,
    read: Callable[[Tensor, slice], Tensor],
    logit_map: LogitMap | None,
) -> Tensor:
    """Run the model, and return one value for each of its predictions, which have `shape`.

    `read` maps (N, V) log-probabilities, and their rows among the flattened predictions, to (N,)
    values. With a `logit_map`, only one tile of logits exists at a time, also in the backward pass.
    """
    inputs = {key: value.to(computing_device(model)) for key, value in inputs.items()}
    if logit_map is None or torch.compiler.is_compiling():
        logits = _logits(model, inputs, shape).flatten(0, -2)
        return read(logits.log_softmax(-1, dtype=torch.float32), slice(None))
    head = model.get_output_embeddings()
    project, size = head.forward, max(TILE_LOGITS // head.out_features, 1)

    def tile(hidden: Tensor, rows: slice) -> Tensor:
        with restoring_modes(head):  # the backward pass must not turn on an adapter's dropout
            head.eval()
            return read(logit_map(project(hidden)).log_softmax(-1, dtype=torch.float32), rows)

    def in_tiles(hidden: Tensor) -> Tensor:
        parts = hidden.flatten(0, 1).split(size)
        recomputes = len(parts) > 1 and torch.is_grad_enabled()
        run = partial(checkpoint, tile, use_reentrant=False) if recomputes else tile
        values = [run(part, slice(n * size, (n + 1) * size)) for n, part in enumerate(parts)]
        return torch.cat(values).view(shape)

    return run_without_logits(model, inputs, in_tiles)[0]


def _logits(model: Any, inputs: Mapping[str, Tensor], shape: torch.Size) -> Tensor:
    output = model(**inputs, **({"use_cache": False} if model.can_generate() else {}))
    logits = getattr(output, "logits", None)
    if logits is None or logits.ndim != len(shape) + 1 or logits.shape[-1] < 2:
        raise InputError(
            "`keep` compares predicted probabilities, so it needs a model whose `logits` are over "
            "tokens or classes. Remove `keep` for this model."
        )
    return logits[:, -shape[1] :] if len(shape) > 1 else logits  # skip any soft prompt

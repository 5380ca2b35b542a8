"""Fine-tune a model briefly in place, score it, and restore its original state."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryFile, gettempdir
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor

from mixmix.data.groups import Batch, GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.data.stream import Draw, MixtureStream
from mixmix.mixture import Vector
from mixmix.search.answers import Answerer
from mixmix.training.cache_files import as_bytes
from mixmix.training.devices import seeded
from mixmix.training.evaluation import measure_batches
from mixmix.training.kernels.architecture import restoring_modes
from mixmix.training.module import as_token_losses

MIN_STEPS = 16
"""Minimum optimiser steps in a short fine-tune. Many small steps are safer than a few large."""


@dataclass(frozen=True)
class Tuning:
    """A model and the real run's training settings, with methods to fine-tune and score it."""

    model: torch.nn.Module
    losses: Callable[[Any, bool], tuple[Tensor, Tensor]]
    """Function from a batch's data to per-label negative log-likelihoods and their mask.

    Its second argument is True if all the labels will be weighted equally, which can be faster.
    """
    answerer: Answerer
    optimizer: Callable[[], torch.optim.Optimizer]
    """Factory for a fresh optimiser at the run's peak learning rate."""
    step_examples: int
    """Examples per optimiser step in the real run, summed over all ranks."""
    device_examples: int
    """Maximum source examples in one forward pass on one device."""
    scoring_examples: int
    """Maximum target examples in one forward pass on one device."""
    max_grad_norm: float | None = None
    scales_loss: bool = False
    """True to use loss scaling, which stops small float16 gradients from underflowing."""
    is_regression: bool = False
    """True if `losses` returns squared errors rather than negative log-likelihoods."""
    keeps_sources_apart: bool = False
    """True if examples of different sources cannot share a forward pass."""

    def parts(self, draw: Draw, size: int) -> Iterator[Draw]:
        """Split the drawn rows into parts of at most `size` that can be collated together."""
        pools = draw.groups * self.keeps_sources_apart
        for pool in np.unique(pools):
            yield from _chunks(draw.select(np.flatnonzero(pools == pool)), size)

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def train(self, groups: GroupedData, draw: Draw, by_example: bool = False) -> float:
        """Train once on the drawn rows, in order, and return the mean number of labels per row."""
        size = min(max(len(draw.rows) // MIN_STEPS, 1), self.step_examples)
        labels = list(self.steps(groups, draw, size, _short_rate, by_example))
        return torch.stack(labels).sum().item() / len(draw.rows)

    def steps(
        self,
        groups: GroupedData,
        draw: Draw,
        size: int,
        rate: Callable[[int, int], float],
        by_example: bool = False,
    ) -> Iterator[Tensor]:
        """Train on the drawn rows in steps of `size`, and yield each step's number of labels.

        Args:
            rate: function from (step, steps) to the learning rate, as a share of the peak.
            by_example: weight examples equally rather than tokens, so that sources with short
                answers are not drowned out.
        """
        steps, optimizer = math.ceil(len(draw.rows) / size), self.optimizer()
        # Square-root scaling: under Adam, each example then has the same effect as in the real run.
        rate_scale = math.sqrt(size / self.step_examples)
        peaks = [group["lr"] * rate_scale for group in optimizer.param_groups]
        scaler = torch.amp.GradScaler(self.device.type, 2.0**10, enabled=self.scales_loss)
        self.model.train()
        for step, rows in enumerate(_chunks(draw, size)):
            labels = []
            for part in self.parts(rows, self.device_examples):
                losses, mask = self._losses(groups, part, is_averaged=not by_example)
                counts = mask.sum(1, keepdim=True) if by_example else mask.sum() / len(mask)
                scaler.scale((losses / counts.clamp(min=1e-9)).sum() / len(rows.rows)).backward()
                labels.append(mask.sum())
            for group, peak in zip(optimizer.param_groups, peaks, strict=True):
                group["lr"] = peak * rate(step, steps)
            scaler.unscale_(optimizer)
            if self.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.max_grad_norm)
            scaler.step(optimizer)
            scaler.update()
            self.model.zero_grad()
            yield torch.stack(labels).sum()

    def score(self, groups: GroupedData, draw: Draw, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each label's loss, and the index in `draw` of the row that it belongs to.

        `draw` must be sorted by group. `size` is the batch size.
        """

        def measure(part: Draw) -> tuple[torch.Tensor, torch.Tensor]:
            losses, mask = self._losses(groups, part)
            return losses[mask.bool()].cpu(), mask.sum(1).long().cpu()

        results = measure_batches(self.model, self.parts(draw, size), measure, seed=0)
        found, counts = zip(*results, strict=True)
        rows = np.repeat(np.arange(len(draw.rows)), torch.cat(counts).numpy())
        return torch.cat(found).double().numpy(), rows

    def take_from_first_rank(self) -> None:
        """Broadcast rank 0's trainable weights and buffers to all ranks."""
        if Ranks.of().size > 1:
            Ranks.of().barrier()  # unlike a broadcast, this does not time out while rank 0 trains
            for tensor in self.state().values():
                dist.broadcast(tensor, 0)

    @contextmanager
    def snapshot(self) -> Iterator[Callable[[], None]]:
        """Yield a function that restores the current weights, which wait in a temporary file."""

        def restore() -> None:
            file.seek(0)
            for tensor in self.state().values():
                saved = torch.empty(tensor.shape, dtype=tensor.dtype)
                file.readinto(as_bytes(saved))
                tensor.copy_(saved)

        with TemporaryFile() as file:
            try:
                file.writelines(map(as_bytes, self.state().values()))
                file.flush()
            except OSError as error:
                error.add_note(
                    "The search keeps a copy of the weights there. Set TMPDIR to move it."
                )
                error.filename = gettempdir()
                raise
            yield restore

    @contextmanager
    def restored_after(self) -> Iterator[None]:
        """Restore the model's weights, gradients and modes, and the random state, on exit."""
        gradients = {weight: weight.grad for weight in self.model.parameters()}
        python_state, numpy_state = random.getstate(), np.random.get_state()
        with self.snapshot() as restore, seeded(0), restoring_modes(self.model):
            self.model.zero_grad()
            try:
                yield
            finally:
                restore()
                random.setstate(python_state)
                np.random.set_state(numpy_state)
                for weight, gradient in gradients.items():
                    weight.grad = gradient

    def state(self) -> dict[str, Tensor]:
        """Return the tensors that training changes: trainable weights and persistent buffers."""
        trained = {n: w.detach() for n, w in self.model.named_parameters() if w.requires_grad}
        persistent = self.model.state_dict().keys()
        return trained | {name: b for name, b in self.model.named_buffers() if name in persistent}

    def _losses(
        self, groups: GroupedData, draw: Draw, is_averaged: bool = False
    ) -> tuple[Tensor, Tensor]:
        order = np.argsort(draw.groups, kind="stable")
        data = move_data_to_device(groups[draw.select(order)].data, self.device)
        batch = Batch(data, torch.as_tensor(draw.groups[order]))
        return as_token_losses(self.losses(data, is_averaged), batch, "The model")[:2]


def draw_by_shares(data: Mixer, shares: Vector, count: int, offset: int = 0) -> Draw:
    """Draw `count` rows in these shares of examples, skipping each source's first `offset` rows."""
    stream = MixtureStream(dict.fromkeys(data.names), shares / shares.sum(), 1, data.seed)
    draws = [next(stream) for _ in range(count)]
    rows = [data.stream.rows(draw.groups[0], offset + draw.rows[0], 1) for draw in draws]
    return Draw(np.concatenate([draw.groups for draw in draws]), np.concatenate(rows))


def _short_rate(step: int, steps: int) -> float:
    """Warm up for two steps, and decay linearly over the second half."""
    return min((step + 1) / 2, 1, 2 * (steps - step) / steps)


def _chunks(draw: Draw, size: int) -> Iterator[Draw]:
    for start in range(0, len(draw.rows), size):
        yield draw.select(slice(start, start + size))

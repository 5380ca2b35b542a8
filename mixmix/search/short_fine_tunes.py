"""Short fine-tunes of a model in place, which is then put back as it was."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor

from mixmix.data.groups import Batch, GroupedData
from mixmix.data.ranks import Ranks
from mixmix.data.stream import Draw
from mixmix.files import atomic
from mixmix.training.devices import seeded
from mixmix.training.kernels.architecture import evaluating
from mixmix.training.module import as_token_losses

LEAST_STEPS = 16
"""Many small steps make a safer expert than a few large ones."""


@dataclass(frozen=True)
class Tuning:
    """A model, and how the real run will train it."""

    model: torch.nn.Module
    losses: Callable[[Any], tuple[Tensor, Tensor]]
    """From a batch's data to the negative log-likelihood of each label, and which of them count."""
    optimizer: Callable[[], torch.optim.Optimizer]
    """Makes a new one, at the run's peak learning rate."""
    step_examples: int
    """In one step of the optimiser, over all ranks."""
    device_examples: int
    """The most that one device is given at a time."""
    scoring_examples: int
    """The same for a target's examples."""
    max_grad_norm: float | None = None
    scales_loss: bool = False
    """Whether gradients are in float16, where small ones would vanish."""
    is_regression: bool = False
    """Whether the losses are squared errors instead."""

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def train(self, groups: GroupedData, draw: Draw, by_example: bool = False) -> float:
        """Go once through the drawn rows, in order. Returns their mean count of labels.

        Args:
            by_example: let each example count equally, so that a source of short answers is heard.
        """
        size = min(max(len(draw.rows) // LEAST_STEPS, 1), self.step_examples)
        steps, labels = math.ceil(len(draw.rows) / size), []
        optimizer = self.optimizer()
        # Under Adam, this gives one example the say that it has in the real run.
        peak = math.sqrt(size / self.step_examples)
        rates = [group["lr"] * peak for group in optimizer.param_groups]
        scaler = torch.amp.GradScaler(self.device.type, 2.0**10, enabled=self.scales_loss)
        self.model.train()
        for step, rows in enumerate(_in_parts(draw, size)):
            for part in _in_parts(rows, self.device_examples):
                losses, mask = self._losses(groups, part)
                counts = mask.sum(1, keepdim=True) if by_example else mask.sum() / len(mask)
                scaler.scale((losses / counts.clamp(min=1e-9)).sum() / len(rows.rows)).backward()
                labels.append(mask.sum())
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * min((step + 1) / 2, 1, 2 * (steps - step) / steps)
            scaler.unscale_(optimizer)
            if self.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.max_grad_norm)
            scaler.step(optimizer)
            scaler.update()
            self.model.zero_grad()
        return torch.stack(labels).sum().item() / len(draw.rows)

    def score(self, groups: GroupedData, draw: Draw, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The loss of each label of rows drawn in order of group, and which row each is from."""
        found, counts = [], []
        with evaluating(self.model), seeded(0):  # a collator may mask at random
            for part in _in_parts(draw, size):
                losses, mask = self._losses(groups, part)
                found.append(losses[mask.bool()].cpu())
                counts.append(mask.sum(1).long().cpu())
        rows = np.repeat(np.arange(len(draw.rows)), torch.cat(counts).numpy())
        return torch.cat(found).double().numpy(), rows

    def save(self, path: Path) -> None:
        with atomic(path) as draft:
            torch.save(self._state(), draft)

    def load(self, path: Path) -> None:
        saved = torch.load(path, map_location="cpu", mmap=True, weights_only=True)
        for name, tensor in self._state().items():
            tensor.copy_(saved[name])

    def take_from_first_rank(self) -> None:
        if Ranks.of().size > 1:
            Ranks.of().barrier()  # which, unlike a broadcast, waits however long that rank trains
            for tensor in self._state().values():
                dist.broadcast(tensor, 0)

    @property
    def bytes(self) -> int:
        """Of all that training changes."""
        return sum(tensor.nbytes for tensor in self._state().values())

    @contextmanager
    def restored_after(self, folder: Path) -> Iterator[None]:
        """Undo whatever is done inside. The weights wait in a nameless file, and not in memory."""
        modes = {module: module.training for module in self.model.modules()}
        gradients = {weight: weight.grad for weight in self.model.parameters()}
        pythons, numpys = random.getstate(), np.random.get_state()
        with TemporaryFile(dir=folder) as file, seeded(0):
            for tensor in self._state().values():
                file.write(as_bytes(tensor))
            self.model.zero_grad()
            try:
                yield
            finally:
                file.seek(0)
                for tensor in self._state().values():
                    saved = torch.empty(tensor.shape, dtype=tensor.dtype)
                    file.readinto(as_bytes(saved))
                    tensor.copy_(saved)
                random.setstate(pythons)
                np.random.set_state(numpys)
                for module, mode in modes.items():
                    module.training = mode
                for weight, gradient in gradients.items():
                    weight.grad = gradient

    def _state(self) -> dict[str, Tensor]:
        """The weights that train, and buffers such as a batch norm's. With LoRA that is little."""
        trained = {n: w.detach() for n, w in self.model.named_parameters() if w.requires_grad}
        kept = self.model.state_dict().keys()
        return trained | {name: b for name, b in self.model.named_buffers() if name in kept}

    def _losses(self, groups: GroupedData, draw: Draw) -> tuple[Tensor, Tensor]:
        order = np.argsort(draw.groups, kind="stable")
        data = move_data_to_device(
            groups[Draw(draw.groups[order], draw.rows[order])].data, self.device
        )
        batch = Batch(data, torch.as_tensor(draw.groups[order]))
        return as_token_losses(self.losses(data), batch, "The model")[:2]


def as_bytes(tensor: Tensor) -> memoryview:
    """Those of the tensor itself, if it is on the host and in one piece."""
    return tensor.cpu().flatten().contiguous().view(torch.uint8).numpy().data


def _in_parts(draw: Draw, size: int) -> Iterator[Draw]:
    for start in range(0, len(draw.rows), size):
        yield Draw(draw.groups[start : start + size], draw.rows[start : start + size])

"""Train one network on a group-shift case, and keep the checkpoints that validation prefers."""

from __future__ import annotations

import copy
import logging
import warnings
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from mixmix import (
    GroupDRO,
    GroupMean,
    MixMaxCallback,
    MixMaxDataModule,
    MixMaxModule,
    MixmixWarning,
)
from mixmix.training.proxies import QUIET
from reproduction.group_shift.shift_data import Split

STEPS, BATCH_SIZE, CHECKPOINTS = 600, 64, 20
WIDTH = 64
"""Features that the last layer reads."""


class Network(MixMaxModule):
    """A small CNN on pixels, or one hidden layer on a pretrained encoder's features."""

    def __init__(self, example: Tensor, classes: int) -> None:
        super().__init__()
        if example.ndim == 1:
            layers: list[nn.Module] = [nn.Linear(len(example), WIDTH)]
        else:
            layers = [nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU()]
            layers += [nn.Conv2d(8, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()]
            layers += [nn.Flatten(), nn.Linear(400, WIDTH)]
        self.features = nn.Sequential(*layers, nn.ReLU())
        self.last_layer = nn.Linear(WIDTH, classes)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.last_layer(self.features(inputs))

    def losses(self, data: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(data[0]), data[1], reduction="none")

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), 0.003, momentum=0.9, weight_decay=0.01)


def worst_group(logits: Tensor, split: Split) -> dict[str, float]:
    """Return the highest group loss and the lowest group accuracy."""
    mean = GroupMean(int(split.groups.max()) + 1)
    losses = nn.functional.cross_entropy(logits, split.labels, reduction="none")
    is_right = logits.argmax(1) == split.labels
    return {
        "loss": mean(losses, split.groups).max().item(),
        "accuracy": mean(is_right, split.groups).min().item(),
    }


class BestCheckpoints(Callback):
    """Keeps the checkpoints with the best worst-group validation loss and accuracy."""

    def __init__(self, network: Network, validation: Split) -> None:
        self.network, self.validation = network, validation
        self.best: dict[str, tuple[float, dict[str, Tensor]]] = {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % (STEPS // CHECKPOINTS):
            return
        with torch.no_grad():
            worst = worst_group(self.network.eval()(self.validation.inputs), self.validation)
        self.network.train()
        for metric, cost in {"loss": worst["loss"], "accuracy": -worst["accuracy"]}.items():
            if metric not in self.best or cost <= self.best[metric][0]:
                self.best[metric] = cost, copy.deepcopy(self.network.state_dict())


def train(
    method: str, training: Split, validation: Split, seed: int, **groupdro: float
) -> tuple[Network, BestCheckpoints]:
    """Train by "plain", "balanced", "subsampling", "GroupDRO" or "callback"."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.manual_seed(seed)
    network = Network(training.inputs[0], int(training.labels.max()) + 1)
    most = int(training.groups.bincount().min()) if method == "subsampling" else None
    data = MixMaxDataModule(
        _by_group(training, most),
        _by_group(validation),
        batch_size=BATCH_SIZE,
        batches_per_epoch=STEPS,
        weights="natural" if method == "plain" else "balanced",
        seed=seed,
    )
    checkpoints = BestCheckpoints(network, validation)
    callbacks: list[Callback] = [checkpoints]
    if method == "callback":
        callbacks.append(MixMaxCallback())
    module: LightningModule = GroupDRO(network, **groupdro) if method == "GroupDRO" else network
    trainer = Trainer(
        max_steps=STEPS, accelerator="cpu", callbacks=callbacks, enable_progress_bar=False, **QUIET
    )
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        trainer.fit(module, datamodule=data)
    return network.eval(), checkpoints


def _by_group(split: Split, most: int | None = None) -> dict[str, TensorDataset]:
    masks = {str(group): split.groups == group for group in split.groups.unique().tolist()}
    return {
        name: TensorDataset(split.inputs[mask][:most], split.labels[mask][:most])
        for name, mask in masks.items()
    }

"""Implement the DoReMi baseline (Xie et al. 2023)."""

from __future__ import annotations

import torch
from lightning import LightningModule
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.errors import InputError
from mixmix.training.adversary import Adversary
from mixmix.training.module import attached_data, token_losses


class DoReMi(Adversary):
    """DoReMi baseline: trains a proxy while upweighting the groups where it lags a reference model.

    A group's score is the mean over its tokens of max(proxy loss − reference loss, 0), or its last
    score if it is absent from the batch. Each step updates the group weights to
    α ← (1 − ε) softmax(log α + η · score) + ε / K. `mixture` is the mean α over training. Train the
    final model on it, or train a new reference on it to iterate.

    Args:
        module: the proxy to train: any LightningModule with a `losses` method.
        reference: a trained module with a `losses` method. Its parameters are frozen.
        step_size: η, the step size of the weight update.
        smoothing: ε, the fraction of the weight that is spread uniformly.

    Raises:
        InputError: if `step_size` is negative or not finite, or `smoothing` is not from 0 to 1.
    """

    def __init__(
        self,
        module: LightningModule,
        reference: LightningModule,
        step_size: float = 1.0,
        smoothing: float = 1e-3,
    ) -> None:
        super().__init__(module, step_size)
        if not 0 <= smoothing <= 1:
            raise InputError(f"smoothing is {smoothing}; it must be from 0 to 1.")
        self.reference = reference.requires_grad_(False)
        self.smoothing = smoothing

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses, mask, groups = token_losses(self, batch)
        with torch.no_grad():
            excess = (losses - token_losses(self.reference.eval(), batch)[0]).clamp(min=0)
        local, overall = self._sum_by_group(losses, mask, groups)
        excesses, sizes = self._on_device(self._sum_by_group(excess, mask, groups)[1])
        scores = self._scores_or_last(excesses / sizes, sizes > 0)
        alpha = self._ascend(scores, self.smoothing)

        # Importance weights: the batch was sampled by the data's mixture and not by α.
        sampled = self._constant(attached_data(self.trainer).mixture.weights)
        weights = (alpha / sampled).where(sampled > 0, 0)
        return self._combine(local, overall[0], (weights / (weights @ sizes)).to(local))

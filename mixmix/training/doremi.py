"""DoReMi (Xie et al. 2023)."""

from __future__ import annotations

import torch
from lightning import LightningModule
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.training.adversary import Adversary
from mixmix.training.module import attached_data, token_losses


class DoReMi(Adversary):
    """Trains the proxy `module` against weights α that follow its excess loss over `reference`.

    A group's score is the mean over its tokens of max(proxy loss − reference loss, 0), or its last
    score if it is absent from the batch. Then α ← (1 − ε) softmax(log α + η · score) + ε / K.
    `mixture` is the mean α: train the final model on it, or the next reference to iterate.

    Args:
        module: any LightningModule with a `losses` method.
        reference: a trained one. It is frozen.
        step_size: η.
        smoothing: ε.
    """

    def __init__(
        self,
        module: LightningModule,
        reference: LightningModule,
        step_size: float = 1.0,
        smoothing: float = 1e-3,
    ) -> None:
        super().__init__(module, step_size)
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

        sampled = self._constant(attached_data(self.trainer).mixture.weights)
        weights = (alpha / sampled).where(sampled > 0, 0)
        return self._combine(local, overall[0], (weights / (weights @ sizes)).to(local))

"""Implement the Group DRO baseline (Sagawa et al. 2020)."""

from __future__ import annotations

from lightning import LightningModule
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.training.adversary import Adversary
from mixmix.training.module import attached_data, token_losses


class GroupDRO(Adversary):
    """Group DRO baseline: trains a module on a loss that upweights the groups with high loss.

    Each step updates the group weights to q_g ∝ q_g · exp(η (L_g + C / √n_g)), and then descends
    Σ q_g L_g. A group that is absent from a batch keeps its last loss. Use a data module with
    balanced weights. After training, `mixture` is the mean q and `module` is the trained model.

    Args:
        module: any LightningModule with a `losses` method.
        step_size: η, the step size of the weight update.
        adjustment: C, which favours small groups; n_g is the group's training size.

    Raises:
        InputError: if `step_size` is negative or not finite.
    """

    def __init__(
        self, module: LightningModule, step_size: float = 0.1, adjustment: float = 0.0
    ) -> None:
        super().__init__(module, step_size)
        self.adjustment = adjustment

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        data = attached_data(self.trainer)
        local, overall = self._sum_by_group(*token_losses(self, batch))
        totals, sizes = self._on_device(overall)
        to_mean = self._constant(data.loss_scale) / sizes.clamp(min=1)
        scores = totals * to_mean + self.adjustment / self._constant(data.train.sizes).sqrt()
        q = self._ascend(self._scores_or_last(scores, sizes > 0))
        return self._combine(local, overall[0], (q * to_mean).to(local))

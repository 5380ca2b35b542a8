"""The base LightningModule: it asks a subclass only for losses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import FSDPStrategy
from torch import Tensor

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import Batch
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.training.metrics import GroupMean, group_sums
from mixmix.training.token_batch import example_masks, is_flattened


class Accumulation:
    """Lightning averages a step's batches evenly, though their sizes may differ.

    A batch's size is known only once its losses are. So each loss is divided by the mean size so
    far, and the gradients from before are rescaled to that mean. Equal sizes change nothing.
    """

    def __init__(self) -> None:
        self._batches = 0
        self._total: Any = 0

    def divisor(self, size: Tensor, batch_index: int, trainer: Any) -> Tensor:
        """What to divide the summed loss of a batch of `size` tokens by."""
        strategy = trainer.strategy
        hides_gradients = strategy.handles_gradient_accumulation or isinstance(
            strategy, FSDPStrategy
        )
        if batch_index % trainer.accumulate_grad_batches == 0 or hides_gradients:
            self._batches, self._total = 0, 0
        before = self._mean() if self._batches else None
        self._batches, self._total = self._batches + 1, self._total + size
        mean = self._mean()
        if before is not None and not (mean.is_cpu and before == mean):
            _scale_gradients(trainer.optimizers[0], before / mean)
        return mean

    def _mean(self) -> Tensor:
        return self._total.clamp(min=1) / self._batches


def _scale_gradients(optimizer: torch.optim.Optimizer, factor: Tensor) -> None:
    weights = (weight for group in optimizer.param_groups for weight in group["params"])
    with torch.no_grad():
        for gradient in (weight.grad for weight in weights if weight.grad is not None):
            getattr(gradient, "to_local", gradient.detach)().mul_(factor)  # a shard, under FSDP2


class DivergenceWatch:
    """Keeps the first bad losses on the device until the host asks for them."""

    def __init__(self) -> None:
        self._first: Tensor | None = None
        """The groups' summed losses, then the batch's number."""

    def note(self, totals: Tensor, batch: int) -> None:
        now = torch.cat([totals, totals.new_full((1,), batch)])
        before = self._first
        self._first = now if before is None else now.where(before.isfinite().all(), before)

    def check(self, names: Sequence[str]) -> None:
        first, self._first = self._first, None
        if first is None or (first := first.cpu()).isfinite().all():
            return
        group = int(first.isfinite().int().argmin())
        raise InputError(
            f"The training loss of group {names[group]!r} became {first[group].item()} at step "
            f"{int(first[-1])}. Lower the learning rate, or check that group's data."
        )


Losses = Tensor | tuple[Tensor, Tensor]


class MixMaxModule(LightningModule):
    """Trains on a MixMaxDataModule, and logs each group's held-out loss and the worst one.

    Implement `losses`. The optimiser is AdamW at its defaults until you override
    `configure_optimizers`.
    """

    def losses(self, data: Any) -> Losses:
        """A loss per example (B,) or per token (B, T), or the pair (losses, mask of real ones)."""
        raise NotImplementedError(f"{type(self).__name__} must implement losses(data).")

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        local, (totals, sizes) = self._sum_by_group(*token_losses(self, batch))
        divisor = self._accumulation.divisor(sizes.sum(), batch_idx, self.trainer)
        mean = totals.sum() / sizes.sum().clamp(min=1)
        return self._combine(local, totals, torch.ones_like(sizes) / divisor, mean)

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """Not the public hook, which Lightning warns of whenever there is a data module."""
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        for module in (self, *self.children()):  # GroupDRO's and DoReMi's too
            if isinstance(module, MixMaxModule) and isinstance(batch, Batch):
                module.check_on_host(batch)
        return batch

    def check_on_host(self, batch: Batch) -> None:
        """Override it to raise on a bad batch while that is still on the CPU."""

    @cached_property
    def _accumulation(self) -> Accumulation:
        return Accumulation()

    @cached_property
    def divergence_watch(self) -> DivergenceWatch:
        return DivergenceWatch()

    def _sum_by_group(self, losses: Tensor, mask: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """(K,) this rank's summed losses, and (2, K) all ranks' summed losses and sizes."""
        names = attached_data(self.trainer).names
        local = batch_sums(losses, mask, groups, len(names))
        self.batch_sums = overall = Ranks.of(self.trainer).sum(local)
        self.divergence_watch.note(overall[0], attached_data(self.trainer).stream.position)
        if overall.is_cpu or is_report_step(self.trainer):
            self.divergence_watch.check(names)
        return local[0], overall[:2]

    def _combine(
        self, local: Tensor, totals: Tensor, weights: Tensor, shown: Tensor | None = None
    ) -> Tensor:
        """This rank's part of Σ weights · totals, scaled because DDP averages gradients."""
        self.batch_loss = (weights * totals).sum() if shown is None else shown
        trainer: Any = self.trainer
        if trainer.loggers and (trainer.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0:
            self.log("train_loss", self.batch_loss, prog_bar=True, batch_size=1)
        keeping = (each for each in trainer.callbacks if getattr(each, "keeper", None))
        own = (weights * local).sum() * trainer.world_size
        return sum((callback.keep_loss(self) for callback in keeping), own)

    def on_validation_epoch_start(self) -> None:
        self._held_out = GroupMean(len(attached_data(self.trainer).names)).to(self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        losses, mask, groups = token_losses(self, batch)
        self._held_out.update(losses.sum(1), groups, mask.sum(1))

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test")

    def _log_held_out(self, prefix: str) -> None:
        names = attached_data(self.trainer).names
        losses = self._held_out.compute().reshape(-1)  # torchmetrics squeezes a single group's
        is_seen = Ranks.of(self.trainer).sum(self._held_out.totals[1]) > 0
        if not is_seen.all() and not self.trainer.sanity_checking:
            warn(
                f"{prefix}_worst_loss leaves out group {names[int(is_seen.int().argmin())]!r}. "
                "Groups are evaluated one after another, so do not limit the batches."
            )
        metrics = {f"{prefix}_loss/{n}": losses[g] for g, n in enumerate(names) if is_seen[g]}
        self.log_dict({f"{prefix}_worst_loss": losses[is_seen].max(), **metrics}, sync_dist=True)


def token_losses(module: Any, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Any module's `losses` as (B, T), with 0 where masked; their mask; and the (B,) groups."""
    if not hasattr(module, "losses"):
        raise InputError(f"{type(module).__name__} needs a method losses(data), per example.")
    return as_token_losses(module.losses(batch[0]), batch, f"{type(module).__name__}.losses")


def as_token_losses(answer: Losses, batch: Batch, origin: str) -> tuple[Tensor, Tensor, Tensor]:
    """The same, from what `origin` has returned for the batch."""
    data, groups = batch
    losses, mask = answer if isinstance(answer, tuple) else (answer, None)
    rows = len(groups)
    if losses.shape[:1] == (1,) and losses.ndim == 2 and is_flattened(data, rows):
        own = example_masks(data["position_ids"], rows, losses.shape[1])
        losses, mask = losses.expand_as(own), own if mask is None else own & mask.bool()
    if losses.shape[:1] != (rows,):
        raise InputError(
            f"{origin} returned shape {tuple(losses.shape)} for {rows} "
            'examples. Return one loss per example or token, as reduction="none" does.'
        )
    losses = losses.reshape(rows, -1).to(torch.promote_types(losses.dtype, torch.float32))
    if mask is None:
        return losses, torch.ones_like(losses), groups
    mask = mask.reshape(rows, -1).bool()
    return losses.where(mask, 0), mask.to(losses.dtype), groups


def batch_sums(losses: Tensor, mask: Tensor, groups: Tensor, count: int) -> Tensor:
    """(3, K) each group's summed loss, its tokens that count, and its examples."""
    columns = [losses.sum(1), mask.sum(1), torch.ones_like(mask[:, 0])]
    return group_sums(torch.stack(columns), groups.to(losses.device), count)


def is_report_step(trainer: Any) -> bool:
    """Whether this batch may wait for the device: it ends a logged step, an epoch or the fit."""
    step, batches = trainer.global_step + 1, attached_data(trainer).stream.position
    is_due = step % (trainer.log_every_n_steps or 50) == 0 or step == trainer.max_steps
    return trainer.is_last_batch or (is_due and batches % trainer.accumulate_grad_batches == 0)


def attached_data(trainer: Trainer) -> MixMaxDataModule:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, MixMaxDataModule):
        raise InputError("Give the Trainer a MixMaxDataModule: trainer.fit(model, datamodule=...).")
    return data

"""Define `MixMaxModule`, the base LightningModule, whose subclasses only compute losses.

The helpers below it sum losses by group, weight accumulated batches by their size, and detect
non-finite losses without synchronising with the device at every step.
"""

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

Losses = Tensor | tuple[Tensor, Tensor]


class MixMaxModule(LightningModule):
    """Base LightningModule for training on a `MixMaxDataModule`.

    Subclasses implement `losses`. Validation and testing log each group's loss and the worst of
    them. A `validation_step` of your own replaces that, unless it also calls `super()`'s. The
    optimiser is AdamW with default settings unless you override `configure_optimizers`.
    """

    def losses(self, data: Any) -> Losses:
        """Compute the unreduced losses of a batch. Subclasses must implement this.

        Args:
            data: the batch's collated examples, without their group numbers.

        Returns:
            One loss per example (B,) or per token (B, T), or a pair (losses, mask) whose mask
            is true where a loss counts.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement losses(data).")

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        local, (totals, sizes) = self._sum_by_group(*token_losses(self, batch))
        divisor = self._accumulation.divisor(sizes.sum(), batch_idx, self.trainer)
        mean = totals.sum() / sizes.sum().clamp(min=1)
        return self._combine(local, totals, torch.ones_like(sizes) / divisor, mean)

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """Call `check_on_host` before a batch moves to the device.

        This overrides the private hook because Lightning warns about an override of the public
        one whenever there is a data module.
        """
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        for module in (self, *self.children()):  # GroupDRO and DoReMi wrap a child module
            if isinstance(module, MixMaxModule) and isinstance(batch, Batch):
                module.check_on_host(batch)
        return batch

    def check_on_host(self, batch: Batch) -> None:
        """Validate a batch while it is still on the CPU. Does nothing unless overridden.

        Args:
            batch: the pair (data, groups). Raise an exception to reject it.
        """

    @cached_property
    def _accumulation(self) -> Accumulation:
        return Accumulation()

    @cached_property
    def divergence_watch(self) -> DivergenceWatch:
        return DivergenceWatch()

    def _sum_by_group(self, losses: Tensor, mask: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Sum the losses by group, and record the sums for the check on non-finite losses.

        Returns:
            This rank's (K,) summed losses, and the (2, K) summed losses and token counts of all
            ranks.
        """
        names = attached_data(self.trainer).names
        local = batch_sums(losses, mask, groups, len(names))
        self.batch_sums = overall = Ranks.of(self.trainer).sum(local)
        self.divergence_watch.note(overall[0], attached_data(self.trainer).stream.position)
        if overall.is_cpu or is_report_step(self.trainer):
            self.divergence_watch.check(names)
        return local[0], overall[:2]

    def _combine(
        self, local: Tensor, totals: Tensor, weights: Tensor, logged_loss: Tensor | None = None
    ) -> Tensor:
        """Log the batch loss Σ weights · totals, and return this rank's term to backpropagate.

        The term is multiplied by the world size because DDP averages gradients, and includes any
        `keep` penalty. `logged_loss`, if given, is logged in place of the weighted sum.
        """
        self.batch_loss = (weights * totals).sum() if logged_loss is None else logged_loss
        trainer: Any = self.trainer
        if trainer.loggers and (trainer.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0:
            self.log("train_loss", self.batch_loss, prog_bar=True, batch_size=1)
        loss = (weights * local).sum() * trainer.world_size
        for callback in trainer.callbacks:
            if getattr(callback, "keeper", None):
                loss = loss + callback.keep_loss(self)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._group_means.clear()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        losses, mask, groups = token_losses(self, batch)
        self.log_by_group("loss", losses.sum(1), groups, maximize=False, sizes=mask.sum(1))

    def on_validation_epoch_end(self) -> None:
        self._log_group_means("val")

    def on_validation_end(self) -> None:
        self._warn_if_unlogged("on_validation_epoch_end")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_group_means("test")

    def on_test_end(self) -> None:
        self._warn_if_unlogged("on_test_epoch_end")

    def log_by_group(
        self,
        name: str,
        values: Tensor,
        groups: Tensor,
        *,
        maximize: bool,
        sizes: Tensor | None = None,
    ) -> None:
        """Log each group's mean of a value over the validation or test data, and the worst mean.

        Call it in `validation_step`. When validation ends, the means over all batches and ranks are
        logged as `val_NAME/GROUP` and `val_worst_NAME`, on which a checkpoint can be chosen. In
        `Trainer.test` the names start with `test_`.

        Args:
            name: what the values measure, such as "accuracy".
            values: (B,) one value per example, such as whether its prediction is right.
            groups: (B,) the batch's groups.
            maximize: True if higher values are better, so that the worst mean is the lowest.
            sizes: (B,) each example's size, as in `GroupMean.update`.

        Raises:
            InputError: if it is called during training, or there is not one value per example.
        """
        if not self.trainer.evaluating and not self.trainer.sanity_checking:
            raise InputError("Call log_by_group in validation_step or test_step.")
        if values.shape != groups.shape:
            raise InputError(
                f"log_by_group needs one {name!r} value for each of the {len(groups)} examples, "
                f"but got shape {tuple(values.shape)}."
            )
        if name not in self._group_means:
            means = GroupMean(len(attached_data(self.trainer).names)).to(values.device)
            # Under true half precision, Lightning makes half the default type within a step.
            means.set_dtype(torch.float32)
            self._group_means[name] = means, maximize
        self._group_means[name][0].update(values, groups, sizes)

    @cached_property
    def _group_means(self) -> dict[str, tuple[GroupMean, bool]]:
        """Running means and `maximize` of each name that `log_by_group` has had in this epoch."""
        return {}

    def _warn_if_unlogged(self, hook: str) -> None:
        if self._group_means:
            warn(f"The means by group were not logged. Call super().{hook}() in your {hook}.")
        self._group_means.clear()

    def _log_group_means(self, prefix: str) -> None:
        names = attached_data(self.trainer).names
        for name, (metric, maximize) in self._group_means.items():
            means = metric.compute().reshape(-1)  # torchmetrics squeezes a single group's
            is_seen = Ranks.of(self.trainer).sum(metric.totals[1]) > 0
            if not is_seen.any():
                continue
            if not is_seen.all() and not self.trainer.sanity_checking:
                missed = names[int(is_seen.int().argmin())]
                warn(
                    f"{prefix}_worst_{name} leaves out group {missed!r}, because none of its "
                    "examples was evaluated or has a size above 0. Groups are evaluated one after "
                    f"another, so do not set limit_{prefix}_batches."
                )
            worst = means[is_seen].min() if maximize else means[is_seen].max()
            each = {f"{prefix}_{name}/{n}": means[g] for g, n in enumerate(names) if is_seen[g]}
            self.log_dict({f"{prefix}_worst_{name}": worst, **each}, sync_dist=True)
        self._group_means.clear()


class Accumulation:
    """Weights the batches of a gradient accumulation step by their token counts.

    Lightning averages those batches evenly, although their sizes may differ, and a batch's size is
    known only after its forward pass. So each summed loss is divided by the mean size so far, and
    the gradients already accumulated are rescaled to that mean. Equal sizes need no rescaling.
    """

    def __init__(self) -> None:
        self._batches = 0
        self._total: Any = 0

    def divisor(self, size: Tensor, batch_index: int, trainer: Any) -> Tensor:
        """Return the divisor for a batch's summed loss, and rescale earlier gradients to match."""
        is_fsdp = isinstance(trainer.strategy, FSDPStrategy)
        hides_gradients = trainer.strategy.handles_gradient_accumulation or is_fsdp
        if batch_index % trainer.accumulate_grad_batches == 0 or hides_gradients:
            self._batches, self._total = 0, 0
        previous = self._mean() if self._batches else None
        self._batches, self._total = self._batches + 1, self._total + size
        mean = self._mean()
        # Compare only on the CPU: on an accelerator the comparison would force a sync.
        if previous is not None and not (mean.is_cpu and previous == mean):
            _scale_gradients(trainer.optimizers[0], previous / mean)
        return mean

    def _mean(self) -> Tensor:
        return self._total.clamp(min=1) / self._batches


def _scale_gradients(optimizer: torch.optim.Optimizer, factor: Tensor) -> None:
    weights = (weight for group in optimizer.param_groups for weight in group["params"])
    with torch.no_grad():
        for gradient in (weight.grad for weight in weights if weight.grad is not None):
            # Under FSDP2 a gradient is a DTensor, and only its local shard is scaled.
            getattr(gradient, "to_local", gradient.detach)().mul_(factor)


class DivergenceWatch:
    """Records the first non-finite training loss on the device, to be checked later on the CPU."""

    def __init__(self) -> None:
        self._first: Tensor | None = None
        """(K + 1,) a batch's summed loss per group, followed by the batch's number."""

    def note(self, totals: Tensor, batch: int) -> None:
        """Record a batch's (K,) summed losses, unless a non-finite batch is already recorded."""
        latest = torch.cat([totals, totals.new_full((1,), batch)])
        if self._first is not None:
            latest = latest.where(self._first.isfinite().all(), self._first)
        self._first = latest

    def check(self, names: Sequence[str]) -> None:
        """Raise InputError, naming the group, if any loss since the last check was not finite."""
        first, self._first = self._first, None
        if first is None:
            return
        first = first.cpu()
        if first.isfinite().all():
            return
        group = int(first.isfinite().int().argmin())
        raise InputError(
            f"The training loss of group {names[group]!r} became {first[group].item()} at step "
            f"{int(first[-1])}. Lower the learning rate, or check that group's data."
        )


def token_losses(module: Any, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Call `module.losses` on a batch, and return (losses, mask, groups).

    The losses and the mask are (B, T), with a loss of 0 where masked. The groups are (B,).
    """
    if not hasattr(module, "losses"):
        raise InputError(
            f"{type(module).__name__} needs a method losses(data) that returns a loss per example."
        )
    return as_token_losses(module.losses(batch[0]), batch, f"{type(module).__name__}.losses")


def as_token_losses(result: Losses, batch: Batch, origin: str) -> tuple[Tensor, Tensor, Tensor]:
    """Convert the result of a loss function to (B, T) losses, their mask and the (B,) groups.

    Masked losses become 0, and a padding-free row is split into one row per example. `origin`
    names the loss function in the error for a wrong shape.
    """
    data, groups = batch
    losses, mask = result if isinstance(result, tuple) else (result, None)
    rows = len(groups)
    if losses.shape[:1] == (1,) and losses.ndim == 2 and is_flattened(data, rows):
        in_example = example_masks(data["position_ids"], rows, losses.shape[1])
        losses = losses.expand_as(in_example)
        mask = in_example if mask is None else in_example & mask.bool()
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
    """Return each group's summed loss, unmasked token count and example count, as (3, K)."""
    columns = [losses.sum(1), mask.sum(1), torch.ones_like(mask[:, 0])]
    return group_sums(torch.stack(columns), groups.to(losses.device), count)


def is_report_step(trainer: Any) -> bool:
    """Return True if this batch ends a logged step, an epoch or the fit.

    Only these batches may synchronise with the device.
    """
    step, batches = trainer.global_step + 1, attached_data(trainer).stream.position
    is_due = step % (trainer.log_every_n_steps or 50) == 0 or step == trainer.max_steps
    return trainer.is_last_batch or (is_due and batches % trainer.accumulate_grad_batches == 0)


def attached_data(trainer: Trainer) -> MixMaxDataModule:
    """Return the trainer's `MixMaxDataModule`, or raise InputError if it has none."""
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, MixMaxDataModule):
        raise InputError("Give the Trainer a MixMaxDataModule: trainer.fit(model, datamodule=...).")
    return data

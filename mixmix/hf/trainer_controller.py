"""The controller of a Trainer's stages, which scores the model with the Trainer's own loss."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError
from mixmix.hf.batches import TrainerSampler
from mixmix.hf.parent import borrowed, is_from
from mixmix.runs.results import ByGroup
from mixmix.training.keep.keeper import Keeper
from mixmix.training.loop import MixMaxController

FIGURES = ("_metrics", "_stored_metrics", "accum_loss_components")
"""Where TRL and sentence-transformers collect figures, as a side effect of computing a loss."""


class TrainerController(MixMaxController):
    sampler: TrainerSampler

    def __init__(self, trainer: Any, sampler: TrainerSampler, **settings: Any) -> None:
        self._trainer = trainer
        super().__init__(sampler, trainer.model, trainer.state.max_steps, **settings)
        sampler.sort_within(self._driver.stages.every)

    def begin_keeping(self, keeper: Keeper, saved: Mapping[str, Any] | None) -> None:
        """Apart from the start, so that a resumed run does not sample from its checkpoint."""
        self._driver.keeper = keeper
        if saved is None:
            keeper.start(self._fit())
            return
        if saved.get("keeper"):
            keeper.load_state_dict(saved["keeper"])
        keeper.go_on(self._fit())

    def finish(self) -> None:
        if self._done < self._steps and self._driver.keeper:  # it stopped early
            self._driver.keeper.conclude(self._fit())

    def skip_to(self, step: int) -> None:
        self._done = step

    def losses_on(self, groups: GroupedData) -> ByGroup:
        totals, tokens = self._summed_losses(groups)
        return dict(zip(groups.names, (totals / tokens.clip(1)).tolist(), strict=True))

    def _summed_losses(self, groups: GroupedData) -> np.ndarray:
        if not self.sampler.has_loss:
            raise without_loss(self._trainer, "stages that score the model")
        with self._as_a_plain_mean():
            return super()._summed_losses(groups.collated_by(self.sampler.steady))

    def _batch_loss(self, data: Any) -> torch.Tensor:
        """As `training_step` computes it. Many subclasses cannot run `prediction_step`."""
        trainer = self._trainer
        count = trainer._get_num_items_in_batch([data], self._device())
        # It allows for a sum over processes, of which only a context's is made.
        if count is not None:
            count = count * trainer.get_tp_size() * trainer.get_sp_size()
        in_context, data = trainer._prepare_context_parallel_inputs(trainer.model, data)
        with in_context(), trainer.compute_loss_context_manager():
            data = trainer._prepare_inputs(data)
            if self._skips_logits(data):
                data = {**data, "skip_logits": True}
            return trainer.compute_loss(trainer.model, data, num_items_in_batch=count).mean()

    def _skips_logits(self, data: Any) -> bool:
        """Liger builds the logits outside training unless it is told not to."""
        trainer = self._trainer
        is_own_loss = trainer.compute_loss_func is None and trainer.label_smoother is None
        is_fused = trainer.args.use_liger_kernel and not is_from(trainer, "trl")
        return is_fused and is_own_loss and self.sampler.is_shifted and "labels" in data

    @contextmanager
    def _as_a_plain_mean(self) -> Iterator[None]:
        """Each process's loss is then the mean over its own batch, and is logged nowhere."""
        trainer = self._trainer
        plain: dict[str, Any] = {"average_tokens_across_devices": False, "_n_gpu": 1}
        if getattr(trainer.args, "loss_type", None) == "dft":  # it is lower for harder text
            plain["loss_type"] = "nll"
        figures = {key: copy.deepcopy(vars(trainer)[key]) for key in vars(trainer).keys() & FIGURES}
        with (
            borrowed(trainer.args, **plain),
            borrowed(trainer, current_gradient_accumulation_steps=1, **figures),
        ):
            yield

    def _device(self) -> torch.device:
        return self._trainer.args.device  # the parameters may be offloaded

    def _processes(self) -> Ranks:
        return Ranks(self._trainer.args.process_index, self._trainer.args.world_size)

    def _examples_per_step(self) -> float:
        return self.sampler.examples_per_step

    def _scoring_batch(self) -> int:
        """Only a run that evaluates has shown that its evaluation batch fits."""
        args, ranks = self._trainer.args, self.sampler.ranks.size
        asked = args.per_device_eval_batch_size * ranks
        trained = min(args.per_device_train_batch_size * ranks, self.sampler.batch_size)
        return min(asked, trained) if args.eval_strategy == "no" else asked


def without_loss(trainer: Any, what: str) -> InputError:
    return InputError(
        f"{type(trainer).__name__} trains on answers that it writes itself, so its loss does not "
        f"say how well a source is learned, and it cannot have {what}. Give fixed `weights`, or "
        "set the trainer's `mixture` from a callback."
    )

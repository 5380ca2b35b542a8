"""Run the stages of a Trainer's run, scoring the model with the Trainer's own loss."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import torch
from transformers import Trainer

from mixmix.data.groups import Batch, GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.hf.batches import TrainerSampler
from mixmix.hf.parent import inherits_from, override_attributes
from mixmix.runs.results import ByGroup
from mixmix.training.evaluation import measure_batches
from mixmix.training.keep.keeper import Keeper
from mixmix.training.loop import MixMaxController
from mixmix.training.stream_learner import RunningFit

METRIC_ATTRIBUTES = ("_metrics", "_stored_metrics", "accum_loss_components")
"""Attributes in which TRL and sentence-transformers accumulate metrics while computing a loss."""


class TrainerController(MixMaxController):
    sampler: TrainerSampler
    _is_summed: bool | None = None
    """True if the Trainer's loss is a sum over its batch. None until the first scoring."""

    def __init__(self, trainer: Any, sampler: TrainerSampler, **settings: Any) -> None:
        self._trainer, self._first_step = trainer, trainer.state.global_step
        # FSDP's wrapper is `trainer.model` itself. DDP's only averages gradients, and would expect
        # to do so after every forward pass.
        model = trainer.model_wrapped if trainer.is_deepspeed_enabled else trainer.model
        super().__init__(sampler, model, trainer.state.max_steps, **settings)
        sampler.sort_within(self._driver.stages.every)

    def begin_keeping(self, keeper: Keeper, saved: Mapping[str, Any] | None) -> None:
        """Start the drift keeper, or restore it from `saved` when resuming.

        This is separate from `__init__` so that a resumed run does not take its checkpoint for the
        starting model.
        """
        self._driver.keeper = keeper
        if saved is None:
            keeper.start(self._fit())
            return
        if saved.get("keeper"):
            keeper.load_state_dict(saved["keeper"])
        keeper.resume(self._fit())

    @contextmanager
    def adding_keep_gradient(self) -> Iterator[None]:
        """Add the `keep` penalty's gradient to that of the training batch that runs inside.

        The two never hold their activations together, and each is an ordinary pass for a sharded
        model. The penalty goes last, so that no gradients are held beside the batch's activations.
        In a distributed run it must go first, since the batch's backward pass averages gradients.
        """
        is_distributed = self._trainer.accelerator.distributed_type != "NO"
        if is_distributed:
            self._backpropagate_keep_loss()
        yield
        if not is_distributed:
            self._backpropagate_keep_loss()

    def _backpropagate_keep_loss(self) -> None:
        trainer, accelerator = self._trainer, self._trainer.accelerator
        self._model.train()  # an evaluation may have come before
        if callable(getattr(trainer.optimizer, "train", None)):
            trainer.optimizer.train()
        penalty = self.keep_loss() / trainer.current_gradient_accumulation_steps
        if not penalty.requires_grad:  # nothing is replayed with this batch
            return
        if trainer.args.ddp_static_graph and trainer.state.global_step == self._first_step:
            return  # DDP records the first backward pass, and would leave this step unsynchronised
        options: dict[str, Any] = {"scale_wrt_gas": False} if trainer.is_deepspeed_enabled else {}
        if accelerator.has_lomo_optimizer:
            options["learning_rate"] = trainer.optimizer.param_groups[0]["lr"]
        # DeepSpeed takes its optimiser step within a backward pass that synchronises.
        with override_attributes(accelerator.gradient_state, sync_gradients=False):
            accelerator.backward(penalty, **options)

    def finish(self) -> None:
        """Measure the final drift if training stopped early."""
        if self._done < self._steps and self._driver.keeper:
            self._driver.keeper.conclude(self._fit())

    def skip_to(self, step: int) -> None:
        self._done = step

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"is_summed": self._is_summed}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._is_summed = state.get("is_summed", False)  # an older run's losses keep their scale

    def losses_on(self, groups: GroupedData) -> ByGroup:
        """Return the model's mean loss on each of `groups`."""
        totals, tokens = self._summed_losses(groups)
        return dict(zip(groups.names, (totals / tokens.clip(1)).tolist(), strict=True))

    def _summed_losses(self, groups: GroupedData) -> np.ndarray:
        if not self.sampler.has_loss:
            raise no_loss_error(self._trainer, "adapting the weights to the model's loss")
        groups = groups.collated_by(self.sampler.steady)
        with self._as_a_plain_mean():
            if self._is_summed is None:
                self._is_summed = self._detect_sum(groups)
            return super()._summed_losses(groups)

    def _summed_loss(self, batch: Batch, device: torch.device) -> torch.Tensor:
        total, count = super()._summed_loss(batch, device)
        return torch.stack([total / count.clamp(min=1) if self._is_summed else total, count])

    def _detect_sum(self, groups: GroupedData) -> bool:
        """Return True, with a warning, if the Trainer's loss is a sum over its batch."""
        trainer = self._trainer
        is_next_token = (
            self.sampler.is_shifted and type(trainer).compute_loss is Trainer.compute_loss
        )
        is_library = any(inherits_from(trainer, name) for name in ("trl", "sentence_transformers"))
        if (is_next_token or is_library) and trainer.compute_loss_func is None:
            return False
        # Two examples, in case one has a loss of 0. All ranks make the same calls.
        examples = islice(groups.thinned(2).sweep(1, Ranks()), 2)
        if not any(measure_batches(self._model, examples, self._grows_with_copies, seed=0)):
            return False
        warn(
            "The loss is a sum over the batch. held_out_loss corrects for that, but each eval_loss "
            "depends on how full its batches are. To compare those, make the loss a mean, as "
            'ctc_loss_reduction="mean" does for a CTC model.'
        )
        return True

    def _grows_with_copies(self, example: Batch) -> bool:
        """Return True if the loss on copies of one example is proportional to their number."""
        # A third copy, if it fits, rules out a contrastive loss that doubles by chance.
        counts = [1, 2, 3] if self._scoring_batch() > 2 * self.sampler.ranks.size else [1, 2]
        means = []
        for count in counts:
            try:
                data = {
                    key: torch.cat([value] * count) if torch.is_tensor(value) else value
                    for key, value in example.data.items()
                }
                means.append(self._batch_loss(data).item() / count)
            except Exception:  # not every batch can be repeated; real faults surface in scoring
                return False
        return 0 < abs(means[0]) < np.inf and np.allclose(means, means[0], rtol=0.02, atol=0)

    def _batch_loss(self, data: Any) -> torch.Tensor:
        """Compute a batch's mean loss the way `training_step` does.

        `prediction_step` is avoided because many Trainer subclasses cannot run it.
        """
        trainer = self._trainer
        count = trainer._get_num_items_in_batch([data], self._device())
        # The Trainer divides the count, expecting a sum over processes. Here the loss is summed
        # only over context-parallel ranks, so undo the rest of that division.
        if count is not None:
            count = count * trainer.get_tp_size() * trainer.get_sp_size()
        in_context, data = trainer._prepare_context_parallel_inputs(self._model, data)
        with in_context(), trainer.compute_loss_context_manager():
            data = trainer._prepare_inputs(data)
            if self._skips_logits(data):
                data = {**data, "skip_logits": True}
            return trainer.compute_loss(self._model, data, num_items_in_batch=count).mean()

    def _skips_logits(self, data: Any) -> bool:
        """Return True if Liger must be told to skip the logits, which it builds in eval mode."""
        trainer = self._trainer
        is_own_loss = trainer.compute_loss_func is None and trainer.label_smoother is None
        is_fused = trainer.args.use_liger_kernel and not inherits_from(trainer, "trl")
        return is_fused and is_own_loss and self.sampler.is_shifted and "labels" in data

    @contextmanager
    def _as_a_plain_mean(self) -> Iterator[None]:
        """Make the Trainer's loss a plain mean over this process's batch, and record no metrics."""
        trainer = self._trainer
        overrides: dict[str, Any] = {"average_tokens_across_devices": False, "_n_gpu": 1}
        if getattr(trainer.args, "loss_type", None) == "dft":  # DFT loss is lower on harder text
            overrides["loss_type"] = "nll"
        metrics = {
            key: copy.deepcopy(vars(trainer)[key])
            for key in vars(trainer).keys() & METRIC_ATTRIBUTES
        }
        with (
            override_attributes(trainer.args, **overrides),
            override_attributes(trainer, current_gradient_accumulation_steps=1, **metrics),
        ):
            yield

    def _fit(self) -> RunningFit:
        # accelerate puts autocast around `forward` alone, and a peft model's `generate` skips that.
        # FSDP2 casts the weights instead.
        fit, accelerator = super()._fit(), self._trainer.accelerator
        return fit if accelerator.is_fsdp2 else fit._replace(precision=accelerator.autocast)

    def _device(self) -> torch.device:
        return self._trainer.args.device  # the parameters may be offloaded

    def _processes(self) -> Ranks:
        return Ranks(self._trainer.args.process_index, self._trainer.args.world_size)

    def _examples_per_step(self) -> float:
        return self.sampler.examples_per_step

    def _scoring_batch(self) -> int:
        """Return the batch size for scoring held-out data, summed over all ranks.

        If the run never evaluates, its evaluation batch may not fit in memory, so the size is
        capped at the training batch.
        """
        args, ranks = self._trainer.args, self.sampler.ranks.size
        eval_batch = args.per_device_eval_batch_size * ranks
        train_batch = min(args.per_device_train_batch_size * ranks, self.sampler.batch_size)
        return min(eval_batch, train_batch) if args.eval_strategy == "no" else eval_batch


def check_trainable(model: torch.nn.Module) -> None:
    if not any(weight.requires_grad for weight in model.parameters()):
        raise InputError(
            "No weight of the model is trainable. If you loaded an adapter with "
            "PeftModel.from_pretrained, pass is_trainable=True."
        )


def no_loss_error(trainer: Any, what: str) -> InputError:
    """Build the error for using the feature `what` with a trainer that generates completions."""
    return InputError(
        f"{type(trainer).__name__} does not support {what}: it trains on answers that it generates "
        "itself, so its loss does not show how well a source is learned. Give fixed `weights`, or "
        "set the trainer's `mixture` from a callback."
    )

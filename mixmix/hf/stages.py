"""The Trainer's adapter for the stage driver."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import Trainer, TrainerCallback

from mixmix.errors import warn
from mixmix.files import atomic
from mixmix.hf.batches import TrainerSampler
from mixmix.hf.likelihood import losses_in
from mixmix.hf.results import save_results
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.training.loop import MixMaxController
from mixmix.training.stages import stage_metrics

STATE_FILE = "mixmix_state.pt"


class TrainerController(MixMaxController):
    """Judges the model by the Trainer's own loss, whatever a subclass has made of that."""

    def __init__(self, trainer: Any, sampler: TrainerSampler, **settings: Any) -> None:
        self._trainer = trainer
        super().__init__(sampler, trainer.model, trainer.state.max_steps, **settings)

    def _batch_loss(self, data: Any) -> torch.Tensor:
        trainer = self._trainer
        # TRL collects figures as a side effect, and would report these with its next evaluation.
        metrics = getattr(trainer, "_metrics", {})
        before = copy.deepcopy(metrics.get("eval"))
        with trainer.compute_loss_context_manager():
            loss = trainer.compute_loss(trainer.model, trainer._prepare_inputs(data))
        if before is not None:
            metrics["eval"] = before
        return loss.mean()

    def _examples_per_step(self) -> int:
        return self.sampler.batch_size * self._trainer.args.gradient_accumulation_steps

    def _scoring_batch(self) -> int:
        return self._trainer.args.per_device_eval_batch_size * self.sampler.ranks.size


class MixMaxStages(TrainerCallback):
    """Runs a controller through one call of `train`, and saves what it found."""

    def __init__(self, trainer: Any, sampler: TrainerSampler, settings: dict[str, Any]) -> None:
        self._trainer, self._sampler, self._settings = trainer, sampler, settings
        self._unused = sampler.state_dict()
        self.first_weights = sampler.mixture
        self.checkpoint: Path | None = None
        """Where the next call of `train` resumes from."""
        self.controller: TrainerController | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        sampler = self._sampler
        sampler.load_state_dict(self._unused)
        sampler.mixture = self.first_weights
        self.controller = TrainerController(self._trainer, sampler, **self._settings)
        if self.checkpoint is None:
            if not self._settings["adapt"]:
                self._warn_of_repetition(state.max_steps * self.controller._examples_per_step())
        elif (self.checkpoint / STATE_FILE).exists():
            saved = torch.load(self.checkpoint / STATE_FILE, weights_only=True)
            self.controller.load_state_dict(saved)
        else:
            self.controller._done = state.global_step
            warn(f"{self.checkpoint} has no {STATE_FILE}, so the weights and the data start anew.")

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        assert self.controller is not None
        if (metrics := self.controller.step()) and state.global_step < state.max_steps:
            self._log(metrics)  # the last stage is logged with the end of training

    @contextmanager
    def recording_losses(self) -> Iterator[None]:
        """For evidence="training", read the losses off the model's output for the next batch."""
        if self._settings["evidence"] != "training" or self.controller is None:
            yield
            return
        batch, record = self._sampler.handed_over.popleft(), self.controller.record
        labels = batch.data.get("labels")

        def read(model: Any, inputs: Any, output: Any) -> None:
            hook.remove()  # a trainer may call the model twice
            with torch.no_grad():
                record(batch, losses_in(output, labels, self._sampler.is_shifted))

        with self._trainer.model.register_forward_hook(read) as hook:
            yield

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        assert self.controller is not None
        losses = self.controller.held_out_losses()
        self._log(stage_metrics(self._sampler, np.array(list(losses.values()))))
        self._sampler.mixture = self.controller.mixture
        if args.should_save:
            save_results(Path(args.output_dir), self.controller, losses, self._settings)

    def save(self, checkpoint: Path) -> None:
        assert self.controller is not None
        with atomic(checkpoint / STATE_FILE) as draft:
            torch.save(self.controller.state_dict(), draft)

    def _log(self, metrics: dict[str, float]) -> None:
        """Log beside the step's own entry. TRL's `log` would empty its averages into this one."""
        control = self._trainer.control
        is_due = control.should_log
        Trainer.log(self._trainer, metrics)
        control.should_log = is_due

    def _warn_of_repetition(self, examples: int) -> None:
        sampler = self._sampler
        rates, sizes = (
            sampler.mixture.weights / sampler.stream.example_sizes,
            np.array(sampler.train.sizes),
        )
        passes = examples * rates / rates.sum() / sizes
        for group in np.flatnonzero(passes > max(SAFE_PASSES, 2 * examples / sizes.sum())):
            warn(
                f"These weights go through dataset {sampler.names[group]!r} about "
                f"{passes[group]:.0f} times, so the model may memorise it. Lower its weight, or "
                "let the weights adapt."
            )

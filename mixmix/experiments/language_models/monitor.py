"""Show a progress bar and log metrics while a phase trains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from rich import progress
from rich.console import Console

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.ranks import Ranks
from mixmix.runs.log import RunLog
from mixmix.training.adversary import Adversary
from mixmix.training.example_losses import score
from mixmix.training.module import MixMaxModule, attached_data

STAGES = 20
"""Number of times per phase that an adversary's weights are recorded."""
CURVE_EXAMPLES = 512
"""Maximum validation examples per group for each point of the validation curve."""


class PhaseLogger(Logger):
    """Forwards Lightning's metrics to the run's log, with step numbers that survive a resume."""

    name = version = ""

    def __init__(self, log: RunLog, phase: str, data: MixMaxDataModule, accumulate: int) -> None:
        super().__init__()
        self._log, self._phase, self._data, self._accumulate = log, phase, data, accumulate

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        step = self._data.stream.position // self._accumulate
        self._log.log(self._phase, step, {k: v for k, v in metrics.items() if k != "epoch"})

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing: the run's config is logged once, not per phase."""


class Monitor(Callback):
    """Draws the progress bar, and records the validation curve and an adversary's weights."""

    def __init__(self, phase: str, curve_points: int, shows: bool) -> None:
        self._phase = phase
        self._curve_points = curve_points
        self.curve: list[tuple[int, float]] = []
        """Validation curve, as (examples trained on, worst group's loss) pairs."""
        self.adversary: list[dict[str, float]] = []
        self._bar = progress.Progress(
            progress.TextColumn("{task.description:<22}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            "{task.fields[loss]}",
            console=Console(stderr=True),
            refresh_per_second=2,
            disable=not shows,
        )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        done = attached_data(trainer).stream.position // trainer.accumulate_grad_batches
        self._task = self._bar.add_task(
            self._phase, total=trainer.max_steps, completed=done, loss=""
        )
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        data = attached_data(trainer)
        step, partial = divmod(data.stream.position, trainer.accumulate_grad_batches)
        if partial:
            return

        def is_due(count: int) -> bool:
            """Return True on `count` evenly spaced steps of the phase."""
            return step * count % trainer.max_steps < count

        metrics: dict[str, float] = {}
        self._bar.update(self._task, completed=step)
        if step % (trainer.log_every_n_steps or 50) == 0:  # type: ignore[attr-defined]
            assert isinstance(pl_module, MixMaxModule)
            self._bar.update(self._task, loss=f"loss {pl_module.batch_loss.item():.3f}")
        if is_due(STAGES) and isinstance(pl_module, Adversary):
            self.adversary.append(pl_module.weights.as_dict())
            metrics |= {f"weight/{group}": value for group, value in self.adversary[-1].items()}
        if is_due(self._curve_points):
            held_out = data.validation.thinned(CURVE_EXAMPLES)
            with trainer.precision_plugin.val_step_context():
                scored = score(pl_module, held_out, data.batch_size, Ranks.of(trainer))
            losses = (scored.group_losses() * data.loss_scale).tolist()
            self.curve.append((int(data.stream.counts.sum()), max(losses)))
            metrics |= {f"val_loss/{g}": loss for g, loss in zip(data.names, losses, strict=True)}
        if metrics and trainer.logger:
            trainer.logger.log_metrics(metrics)

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def state_dict(self) -> dict[str, Any]:
        return {"curve": self.curve, "adversary": self.adversary}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curve, self.adversary = state_dict["curve"], state_dict["adversary"]

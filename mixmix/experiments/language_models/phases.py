"""Run phases (named Lightning fits that are logged and resumable), and score models.

Both use only as many CPU threads as the model can keep busy.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from lightning import Callback

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.experiments.language_models.monitor import Monitor, PhaseLogger
from mixmix.experiments.language_models.phase_checkpoints import Checkpoints
from mixmix.experiments.language_models.process_group import new_trainer
from mixmix.experiments.language_models.resume import Resume
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.language_models.signals import Stopped, StopSignal
from mixmix.experiments.language_models.training_config import LanguageConfig
from mixmix.mixture.budget import Budget
from mixmix.runs.folder import RunFolder, file_stem
from mixmix.runs.log import RunLog
from mixmix.training.devices import in_precision, local_device
from mixmix.training.example_losses import Scored, score
from mixmix.training.module import MixMaxModule

WORK_PER_THREAD = 2**26
"""Minimum work for each CPU thread, as tokens per batch × width². With less, threads mostly wait
for each other, and one that another process preempts stalls every operation."""

_TORCHS_DEFAULT = torch.get_num_threads()


@dataclass(frozen=True)
class PhaseRunner:
    """Trains and scores modules with a run's config, data, folder and log."""

    config: LanguageConfig
    data: LanguageData
    folder: RunFolder
    log: RunLog
    stop: StopSignal = field(default_factory=StopSignal, kw_only=True)

    @property
    def accelerator(self) -> str:
        return self.config.trainer.get("accelerator", "auto")

    @property
    def device(self) -> torch.device:
        return local_device(self.accelerator)

    @property
    def is_sharded(self) -> bool:
        """True if final models are sharded across ranks with FSDP2."""
        return self.config.trainer.get("strategy") == "fsdp2" and Ranks.of().size > 1

    @property
    def batches_per_step(self) -> int:
        return self.config.trainer.get("accumulate_grad_batches") or 1

    @property
    def sequences_per_device(self) -> int:
        return max(self.config.batch_size // Ranks.of().size, 1)

    @property
    def final_tokens(self) -> float:
        """Approximate number of tokens in the loss over a final model's whole training."""
        return self.sequences() / float(np.mean(1 / self.data.tokens_per_row))

    @property
    def budget(self) -> Budget:
        """Training length of a final model, with the sizes of the groups that it draws on."""
        return replace(self.datamodule().budget, examples=self.sequences())

    def datamodule(self, **settings: Any) -> MixMaxDataModule:
        """Create a data module over the run's groups, passing `settings` to its constructor."""
        datamodule = MixMaxDataModule(
            self.data.train,
            None if settings.get("holdout") else self.data.validation,
            batch_size=self.config.batch_size,
            num_workers=self.config.num_workers,
            seed=self.config.seed,
            **settings,
        )
        if self.data.loss_scale is not None:
            datamodule.loss_scale = self.data.loss_scale
        return datamodule

    def steps(self, proxy: bool = False, datamodule: MixMaxDataModule | None = None) -> int:
        """Return the number of optimiser steps for a final model or a proxy.

        A length in epochs is measured on `datamodule`, by default on all the groups.
        """
        length = self.config.trainer_arguments(proxy)
        batches = (datamodule or self.datamodule()).batches_per_epoch
        by_epochs = length.get("max_epochs", math.inf) * batches / self.batches_per_step
        return math.ceil(min(length.get("max_steps", math.inf), by_epochs))

    def sequences(self, proxy: bool = False, datamodule: MixMaxDataModule | None = None) -> int:
        """Return the number of sequences that a final model or a proxy is trained on."""
        return self.steps(proxy, datamodule) * self.batches_per_step * self.config.batch_size

    def fit(
        self,
        name: str,
        module: MixMaxModule,
        datamodule: MixMaxDataModule,
        placement: dict[str, Any] | None = None,
        *,
        proxy: bool,
        callbacks: Sequence[Callback] = (),
    ) -> tuple[Monitor, float]:
        """Train `module` as the phase `name`, resuming from its checkpoint if there is one.

        Args:
            placement: Trainer arguments that confine the fit to this rank's device.

        Returns:
            The monitor that holds the phase's records, and the seconds spent over all attempts.
        """
        arguments = self.config.trainer_arguments(proxy) | (placement or {})
        steps, per_step = self.steps(proxy, datamodule), self.batches_per_step
        datamodule.batches_per_epoch = steps * per_step  # so that no accumulation is cut short
        ranks = Ranks() if placement else Ranks.of()
        resume = Resume(self.checkpoints(name), self.stop, self.config.checkpoint_seconds, ranks)
        shows = self.folder.writes and arguments.get("enable_progress_bar", True)
        monitor = Monitor(name, 0 if proxy else self.data.curve_points, shows)
        trainer = new_trainer(
            {"log_every_n_steps": min(50, steps)} | arguments,
            may_shard=not proxy,
            max_steps=steps,
            max_epochs=-1,
            # Under SLURM, Lightning would start from any hpc_ckpt file in the working folder.
            default_root_dir=self.folder.path / "checkpoints",
            callbacks=[*callbacks, monitor, resume],
            logger=PhaseLogger(self.log, name, datamodule, per_step),
        )
        self.log.begin(name, resume.position // per_step)
        try:
            with self.threads_for(module):
                trainer.fit(module, datamodule=datamodule)
        finally:
            monitor.close()
        if resume.was_stopped:
            raise Stopped
        return monitor, resume.seconds

    def checkpoints(self, phase: str) -> Checkpoints:
        return Checkpoints(self.folder.path / "checkpoints", file_stem(phase))

    def score(self, model: Any, groups: GroupedData, ranks: Ranks | None = None) -> Scored:
        """Return each example's loss, sharing the work among `ranks` (by default all ranks)."""
        precision = self.config.trainer.get("precision")
        with in_precision(model.to(self.device), precision), self.threads_for(model):
            return score(model, groups, self.config.batch_size, ranks or Ranks.of())

    def threads_for(self, module: torch.nn.Module) -> AbstractContextManager[None]:
        tables = [part for part in module.modules() if isinstance(part, torch.nn.Embedding)]
        width = max((table.embedding_dim for table in tables), default=1)
        return threads_for(self.config.batch_size * self.data.context, width)


@contextmanager
def threads_for(tokens: int, width: int) -> Iterator[None]:
    """Limit torch to the CPU threads that a batch can keep busy, unless the user set a number."""
    before = torch.get_num_threads()
    set_in_environment = "OMP_NUM_THREADS" in os.environ or "MKL_NUM_THREADS" in os.environ
    set_in_code = before != _TORCHS_DEFAULT
    if not (set_in_environment or set_in_code):
        torch.set_num_threads(min(max(tokens * width**2 // WORK_PER_THREAD, 1), before))
    try:
        yield
    finally:
        torch.set_num_threads(before)

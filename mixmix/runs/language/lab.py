"""The phases that methods are made of. A finished phase is read back, never redone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import Callback
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import Groups
from mixmix.data.ranks import Ranks
from mixmix.files import atomic
from mixmix.mixture import Mixture
from mixmix.runs.folder import RunFolder
from mixmix.runs.language.cluster import new_trainer
from mixmix.runs.language.config import LanguageConfig
from mixmix.runs.language.models import load_module, new_module, save_model
from mixmix.runs.language.monitor import Monitor, PhaseLogger
from mixmix.runs.language.resume import Resume
from mixmix.runs.language.snapshot import Snapshots
from mixmix.runs.language.stop import Stop
from mixmix.runs.language.task import Task
from mixmix.runs.log import RunLog
from mixmix.runs.notices import collect_warnings
from mixmix.runs.results import ByGroup, ExampleLosses, Stored
from mixmix.training.adversary import Adversary
from mixmix.training.callback import StageCallback
from mixmix.training.language import CausalLM
from mixmix.training.module import MixMaxModule
from mixmix.training.proxies import own_device
from mixmix.training.scoring import Scored, score

Rule = Callable[[CausalLM], MixMaxModule]
"""Wraps a model in another way to train it, such as GroupDRO."""


class Phase(Stored):
    """phase.json, beside each trained model."""

    name: str
    weights: ByGroup
    """What it was trained on or, if that changed as it trained, the mixture that it found."""
    history: list[ByGroup] | None = None
    shares: ByGroup
    passes: ByGroup
    curve: list[tuple[int, float]] | None = None
    seconds: float
    flops: float
    """6 · parameters · tokens"""
    warnings: list[str]


@dataclass(frozen=True)
class Lab:
    config: LanguageConfig
    task: Task
    folder: RunFolder
    log: RunLog
    stop: Stop = field(default_factory=Stop)

    def data(self, **settings: Any) -> MixMaxDataModule:
        config, task = self.config, self.task
        data = MixMaxDataModule(
            task.train,
            None if settings.get("holdout") else task.validation,
            batch_size=config.batch_size,
            num_workers=config.num_workers,
            seed=config.seed,
            **settings,
        )
        if task.loss_scale is not None:
            data.loss_scale = task.loss_scale
        return data

    @property
    def device(self) -> torch.device:
        return own_device(self.config.trainer.get("accelerator", "auto"))

    @property
    def accumulate(self) -> int:
        return self.config.trainer.get("accumulate_grad_batches") or 1

    def steps(self, data: MixMaxDataModule, proxy: bool = False) -> int:
        """How many optimiser steps a model gets on this data."""
        length = self.config.trainer_arguments(proxy)
        by_epochs = length.get("max_epochs", math.inf) * data.batches_per_epoch / self.accumulate
        return math.ceil(min(length.get("max_steps", math.inf), by_epochs))

    def train(
        self,
        name: str,
        weights: Mixture | ByGroup | str = "balanced",
        *,
        proxy: bool = False,
        rule: Rule | None = None,
        callback: StageCallback | None = None,
    ) -> Phase:
        """Train a new model, of the final size or the proxy's, and save it as models/NAME."""
        record = self.folder.model(name) / "phase.json"
        if not Ranks.of().gather(record.exists())[0]:
            with self.stop.put_off():
                self._train(name, weights, proxy, rule, callback)
        return Phase.load(record)

    def _train(
        self,
        name: str,
        weights: Mixture | ByGroup | str,
        proxy: bool,
        rule: Rule | None,
        callback: StageCallback | None,
    ) -> None:
        model = new_module(self.config.training(proxy), self.task)
        module = rule(model) if rule else model
        data = self.data(weights=weights)
        with collect_warnings() as warned:
            monitor, seconds = self.fit(name, module, data, proxy, [callback] if callback else [])
        found = callback or (module if isinstance(module, Adversary) else data)
        history = [m.as_dict() for m in callback.history] if callback else monitor.adversary
        context = self.task.context
        phase = Phase(
            name=name,
            weights=found.mixture.as_dict(),
            history=history or None,
            shares=data.shares(),
            passes=data.passes(),
            curve=[(examples * context, loss) for examples, loss in monitor.curve] or None,
            seconds=seconds,
            flops=6 * model.model.num_parameters() * int(data.stream.counts.sum()) * context,
            warnings=warned,
        )
        self._save(model, phase, proxy)

    def fit(
        self,
        name: str,
        module: MixMaxModule,
        data: MixMaxDataModule,
        proxy: bool,
        callbacks: Sequence[Callback] = (),
        placement: dict[str, Any] | None = None,
    ) -> tuple[Monitor, float]:
        """One Lightning fit, logged and resumable. Returns its records and its duration."""
        config, writes = self.config, self.folder.writes
        arguments = config.trainer_arguments(proxy) | (placement or {})
        steps = self.steps(data, proxy)
        data.batches_per_epoch = steps * self.accumulate  # so no accumulation is cut short
        resume = Resume(self.snapshots(name), self.stop, config.checkpoint_seconds, writes)
        shows = writes and arguments.get("enable_progress_bar", True)
        monitor = Monitor(name, 0 if proxy else self.task.curve_points, shows)
        trainer = new_trainer(
            {"log_every_n_steps": min(50, steps)} | arguments,
            may_shard=not proxy,
            max_steps=steps,
            max_epochs=-1,
            callbacks=[*callbacks, monitor, resume],
            logger=PhaseLogger(self.log, name, data, self.accumulate),
        )
        self.log.begin(name, resume.position // self.accumulate)
        try:
            trainer.fit(module, datamodule=data)
        finally:
            monitor.close()
        if resume.was_stopped:
            self.stop.now()
        return monitor, resume.seconds

    def snapshots(self, name: str) -> Snapshots:
        return Snapshots(self.folder.path / "checkpoints", name)

    def _save(self, trained: CausalLM, phase: Phase, proxy: bool) -> None:
        model = trained.model
        if trained.is_sharded:
            options = StateDictOptions(full_state_dict=True, cpu_offload=True)
            state = get_model_state_dict(model, options=options)
            if self.folder.writes:
                model = new_module(self.config.training(proxy), self.task).model
                model.load_state_dict(state)
        if self.folder.writes:
            with atomic(self.folder.model(phase.name)) as draft:
                save_model(model, draft)
                self.task.save_tokenizer(draft)
                phase.save(draft / "phase.json")
            self.snapshots(phase.name).clear()
        Ranks.of().gather(None)  # the others read it next

    def load(self, name: str) -> CausalLM:
        return load_module(self.folder.model(name))

    def score(self, model: Any, groups: Groups) -> Scored:
        return score(model.to(self.device), groups, self.config.batch_size, Ranks.of())

    def test(self, model: Any) -> ExampleLosses:
        scored = self.score(model, self.task.test)
        sizes = self.task.test_sizes(scored.size, scored.group)
        return ExampleLosses(scored.loss, np.asarray(sizes, float), scored.group)

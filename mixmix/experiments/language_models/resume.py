"""Checkpoint a phase, so that it can be killed at any moment and resume with identical results."""

from __future__ import annotations

import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.distributed.checkpoint import state_dict as whole

from mixmix.data.ranks import Ranks
from mixmix.experiments.language_models.phase_checkpoints import Checkpoints
from mixmix.experiments.language_models.signals import StopSignal
from mixmix.training.module import attached_data


class Resume(Callback):
    """Restores a phase's state, and saves it periodically and before stopping on a signal.

    The state is unsharded and keyed by parameter name, so it loads with any number of ranks and any
    strategy. It leaves out frozen weights. A resumed Trainer counts steps from 0 again; the data
    stream's position is the true count. This must be the last callback, so that it saves the
    others' state after the same batch.
    """

    def __init__(
        self, checkpoints: Checkpoints, stop: StopSignal, every_seconds: float, ranks: Ranks
    ) -> None:
        self._checkpoints = checkpoints
        self._every_seconds = every_seconds
        self._ranks = ranks
        state = checkpoints.load() if ranks.rank == 0 else None
        # Only rank 0 holds the model's and the optimiser's state. Every rank gets the rest.
        self._weights = {key: state.pop(key) for key in ("model", "optimizer")} if state else {}
        self._state: Any = ranks.broadcast(state)
        self._stop = stop
        self.was_stopped = False
        self.position: int = self._state["data"]["stream"]["position"] if self._state else 0
        """Index of the batch at which the phase resumes."""
        self._earlier_seconds = self._state["seconds"] if self._state else 0.0
        self._started = self._saved = time.monotonic()

    @property
    def seconds(self) -> float:
        """Time spent on the phase, including earlier attempts."""
        return self._earlier_seconds + time.monotonic() - self._started

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        if self._state:
            attached_data(trainer).load_state_dict(self._state["data"])
            pl_module.on_load_checkpoint(self._state["module"])
            for callback in trainer.callbacks:
                if saved := self._state["callbacks"].get(callback.state_key):
                    callback.load_state_dict(saved)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state, self._state = self._state, None
        ranks = Ranks.of(trainer)
        data = attached_data(trainer)
        torch.manual_seed(hash((data.seed, data.stream.position, ranks.rank)))
        if state is None:
            return
        # Two calls, since set_state_dict skips the model on a rank whose dictionary is empty.
        options = whole.StateDictOptions(full_state_dict=True, broadcast_from_rank0=ranks.size > 1)
        optimizer, weights = trainer.optimizers[0], self._weights
        whole.set_optimizer_state_dict(
            pl_module, optimizer, weights.pop("optimizer", {}), options=options
        )
        options.strict = False  # the frozen weights are already loaded
        whole.set_model_state_dict(pl_module, weights.pop("model", {}), options=options)
        for config, saved in zip(trainer.lr_scheduler_configs, state["schedulers"], strict=True):
            config.scheduler.load_state_dict(saved)
        trainer.precision_plugin.load_state_dict(state["precision"])
        if len(state["random"]) == ranks.size:
            _set_random_state(state["random"][ranks.rank], pl_module.device)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        steps, partial = divmod(
            attached_data(trainer).stream.position, trainer.accumulate_grad_batches
        )
        if steps >= trainer.max_steps:
            trainer.should_stop = True
        elif not partial:
            is_due = time.monotonic() - self._saved >= self._every_seconds
            votes = [is_due, bool(self._stop.number)]
            is_due, must_stop = Ranks.of(trainer).any(votes, pl_module.device)
            if is_due or must_stop:
                self._save(trainer, pl_module)
            if must_stop:
                self.was_stopped = trainer.should_stop = True

    def _save(self, trainer: Any, module: Any) -> None:
        module.divergence_watch.check(attached_data(trainer).names)  # never save a diverged model
        # Offloading leaves the state only on global rank 0, so a rank training alone must not.
        options = whole.StateDictOptions(full_state_dict=True, cpu_offload=self._ranks.size > 1)
        options.ignore_frozen_params = True  # but torch misses the second name of a tied weight
        weights = module.named_parameters(remove_duplicate=False)
        frozen = {name for name, weight in weights if not weight.requires_grad}
        model, optimizer = whole.get_state_dict(module, trainer.optimizers[0], options=options)
        state: dict[str, Any] = {
            "model": {name: tensor for name, tensor in model.items() if name not in frozen},
            "optimizer": optimizer,
            "schedulers": [each.scheduler.state_dict() for each in trainer.lr_scheduler_configs],
            "precision": trainer.precision_plugin.state_dict(),
            "random": Ranks.of(trainer).gather(_random_state(module.device)),
            "data": attached_data(trainer).state_dict(),
            "callbacks": {each.state_key: each.state_dict() for each in trainer.callbacks},
            "module": {},
            "seconds": self.seconds,
        }
        module.on_save_checkpoint(state["module"])
        if self._ranks.rank == 0:
            self._checkpoints.save(state)
        self._saved = time.monotonic()


def _random_state(device: torch.device) -> dict[str, torch.Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device.type).get_rng_state(device)
    return state


def _set_random_state(state: dict[str, torch.Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"])
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device.type).set_rng_state(state[device.type], device)

"""Create Trainers, and set up the one distributed process group that all of a run's phases use."""

from __future__ import annotations

import inspect
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning import Fabric, Trainer
from lightning.fabric.strategies import DDPStrategy
from lightning.pytorch.strategies import ModelParallelStrategy

from mixmix.errors import InputError, suggest
from mixmix.experiments.language_models.launchers import (
    check_tasks,
    environment_plugins,
    started_tasks,
)
from mixmix.experiments.language_models.signals import forward_signals_to
from mixmix.experiments.language_models.training_config import LanguageConfig
from mixmix.training.proxies import QUIET

RANK_TIMEOUT = timedelta(hours=12)
"""Time that a rank waits for the others. It is long because they may be tokenising at the start."""
SHARDED_PRECISIONS = ("32-true", "bf16-mixed", "bf16-true", "16-true")
PARENT = "MIXMIX_PARENT_PID"
"""Environment variable that gives a spawned rank the id of the process that spawned it."""


def placement(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's hardware arguments: one device, unless config or launcher set more."""
    per_node, nodes = started_tasks()
    defaults = {"accelerator": "auto", "devices": per_node, "num_nodes": nodes}
    chosen = {key: arguments.get(key, default) for key, default in defaults.items()}
    return chosen | {"plugins": environment_plugins()}


def new_trainer(arguments: dict[str, Any], may_shard: bool, **overrides: Any) -> Trainer:
    """Create a Trainer from the config's `arguments`, with `overrides` taking priority.

    The strategy fsdp2 applies only with `may_shard`, since only final models are worth sharding.
    """
    known = inspect.signature(Trainer.__init__).parameters
    for key in arguments.keys() - known.keys():
        raise InputError(f"trainer.{key} is not a Trainer argument. {suggest(key, known)}")
    settings = QUIET | arguments | placement(arguments) | overrides
    settings["enable_progress_bar"] = False  # the phase draws its own
    strategy = settings.get("strategy", "auto")
    if strategy not in ("auto", "ddp", "ddp_find_unused_parameters_true", "fsdp2"):
        raise InputError(f"trainer.strategy is {strategy!r}; choose auto, ddp or fsdp2.")
    trainer = _trainer(settings | {"strategy": "auto" if strategy == "fsdp2" else strategy})
    if strategy == "fsdp2" and may_shard and trainer.world_size > 1:
        precision = settings.get("precision")
        if str(precision) not in ("None", "32", "bf16", *SHARDED_PRECISIONS):
            raise InputError(
                f"trainer.strategy fsdp2 cannot train in trainer.precision {precision}. Choose "
                f"from {', '.join(SHARDED_PRECISIONS)}, or use the strategy ddp."
            )
        sharded = ModelParallelStrategy(trainer.world_size, tensor_parallel_size=1)
        trainer = _trainer(settings | {"strategy": sharded})
    # Lightning's handlers would end a fit without our checkpoint, or save one of their own.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def _trainer(settings: dict[str, Any]) -> Trainer:
    try:
        return Trainer(**settings)
    except Exception as error:  # Lightning refuses settings with errors of many kinds
        raise InputError(f"trainer: {error}") from error


@contextmanager
def launch_ranks(config: LanguageConfig, trainer: Trainer, out: Path) -> Iterator[None]:
    """Join the job's process group, first spawning this node's ranks if no launcher has.

    `trainer` must have the config's arguments. It only supplies the layout of the ranks.
    """
    check_tasks(trainer.num_devices, trainer.num_nodes, trainer.world_size)
    if config.batch_size < trainer.world_size:
        raise InputError(f"batch_size must be at least the number of ranks, {trainer.world_size}.")
    if trainer.world_size == 1:
        yield
        return
    cluster = trainer.strategy.cluster_environment  # type: ignore[attr-defined]
    with ExitStack() as stack:
        if PARENT in os.environ:
            _in_background(_exit_with_parent, int(os.environ[PARENT]))
        elif not cluster.creates_processes_externally:
            stack.enter_context(_spawn_local_ranks(out, cluster, trainer))
        # Made only now, since Fabric decides whether to start processes when it is made.
        fabric = Fabric(
            **placement(config.trainer_arguments()), strategy=DDPStrategy(timeout=RANK_TIMEOUT)
        )
        try:
            fabric.launch()
        except ValueError as error:  # the launcher's ranks are not the ones in the config
            raise InputError(f"trainer: {error}") from error
        yield
        fabric.barrier()
        torch.distributed.destroy_process_group()


@contextmanager
def _spawn_local_ranks(out: Path, cluster: Any, trainer: Trainer) -> Iterator[None]:
    """Spawn this node's other ranks as subprocesses, and kill them on exit, even after an error.

    Lightning's launcher is not used: it would kill this process as soon as one of them stopped,
    before it could report the cause or close its logs.
    """
    environment, threads = dict(os.environ), torch.get_num_threads()
    os.environ.update(
        MASTER_ADDR=cluster.main_address,
        MASTER_PORT=str(cluster.main_port),
        NODE_RANK=str(cluster.node_rank()),
        WORLD_SIZE=str(trainer.world_size),
        LOCAL_RANK="0",
    )
    os.environ.setdefault("OMP_NUM_THREADS", str(max(threads // trainer.num_devices, 1)))
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    inherited = {key: value for key, value in os.environ.items() if key != "RANK"}
    children: list[subprocess.Popen] = []
    leaving = threading.Event()
    command = [sys.executable, "-m", "mixmix", "train", "--config", str(out / "config.yaml")]
    try:
        for rank in range(1, trainer.num_devices):
            child = subprocess.Popen(
                [*command, "--out", str(out)],
                env=inherited | {"LOCAL_RANK": str(rank), PARENT: str(os.getpid())},
                start_new_session=True,  # Ctrl-C goes to this process, which passes it on
            )
            children.append(child)
            _in_background(_exit_if_it_fails, child, rank, leaving)
        with forward_signals_to(children):
            yield
    finally:
        leaving.set()
        for child in children:
            child.kill()
            child.wait()
        torch.set_num_threads(threads)
        os.environ.clear()
        os.environ.update(environment)


def _exit_if_it_fails(child: subprocess.Popen, rank: int, leaving: threading.Event) -> None:
    """Wait for a spawned rank, and end this process if that rank fails."""
    # The wait lets this rank meet the same error and report it in the usual way.
    if (status := child.wait()) and not leaving.wait(10):
        print(f"mixmix: error: rank {rank} ended with status {status}.", file=sys.stderr)
        os._exit(1)  # the main thread is stuck waiting for that rank


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _in_background(function: Any, *arguments: Any) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()

"""Detect the processes that torchrun or srun has started, from environment variables."""

from __future__ import annotations

import os
from typing import NamedTuple

from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from mixmix.data.ranks import Ranks
from mixmix.errors import InputError

SLURM_PORTS = range(15_000, 25_000)


class Tasks(NamedTuple):
    per_node: int = 1
    nodes: int = 1


def started_tasks() -> Tasks:
    """Return the number of processes per node, and of nodes, that the launcher has started."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        # Lightning may remove WORLD_SIZE when a fit ends.
        return Tasks(per_node, int(os.environ.get("WORLD_SIZE", Ranks.of().size)) // per_node)
    return _srun_tasks()


def check_tasks(devices: int, nodes: int, ranks: int) -> None:
    """Raise InputError if the configured devices and nodes do not match the launcher's tasks.

    Otherwise tasks would each train alone, or wait for ever for missing ranks.

    Args:
        ranks: the world size according to Lightning.
    """
    tasks = started_tasks()
    if (
        tasks.per_node not in (1, devices)
        or tasks.nodes not in (1, nodes)
        or ranks != devices * nodes
    ):
        raise InputError(
            f"trainer.devices is {devices} and trainer.num_nodes is {nodes}, but the launcher "
            f"started {tasks.per_node} task(s) on each of {tasks.nodes} node(s). Make them agree, "
            "or leave both settings out."
        )
    if _is_slurm_in_charge() and nodes > tasks.nodes and "NODE_RANK" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {nodes}, but the command was started on only one node. Start it "
            f"with srun --nodes {nodes}."
        )


def environment_plugins() -> list[ClusterEnvironment]:
    """Return the `plugins` for a Trainer or Fabric: our SLURM environment, if SLURM is in use.

    Otherwise the list is empty, and Lightning detects the launcher itself.
    """
    return [_Slurm()] if _is_slurm_in_charge() else []


class _Slurm(LightningEnvironment):
    """Cluster environment that uses srun's tasks as ranks, or lets a node's only task spawn them.

    It replaces Lightning's SLURMEnvironment, which rejects --ntasks, ignores the tasks of an
    interactive job, and in a script without srun waits for tasks that were never started.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tasks = _srun_tasks()

    @property
    def creates_processes_externally(self) -> bool:
        return self._tasks.per_node > 1 or super().creates_processes_externally

    def local_rank(self) -> int:
        return (
            int(os.environ["SLURM_LOCALID"]) if self._tasks.per_node > 1 else super().local_rank()
        )

    def node_rank(self) -> int:
        return int(os.environ["SLURM_NODEID"]) if self._tasks.nodes > 1 else super().node_rank()

    @property
    def main_address(self) -> str:
        if "MASTER_ADDR" in os.environ or self._tasks.nodes == 1:
            return super().main_address
        return SLURMEnvironment.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])

    @property
    def main_port(self) -> int:
        if "MASTER_PORT" in os.environ or self._tasks == Tasks():
            return super().main_port
        # The port must be equal for a step's tasks, and differ between steps that share a node.
        job, step = (int(os.environ[f"SLURM_{name}_ID"]) for name in ("JOB", "STEP"))
        return SLURM_PORTS[(job + 1009 * step) % len(SLURM_PORTS)]


def _is_slurm_in_charge() -> bool:
    return "SLURM_JOB_ID" in os.environ and not TorchElasticEnvironment.detect()


def _srun_tasks() -> Tasks:
    """Read the tasks that srun started from the SLURM_STEP_* variables.

    The job's variables are ignored: they say what was reserved, not what was started.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _is_typed_in_srun_shell():
        return Tasks()
    tasks, nodes = (int(os.environ[f"SLURM_STEP_NUM_{name}"]) for name in ("TASKS", "NODES"))
    if "," in (layout := os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        raise InputError(
            f"srun has spread its tasks unevenly over the nodes ({layout}). Give it "
            "--ntasks-per-node."
        )
    return Tasks(tasks // nodes, nodes)


def _is_typed_in_srun_shell() -> bool:
    """Return True if the command was typed in an `srun --pty bash` shell.

    Only the task with the terminal runs the command there, so the others are not ranks.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:  # a task of a nested srun, which only inherited the variable
        return False
    return True

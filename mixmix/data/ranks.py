"""Identify this process's rank in a distributed job, and communicate with the other ranks."""

from __future__ import annotations

from datetime import timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist

if TYPE_CHECKING:
    from lightning import Trainer

LONGEST_WAIT = timedelta(days=365)
"""Timeout for waiting on a rank that is doing long work alone, such as training a proxy. The job's
own timeout is meant for single steps."""


class Ranks(NamedTuple):
    """Rank of this process, and the number of ranks (world size)."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Trainer | None = None) -> Ranks:
        """Return the rank and world size of `trainer`, or of the whole job if it is None.

        A Trainer may run on one process alone, even within a distributed job.
        """
        if trainer is not None:
            return cls(trainer.global_rank, trainer.world_size)
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        """Return the sum of `values` over all ranks, detached from autograd."""
        if self.size == 1:
            return values.detach()
        total = values.detach().clone()
        dist.all_reduce(total)
        return total

    def any(self, flags: list[bool], device: torch.device) -> list[bool]:
        """Return, for each flag, True if it is set on any rank.

        With several ranks this all-reduces on `device`, and so synchronises with that device.
        """
        if self.size == 1:
            return flags
        return self.sum(torch.tensor(flags, dtype=torch.int32, device=device)).bool().tolist()

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.gather(None)

    def broadcast(self, value: Any) -> Any:
        """Return rank 0's `value` on every rank."""
        values = [value]
        if self.size > 1:
            dist.broadcast_object_list(values, group=_long_timeout_group(dist.group.WORLD))
        return values[0]

    def gather(self, value: Any) -> list[Any]:
        """Return the list of all ranks' values, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=_long_timeout_group(dist.group.WORLD))
        return values


@lru_cache(maxsize=1)
def _long_timeout_group(_world: Any) -> Any:
    """Create a process group of all ranks, on the job's backend, with the timeout LONGEST_WAIT.

    `_world` is only the cache key, so that a new job gets a new group.
    """
    return dist.new_group(timeout=LONGEST_WAIT)

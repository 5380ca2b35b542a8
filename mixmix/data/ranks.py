"""This process's place among the ranks that share a piece of work."""

from __future__ import annotations

from datetime import timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist

if TYPE_CHECKING:
    from lightning import Trainer

LONGEST_WAIT = timedelta(days=365)
"""For a rank with work of its own, such as a proxy to train. The job's timeout is for steps."""


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Trainer | None = None) -> Ranks:
        """The ranks of a Trainer, which may be just this one, or else those of the whole job."""
        if trainer is not None:
            return cls(trainer.global_rank, trainer.world_size)
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        """The sum over ranks, cut off from autograd."""
        if self.size == 1:
            return values.detach()
        total = values.detach().clone()
        dist.all_reduce(total)
        return total

    def any(self, flags: list[bool], device: torch.device) -> list[bool]:
        """Whether each flag is set on any rank. Several ranks vote on `device`, and wait for it."""
        if self.size == 1:
            return flags
        return self.sum(torch.tensor(flags, dtype=torch.int32, device=device)).bool().tolist()

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.gather(None)

    def broadcast(self, value: Any) -> Any:
        """Rank 0's value, on every rank."""
        values = [value]
        if self.size > 1:
            dist.broadcast_object_list(values, group=_patient(dist.group.WORLD))
        return values[0]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=_patient(dist.group.WORLD))
        return values


@lru_cache(maxsize=1)
def _patient(_world: Any) -> Any:
    """A second group of all ranks, on the job's own backend. A new job gets a new one."""
    return dist.new_group(timeout=LONGEST_WAIT)

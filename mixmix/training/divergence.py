"""Noticing a loss that is not finite, without making every step wait for the device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from mixmix.errors import InputError


class DivergenceWatch:
    """Keeps the first bad losses on the device until the host asks for them."""

    def __init__(self) -> None:
        self._first: Tensor | None = None
        """The groups' summed losses, then the batch's number."""

    def note(self, totals: Tensor, batch: int) -> None:
        now = torch.cat([totals, totals.new_full((1,), batch)])
        before = self._first
        self._first = now if before is None else now.where(before.isfinite().all(), before)

    def check(self, names: Sequence[str]) -> None:
        first, self._first = self._first, None
        if first is None or (first := first.cpu()).isfinite().all():
            return
        group = int(first.isfinite().int().argmin())
        raise InputError(
            f"The training loss of group {names[group]!r} became {first[group].item()} at step "
            f"{int(first[-1])}. Lower the learning rate, or check that group's data."
        )

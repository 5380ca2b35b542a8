"""What a trainer's adapter tells the stage driver of its fit."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import torch

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks


class RunningFit(NamedTuple):
    """A fit as its adapter sees it at this moment."""

    data: Mixer
    done: int
    """The trainer's own steps so far."""
    length: float
    """Those of the whole fit, or infinity."""
    ranks: Ranks
    device: torch.device
    precision: Callable[[], AbstractContextManager[Any]]
    """What models are scored within."""
    summed_losses: Callable[[GroupedData], np.ndarray]
    """(2, G) the model's summed loss on each of some groups, and the tokens that count in it."""
    model: torch.nn.Module
    batches_per_step: int = 1
    """Of the optimiser."""

"""Two habits of transformers, suspended for the length of a call."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from huggingface_hub import constants


@contextmanager
def offline() -> Iterator[None]:
    """Importing a model class looks up attention kernels on the Hub, unless done in here."""
    kernels = logging.getLogger("kernels")
    was_offline, level = constants.HF_HUB_OFFLINE, kernels.level
    constants.HF_HUB_OFFLINE = True
    kernels.setLevel(logging.ERROR)  # it would report each look-up that it skips
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline
        kernels.setLevel(level)


@contextmanager
def unpacked_positions(device: torch.device) -> Iterator[None]:
    """Each forward pass waits for the device to learn if its rows are packed. In here, none is."""
    from transformers import masking_utils

    find = getattr(masking_utils, "find_packed_sequence_indices", None)
    if find is None or device.type == "cpu" or torch.compiler.is_compiling():
        yield
        return
    masking_utils.find_packed_sequence_indices = lambda position_ids: None
    try:
        yield
    finally:
        masking_utils.find_packed_sequence_indices = find

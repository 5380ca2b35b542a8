"""Temporarily disable two slow behaviours of transformers: Hub look-ups and packing checks."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from huggingface_hub import constants


@contextmanager
def offline() -> Iterator[None]:
    """Put the Hub in offline mode, so that importing a model class does not look up kernels."""
    kernels = logging.getLogger("kernels")
    was_offline, level = constants.HF_HUB_OFFLINE, kernels.level
    constants.HF_HUB_OFFLINE = True
    kernels.setLevel(logging.ERROR)  # otherwise it logs every skipped look-up
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline
        kernels.setLevel(level)


@contextmanager
def unpacked_positions(device: torch.device) -> Iterator[None]:
    """Make transformers assume that no row is packed, inside this context.

    Its check for packed rows would otherwise synchronise with the device on every forward pass.
    """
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

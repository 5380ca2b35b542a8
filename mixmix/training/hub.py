"""Keeping transformers off the network unless a Hub name was asked for."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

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

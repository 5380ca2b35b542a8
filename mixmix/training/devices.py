"""The device that this rank works on, and its random numbers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_DTYPES = {"16": torch.float16, "bf16": torch.bfloat16, "64": torch.float64}


def own_device(accelerator: str) -> torch.device:
    """The device that this rank works on."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is None or accelerator == "cpu":
        return torch.device("cpu")
    return torch.device(found.type, torch.accelerator.current_device_index())


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from `seed` inside, and leave the caller's random numbers as they were."""
    device = own_device("auto")
    devices = [] if device.type == "cpu" else [device.index]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        torch.manual_seed(seed)
        yield


@contextmanager
def in_precision(model: torch.nn.Module, precision: str | int | None) -> Iterator[None]:
    """Run a model that no Trainer holds as one would, given the Trainer's `precision`."""
    name, device = str(precision), next(model.parameters()).device.type
    dtype = _DTYPES.get(name.partition("-")[0])
    if name in ("64", "64-true", "16-true", "bf16-true"):
        model.to(dtype)
    elif dtype is not None:
        with torch.autocast(device, torch.bfloat16 if device == "cpu" else dtype):
            yield
        return
    yield

"""Choose this rank's device, and run code with a given seed or precision."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_DTYPES = {"16": torch.float16, "bf16": torch.bfloat16, "64": torch.float64}


def local_device(accelerator: str) -> torch.device:
    """Return this rank's current accelerator, or the CPU if there is none or "cpu" is asked for."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is None or accelerator == "cpu":
        return torch.device("cpu")
    return torch.device(found.type, torch.accelerator.current_device_index())


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's random generators within the block, and restore their state afterwards."""
    device = local_device("auto")
    devices = [] if device.type == "cpu" else [device.index]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        torch.manual_seed(seed)
        yield


@contextmanager
def in_precision(model: torch.nn.Module, precision: str | int | None) -> Iterator[None]:
    """Run a model outside a Trainer in the given Lightning `precision`.

    Mixed precision autocasts within the block. True precision converts the model permanently.
    """
    name, device = str(precision), next(model.parameters()).device.type
    dtype = _DTYPES.get(name.partition("-")[0])
    if name in ("64", "64-true", "16-true", "bf16-true"):
        model.to(dtype)
    elif dtype is not None:
        with torch.autocast(device, torch.bfloat16 if device == "cpu" else dtype):
            yield
        return
    yield

"""Cache experts and their scores on disk, under keys that cover all that decides them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash

from mixmix.data.groups import GroupedData
from mixmix.data.stream import Draw
from mixmix.runs.folder import digest
from mixmix.search.short_fine_tunes import Tuning
from mixmix.training.cache_files import as_bytes, load_cached, model_hash, save_cached
from mixmix.training.devices import seeded

FORMAT_VERSION = 2
"""Version 1 had keys that did not cover the whole model or the warm start's rows."""
MAX_SAVED_BYTES = 2**30
"""Size limit for caching a model's weights. Of a larger one only the scores are cached."""


class ExpertStore:
    """Cache of the models that are fine-tuned from one start with one set of settings.

    A model's name must cover every row that it was trained on.
    """

    def __init__(self, folder: Path, tuning: Tuning, seed: int) -> None:
        self._folder, self._tuning, self._setup = folder, tuning, _setup_hash(tuning, seed)

    def load_weights(self, model: str) -> bool:
        """Load a model's cached weights into the tuning's model. Return False if there are none."""
        stored = load_cached(self._path(model, ".pt"), FORMAT_VERSION, ["weights"])
        for name, tensor in self._tuning.state().items() if stored else ():
            tensor.copy_(stored["weights"][name])  # type: ignore[index]
        return stored is not None

    def save_weights(self, model: str) -> None:
        state = self._tuning.state()
        if sum(tensor.nbytes for tensor in state.values()) <= MAX_SAVED_BYTES:
            save_cached(self._path(model, ".pt"), FORMAT_VERSION, {"weights": state})

    def array(self, name: Any, compute: Callable[[], Any]) -> np.ndarray:
        """Return the cached array `name`, or else compute and cache it."""
        path = self._path(name, ".npz")
        if stored := load_cached(path, FORMAT_VERSION, ["values"]):
            return stored["values"]
        values = np.array(compute(), float)
        save_cached(path, FORMAT_VERSION, {"values": values})
        return values

    def _path(self, name: Any, suffix: str) -> Path:
        return self._folder / f"{digest([self._setup, name])[:32]}{suffix}"


def fingerprint(groups: GroupedData, draws: Iterable[Draw]) -> str:
    """Hash the drawn rows after collation, exactly as the model would receive them."""
    found = xxhash.xxh3_64()
    for draw in draws:
        with seeded(0):
            data = groups[draw].data
        for column in data.values() if isinstance(data, Mapping) else [data]:
            found.update(as_bytes(column) if torch.is_tensor(column) else repr(column).encode())
    return found.hexdigest()


def _setup_hash(tuning: Tuning, seed: int) -> str:
    """Hash the model, its precision, the optimiser's settings, the batch sizes and the seed."""
    optimizer, device = tuning.optimizer(), tuning.device.type
    groups = [each | {"params": len(each["params"])} for each in optimizer.param_groups]
    with tuning.answerer.precision():
        precision = torch.is_autocast_enabled(device) and str(torch.get_autocast_dtype(device))
    settings = {key: value for key, value in vars(tuning).items() if isinstance(value, int | float)}
    setup = [type(optimizer).__name__, repr(groups), settings, device, precision, seed]
    return digest([FORMAT_VERSION, model_hash(tuning.answerer.model), setup])

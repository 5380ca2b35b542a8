"""Experts and their scores on disk, so that a new source or target redoes only its own part."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash

from mixmix.data.groups import GroupedData
from mixmix.data.stream import Draw
from mixmix.errors import InputError
from mixmix.files import atomic
from mixmix.runs.folder import digest
from mixmix.runs.results import Stored
from mixmix.search.short_fine_tunes import Tuning, as_bytes
from mixmix.training.devices import seeded

FORMAT_VERSION = 1
MAX_SAVED_BYTES = 2**30
"""Of a larger expert only the scores are kept, which is all that a new source needs."""
_SAMPLED = 4096
"""So many numbers of each weight tell one model from another."""


class Trunk(Stored):
    """trunk.json: the few steps on the baseline that every expert branches from."""

    shares: dict[str, float]
    """Each source's share of its examples, by the source's fingerprint."""
    run_examples: int
    """The length of the run that it was made for."""

    def serves(self, other: Trunk) -> bool:
        """Whether it can stand in for that one: a search with a few more sources, say."""
        is_alike = 2 / 3 <= self.run_examples / other.run_examples <= 3 / 2
        kept = sum(other.shares.get(source, 0) for source in self.shares)
        return is_alike and self.shares.keys() <= other.shares.keys() and kept >= 0.5 - 1e-9


class Expert(Stored):
    """What training one expert has shown of its source."""

    labels: float
    """The mean count in an example."""
    gap: float | None = None
    """How far one pass puts the training loss below the held-out loss, as a share of that."""


class ExpertStore:
    """The folder of one trunk and its experts."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @staticmethod
    def find(cache: Path, tuning: Tuning, seed: int, wanted: Trunk) -> tuple[Path, Trunk]:
        """The stored trunk that serves best, or else a new one, and its folder within `cache`."""
        family, stored = Path(_recipe(tuning, seed)), {}
        for file in sorted((cache / family).glob("*/trunk.json")):
            try:
                stored[family / file.parent.name] = Trunk.load(file)
            except InputError:  # a damaged record only costs its experts
                continue
        serving = [(folder, trunk) for folder, trunk in stored.items() if trunk.serves(wanted)]
        new = family / digest(wanted.model_dump())[:16], wanted
        return max(serving, key=lambda pair: len(pair[1].shares), default=new)

    def weights(self, name: str) -> Path:
        return self.folder / f"{name}.pt"

    def expert(self, name: str) -> Expert | None:
        try:
            return Expert.load(self.folder / f"{name}.json")
        except InputError:
            return None

    def save_expert(self, name: str, expert: Expert, tuning: Tuning) -> None:
        if tuning.bytes <= MAX_SAVED_BYTES:
            tuning.save(self.weights(name))
        expert.save(self.folder / f"{name}.json")

    def scores(self, model: str, target: str) -> tuple[np.ndarray, np.ndarray] | None:
        try:
            with np.load(self._scores_file(model, target)) as stored:
                is_known = stored["format_version"] == FORMAT_VERSION
                return (stored["losses"], stored["rows"]) if is_known else None
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def save_scores(self, model: str, target: str, losses: np.ndarray, rows: np.ndarray) -> None:
        with atomic(self._scores_file(model, target)) as draft:
            np.savez(draft, format_version=FORMAT_VERSION, losses=losses, rows=rows)

    def _scores_file(self, model: str, target: str) -> Path:
        return self.folder / "scores" / f"{model}-{target}.npz"


def fingerprint(groups: GroupedData, draw: Draw) -> str:
    """A hash of the drawn rows, as the model would get them."""
    found = xxhash.xxh3_64()
    with seeded(0):
        data = groups[draw].data
    for column in data.values() if isinstance(data, Mapping) else [data]:
        found.update(as_bytes(column) if torch.is_tensor(column) else repr(column).encode())
    return found.hexdigest()


def _recipe(tuning: Tuning, seed: int) -> str:
    """A hash of the model and of how it is trained."""
    weights = xxhash.xxh3_128()
    for name, weight in tuning.model.named_parameters():
        weights.update(f"{name} {weight.shape} {weight.requires_grad}".encode())
        if "lora_A" not in name:  # it starts at random, and lora_B shows any training
            weights.update(as_bytes(weight.detach().flatten()[:: weight.numel() // _SAMPLED + 1]))
    optimizer = tuning.optimizer()
    groups = [{k: v for k, v in each.items() if k != "params"} for each in optimizer.param_groups]
    settings: list[Any] = [type(optimizer).__name__, repr(groups), tuning.max_grad_norm]
    # The layers, with their dropout and the scale of any adapter.
    settings += [repr(tuning.model), [repr(vars(m).get("scaling")) for m in tuning.model.modules()]]
    return digest([FORMAT_VERSION, weights.hexdigest(), settings, tuning.step_examples, seed])[:16]

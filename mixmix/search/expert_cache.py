"""Cache experts and their scores on disk, so that only new sources or targets need new work."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash

from mixmix.data.groups import GroupedData
from mixmix.data.stream import Draw
from mixmix.errors import InputError
from mixmix.runs.folder import digest
from mixmix.runs.results import Stored
from mixmix.search.short_fine_tunes import Tuning, as_bytes
from mixmix.training.cache_files import load_cached, save_cached
from mixmix.training.devices import seeded

FORMAT_VERSION = 1
MAX_SAVED_BYTES = 2**30
"""Size limit for caching an expert's weights.

For a larger expert only the scores are cached, which is enough when a source is added.
"""
_HASHED_VALUES = 4096
"""Approximate number of values sampled from each parameter tensor to hash a model."""


class Trunk(Stored):
    """Record of a warm start, saved as trunk.json.

    The warm start is a few training steps on the baseline mixture. Every expert is fine-tuned from
    it.
    """

    shares: dict[str, float]
    """Each source's share of the warm start's examples, keyed by the source's fingerprint."""
    run_examples: int
    """Length, in examples, of the training run that this warm start was made for."""

    def serves(self, other: Trunk) -> bool:
        """Return True if this cached warm start can be reused in place of `other`.

        The run lengths must be within a factor of 1.5. All of this one's sources must be in
        `other`, and make up at least half of its examples.
        """
        has_similar_length = 2 / 3 <= self.run_examples / other.run_examples <= 3 / 2
        covered_share = sum(other.shares.get(source, 0) for source in self.shares)
        return (
            has_similar_length
            and self.shares.keys() <= other.shares.keys()
            and covered_share >= 0.5 - 1e-9
        )


class Expert(Stored):
    """Statistics of a source, measured while fine-tuning its expert."""

    labels: float
    """Mean number of labels per example that count in the loss."""
    gap: float | None = None
    """Overfitting per pass: (held-out − training loss) / held-out loss. None if not measured."""


class ExpertStore:
    """Cache folder that holds one warm start, its experts and their scores."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @staticmethod
    def find(cache: Path, tuning: Tuning, seed: int, wanted: Trunk) -> tuple[Path, Trunk]:
        """Return (folder within `cache`, record) of the best reusable warm start, or a new one."""
        family, stored = Path(_setup_hash(tuning, seed)), {}
        for file in sorted((cache / family).glob("*/trunk.json")):
            try:
                stored[family / file.parent.name] = Trunk.load(file)
            except InputError:  # skip a damaged record; its experts are trained again
                continue
        reusable = [(folder, record) for folder, record in stored.items() if record.serves(wanted)]
        new = family / digest(wanted.model_dump())[:16], wanted
        return max(reusable, key=lambda pair: len(pair[1].shares), default=new)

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
        """Load a model's cached (losses, rows) on a target, or None if missing or unreadable."""
        stored = load_cached(self._scores_file(model, target), FORMAT_VERSION, ["losses", "rows"])
        return (stored["losses"], stored["rows"]) if stored else None

    def save_scores(self, model: str, target: str, losses: np.ndarray, rows: np.ndarray) -> None:
        fields = {"losses": losses, "rows": rows}
        save_cached(self._scores_file(model, target), FORMAT_VERSION, fields)

    def _scores_file(self, model: str, target: str) -> Path:
        return self.folder / "scores" / f"{model}-{target}.npz"


def fingerprint(groups: GroupedData, *draws: Draw) -> str:
    """Hash the drawn rows after collation, exactly as the model would receive them."""
    found = xxhash.xxh3_64()
    for draw in draws:
        with seeded(0):
            data = groups[draw].data
        for column in data.values() if isinstance(data, Mapping) else [data]:
            found.update(as_bytes(column) if torch.is_tensor(column) else repr(column).encode())
    return found.hexdigest()


def _setup_hash(tuning: Tuning, seed: int) -> str:
    """Hash the model's weights and layers, the optimiser settings, the batch size and the seed."""
    weights = xxhash.xxh3_128()
    for name, weight in tuning.model.named_parameters():
        weights.update(f"{name} {weight.shape} {weight.requires_grad}".encode())
        if "lora_A" not in name:  # lora_A starts at random; lora_B reveals any training
            stride = weight.numel() // _HASHED_VALUES + 1
            weights.update(as_bytes(weight.detach().flatten()[::stride]))
    optimizer = tuning.optimizer()
    groups = [{k: v for k, v in each.items() if k != "params"} for each in optimizer.param_groups]
    settings: list[Any] = [type(optimizer).__name__, repr(groups), tuning.max_grad_norm]
    # Include the layers, with their dropout rates and any adapter's scaling.
    settings += [repr(tuning.model), [repr(vars(m).get("scaling")) for m in tuning.model.modules()]]
    return digest([FORMAT_VERSION, weights.hexdigest(), settings, tuning.step_examples, seed])[:16]

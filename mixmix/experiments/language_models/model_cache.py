"""Train proxies on fixed mixtures, and cache them and their scores across runs."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import xxhash
from safetensors import SafetensorError, safe_open

from mixmix.cache import mark_used, store
from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError
from mixmix.experiments.language_models.model_building import (
    flops_per_token,
    load_module,
    new_module,
    save_model,
)
from mixmix.experiments.language_models.phases import PhaseRunner
from mixmix.files import atomic, read_json, write_json
from mixmix.runs.folder import digest
from mixmix.training.cache_files import load_cached, save_cached
from mixmix.training.causal_lm import CausalLM
from mixmix.training.example_losses import Scored
from mixmix.training.small_models import Job, Shares, train_small_models

FORMAT_VERSION = 1
_SCORES = "loss_and_size"
"""Name of the (2, N) array in a file of cached scores."""


class CachedModels:
    """A set of proxy-sized models, each trained on a fixed mixture and stored in a cache.

    A model's cache key covers its training settings and the content of only the groups that it
    trains on. A run that adds a group therefore reuses the other groups' proxies.

    Args:
        runner: trains and scores the models.
        cache: the cache folder.
        mixtures: each model's training weights, by model name.
        holdout: the share of the training data to hold out as validation data.
    """

    def __init__(
        self, runner: PhaseRunner, cache: Path, mixtures: Mapping[str, Shares], holdout: float = 0
    ) -> None:
        self._runner, self._cache, self._holdout = runner, cache, float(holdout)
        self._training = runner.config.training(proxy=True)
        self.mixtures = {
            name: {group: share for group, share in weights.items() if share}
            for name, weights in mixtures.items()
        }
        self.datamodule = runner.datamodule(holdout=holdout)
        self._keys = {name: self._key(weights) for name, weights in self.mixtures.items()}
        self.folders = {name: self._find(name) for name in self.mixtures}

    def train(self) -> Self:
        """Train the models that are not in the cache, spread over the ranks."""
        runner, seconds = self._runner, dict[str, float]()

        def fit(job: Job, module: CausalLM) -> None:
            phase, placement = self._phase_name(job), job.placement(runner.accelerator)
            _, spent = runner.fit(
                phase, module, job.datamodule(self.datamodule), placement, proxy=True
            )
            seconds.update(dict.fromkeys(job.mixtures, spent / len(job.mixtures)))

        with runner.stop.deferred():
            for job, models in train_small_models(
                self.mixtures,
                self.datamodule,
                model=lambda _: new_module(self._training, runner.data),
                fit=fit,
                trainer=runner.config.trainer_arguments(proxy=True),
                spread=runner.config.proxy.spread,
                seed=runner.config.seed,
                is_trained=lambda name: self.folders[name].exists(),
            ):
                if runner.folder.writes or job.rank is not None:
                    for name, module in models.items():
                        self._save(name, module, seconds[name])
                    runner.checkpoints(self._phase_name(job)).clear()
        Ranks.of().barrier()
        self.folders = {name: self._find(name) for name in self.mixtures}
        return self

    def load(self, name: str) -> CausalLM:
        return load_module(self.folders[name])

    def score(self, groups: GroupedData) -> dict[str, Scored]:
        """Return each model's loss on every example of `groups`.

        With `proxy.spread`, the models are divided among the ranks.
        """
        world, names = Ranks.of(), list(self.mixtures)
        if not self._runner.config.proxy.spread:
            return {name: self._score(name, groups, world) for name in names}
        local_names = names[world.rank :: world.size]
        local = {name: self._score(name, groups, Ranks()) for name in local_names}
        scored = {name: scores for part in world.gather(local) for name, scores in part.items()}
        return {name: scored[name] for name in names}

    def group_losses(self, groups: GroupedData | None = None) -> dict[str, dict[str, float]]:
        """Return each model's mean loss on each group of `groups`, by default validation data."""
        data = self._runner.data
        scored = self.score(groups or data.validation)
        return {name: data.by_domain(examples) for name, examples in scored.items()}

    @property
    def flops(self) -> float:
        """Total FLOPs to train the models, including those that came from the cache."""
        jobs = (Job({name: weights}, None) for name, weights in self.mixtures.items())
        sequences = sum(self._runner.sequences(True, j.datamodule(self.datamodule)) for j in jobs)
        example = new_module(self._training, self._runner.data)
        return flops_per_token(example) * sequences * self._runner.data.context

    @property
    def seconds(self) -> float:
        """Total training time of the models. One cached by release 0.1 counts as 0."""
        return sum(read_json(f / "proxy.json").get("seconds", 0.0) for f in self.folders.values())

    def _key(self, weights: Shares) -> str:
        data, start = self._runner.data, _file_stamps(self._training["model"]["checkpoint"])
        recipe = [FORMAT_VERSION, self._training, start, data.context, self._holdout]
        if len(weights) == 1:
            (group,) = weights
            return digest([recipe, group, data.fingerprints[group]])
        return digest([recipe, [[g, data.fingerprints[g], share] for g, share in weights.items()]])

    def _phase_name(self, job: Job) -> str:
        """Name a training job for its logs and checkpoints.

        A per-group proxy is named by its group's index, since a group's name may not be a valid
        file name.
        """
        names, groups = list(job.mixtures), self.datamodule.names
        is_group_proxy = list(job.mixtures[names[0]]) == names[:1]
        if not is_group_proxy:
            return names[0]
        numbers = "-".join(str(groups.index(name)) for name in names[:3])
        return f"proxy-{numbers}" + (f"-holdout-{self._holdout:g}" if self._holdout else "")

    def _find(self, name: str) -> Path:
        """Return the model's folder in the run, unless only the cache has the model."""
        key = self._keys[name]
        own, cached = self._runner.folder.path / "proxies" / key, self._cache / key
        if own.exists() or not _is_whole(cached):
            return own
        mark_used(cached)
        return cached

    def _save(self, name: str, module: CausalLM, seconds: float) -> None:
        """Save a model in the run folder, and copy it to the cache if there is room."""
        if self.folders[name].exists():  # it was trained again only as part of a larger job
            return
        with atomic(self.folders[name]) as draft:
            save_model(module.model, draft)
            self._runner.data.save_tokenizer(draft)
            record = {"weights": self.mixtures[name], "seconds": seconds}
            write_json(
                draft / "proxy.json", record | {"checksum": _checksum(draft)}, FORMAT_VERSION
            )
        store(self._cache / self._keys[name], partial(shutil.copytree, self.folders[name]))

    def _score(self, name: str, groups: GroupedData, ranks: Ranks) -> Scored:
        """Score one model on `groups`, caching each group's scores in a file of its own."""
        model, parts = None, []
        for group in (groups.select({g: None}) for g in groups.names):
            path = self._cache / self._keys[name] / "scores" / f"{group.fingerprint()}.npz"
            local = load_cached(path, FORMAT_VERSION, [_SCORES]) if ranks.rank == 0 else None
            stored = ranks.broadcast(local)
            if stored is None:
                model = model or self.load(name)
                stored = {_SCORES: np.stack(self._runner.score(model, group, ranks)[:2])}
                if ranks.rank == 0:
                    save_cached(path, FORMAT_VERSION, stored)
            parts.append(stored[_SCORES])
        loss, size = np.concatenate(parts, axis=1)
        return Scored(loss, size, np.repeat(np.arange(len(parts)), groups.sizes))


def _is_whole(folder: Path) -> bool:
    """Return True if a stored proxy is undamaged. Those of earlier releases have no checksum."""
    try:
        record = read_json(folder / "proxy.json")
        if "checksum" in record:
            return record["checksum"] == _checksum(folder)
        return any(safe_open(file, "pt").keys() for file in folder.glob("*.safetensors"))
    except (InputError, OSError, SafetensorError):
        return False


def _checksum(folder: Path) -> str:
    files = [path for path in sorted(folder.glob("*.*")) if path.name != "proxy.json"]
    return digest([[path.name, xxhash.xxh3_64_hexdigest(path.read_bytes())] for path in files])


def _file_stamps(checkpoint: str | None) -> list[tuple[str, int, int]]:
    """Return the name, size and modification time of each file of a local checkpoint.

    They go into the cache key, so overwriting the checkpoint invalidates its proxies.
    """
    path = Path(checkpoint or "")
    files = sorted(path.glob("*")) if checkpoint and path.is_dir() else [path]
    return [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]

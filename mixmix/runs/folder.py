"""Manage a run's folder: its file layout, its lock, and which methods have finished."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mixmix.config.loading import FORMAT_VERSION
from mixmix.errors import InputError
from mixmix.files import read_json, remove_drafts, write_json, write_text
from mixmix.runs.base_config import RunConfig
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.results import ExampleLosses, MethodResult, Result

LOCK_PATIENCE = 6.0
"""Seconds to wait for the folder's lock. A killed run's loader workers hold it for up to five."""


class RunFolder:
    """A run's output folder. All ranks read it; only rank 0, where `writes` is True, writes."""

    def __init__(self, path: Path, writes: bool = False) -> None:
        self.path = path
        self.writes = writes

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator[RunFolder]:
        """Create the folder if needed, and lock it against other jobs while the block runs."""
        folder = cls(path, writes=is_first_process())
        if not folder.writes:
            yield folder
            return
        if path.exists() and not (path / "config.yaml").exists() and _holds_files(path):
            raise InputError(f"{path} is not empty and is not a run folder. Choose another --out.")
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(path / ".lock").acquire(timeout=LOCK_PATIENCE)
        except Timeout:
            raise InputError(
                f"Another process is running in {path}. Stop it, or choose another --out."
            ) from None
        with lock:
            remove_drafts(path)
            yield folder

    @property
    def has_begun(self) -> bool:
        """True once a run here has read its data. Before that, there is no work to protect."""
        return (self.path / "config.yaml").exists() and (self.path / "data.json").exists()

    def has_finished(self, method: str) -> bool:
        return self._method_file(method, ".json").exists()

    def has_work_of(self, method: str) -> bool:
        """Return True if the folder holds a result, search, model or checkpoint of `method`."""
        if self.has_finished(method) or self.search(method).exists():
            return True
        saved = [*self.path.glob("models/*"), *self.path.glob("checkpoints/*")]
        phases = {one.name.removesuffix(".safetensors").removesuffix(".previous") for one in saved}
        if method == "mixmax":
            phases.discard("mixmax-paper")  # another method, named like one of mixmax's phases
        stem = file_stem(method)
        return any(phase == stem or phase.startswith(f"{stem}-") for phase in phases)

    def save_config(self, config: RunConfig) -> None:
        if not self.writes:
            return
        settings = {"format_version": FORMAT_VERSION, **config.model_dump(mode="json")}
        settings["out"] = None  # so that running a copy of this file uses a new folder
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        write_text(self.path / "config.yaml", text)

    def check_inputs(self, data: Mapping[str, str], of_methods: Mapping[str, str]) -> None:
        """Record fingerprints of the run's inputs, and refuse to resume if they have changed.

        Args:
            data: fingerprints of the data that all methods share.
            of_methods: by method name, the fingerprint of an input that only that method reads,
                such as a file of weights.
        """
        path = self.path / "data.json"
        stored = read_json(path) if path.exists() else {"fingerprints": dict(data)}
        method_inputs = stored.setdefault("methods", {})
        if "weights" in stored["fingerprints"]:  # where release 0.1 kept it
            method_inputs["fixed"] = stored["fingerprints"].pop("weights")
        changed = [f"input data ({key})" for key, *_ in differences(stored["fingerprints"], data)]
        changed += [
            f"input of the method {name}"
            for name, fingerprint in of_methods.items()
            if method_inputs.get(name, fingerprint) != fingerprint and self.has_work_of(name)
        ]
        if changed:
            raise InputError(
                f"The {changed[0]} has changed since the run in {self.path} began. "
                "Restore it to continue, or choose another --out."
            )
        if self.writes:
            write_json(path, stored | {"methods": method_inputs | dict(of_methods)})

    def model(self, name: str) -> Path:
        """Return the folder in which the model `name` is saved."""
        return self.path / "models" / file_stem(name)

    def search(self, method: str) -> Path:
        """Return the folder in which a method saves its search for weights."""
        return self.path / "search" / file_stem(method)

    def scores(self, name: str) -> Path:
        """Return the file in which a model's scores on the target are saved."""
        return self.path / "scores" / f"{file_stem(name)}.json"

    def method(
        self, name: str, compute: Callable[[], tuple[MethodResult, ExampleLosses]]
    ) -> MethodResult:
        """Return a method's stored result, or else run and time `compute` and save its result."""
        path = self._method_file(name, ".json")
        if path.exists():
            return MethodResult.load(path)
        started = time.perf_counter()
        with collect_warnings() as warned:
            result, losses = compute()
        result.warnings = list(dict.fromkeys([*result.warnings, *warned]))
        if result.seconds is None:
            result.seconds = time.perf_counter() - started
        if self.writes:
            losses.save(self._method_file(name, ".npz"))
            result.save(path)
        return result

    def test_losses(self, method: str) -> ExampleLosses:
        return ExampleLosses.load(self._method_file(method, ".npz"))

    def target_losses(self, method: str) -> ExampleLosses:
        return ExampleLosses.load(self._method_file(method, "-target.npz"))

    def save_target_losses(self, method: str, losses: ExampleLosses) -> None:
        if self.writes:
            losses.save(self._method_file(method, "-target.npz"))

    def result(self) -> Result:
        if not (self.path / "result.json").exists():
            raise InputError(f"{self.path} has no result.json. Give the folder of a finished run.")
        return Result.load(self.path / "result.json")

    def _method_file(self, method: str, suffix: str) -> Path:
        return self.path / "methods" / f"{file_stem(method)}{suffix}"


def file_stem(name: str) -> str:
    """Convert a method or phase name to a file name, replacing colons, which Windows forbids."""
    return name.replace(":", ".")


def is_first_process() -> bool:
    """Return True on rank 0, by the environment variables of torchrun, SLURM and Lightning."""
    if "RANK" in os.environ:
        return os.environ["RANK"] == "0"
    ranks = ("SLURM_PROCID", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def digest(content: object) -> str:
    """Return the SHA-256 hex digest of `content` as JSON with sorted keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _holds_files(path: Path) -> bool:
    return not path.is_dir() or any(not entry.name.startswith(".") for entry in path.iterdir())


def differences(
    old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    """Yield (dotted key, old value, new value) for each difference between two nested mappings."""
    for key in dict.fromkeys([*old, *new]):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from differences(before, after, f"{prefix}{key}.")
        elif before != after:
            yield prefix + key, before, after

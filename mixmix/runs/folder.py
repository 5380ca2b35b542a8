"""The run folder: where everything goes, who may write, and what is already done."""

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

from mixmix.errors import InputError
from mixmix.files import read_json, remove_drafts, write_json, write_text
from mixmix.runs.config import FORMAT_VERSION, RunConfig, load_config
from mixmix.runs.notices import collect_warnings
from mixmix.runs.results import ExampleLosses, MethodResult, Result

LOCK_PATIENCE = 6.0
"""Seconds. The loader workers of a killed run hold its lock for up to five."""


class RunFolder:
    """Every rank reads the folder; only the first, for which `writes` is true, changes it."""

    def __init__(self, path: Path, writes: bool = False) -> None:
        self.path = path
        self.writes = writes

    @classmethod
    @contextmanager
    def open(cls, config: RunConfig) -> Iterator[RunFolder]:
        """Start or continue the run that `config` describes."""
        path = config.out or Path("runs") / f"{config.track}-{digest(config.identity())[:8]}"
        folder = cls(path, writes=is_first_process())
        if not folder.writes:
            yield folder
            return
        if path.exists() and not (path / "config.yaml").exists() and _holds_files(path):
            raise InputError(f"{path} holds files that are not a run. Choose another --out.")
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock")
        try:
            lock.acquire(timeout=LOCK_PATIENCE)
        except Timeout:
            raise InputError(
                f"Another process is running in {path}. Stop it, or choose another --out."
            ) from None
        try:
            folder._claim(config)
            yield folder
        finally:
            lock.release()

    def _claim(self, config: RunConfig) -> None:
        stored = self.path / "config.yaml"
        # A run that was refused before it read its data has nothing to protect.
        if stored.exists() and (self.path / "data.json").exists():
            for key, old, new in _differences(load_config(stored).identity(), config.identity()):
                raise InputError(
                    f"{self.path} holds a run with {key} = {old!r}, not {new!r}. Repeat its "
                    "settings to continue it, or choose another --out."
                )
        remove_drafts(self.path)
        settings = {"format_version": FORMAT_VERSION, **config.model_dump(mode="json")}
        settings["out"] = None  # so that a copy of the file starts a run of its own
        write_text(stored, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))

    def check_data(self, fingerprints: Mapping[str, str]) -> None:
        """Record what the run is made from, or refuse to continue on anything else.

        A recipe calls this once its input has passed every check, and before it trains.
        """
        path = self.path / "data.json"
        if path.exists():
            for name, _, _ in _differences(read_json(path)["fingerprints"], fingerprints):
                raise InputError(
                    f"The input data ({name}) has changed since the run in {self.path} began. "
                    "Restore it to continue, or choose another --out."
                )
        elif self.writes:
            write_json(path, {"fingerprints": dict(fingerprints)})

    def model(self, name: str) -> Path:
        return self.path / "models" / name

    def method(
        self, name: str, compute: Callable[[], tuple[MethodResult, ExampleLosses]]
    ) -> MethodResult:
        """A method's stored result. If there is none, compute it, time it and store it."""
        path = self.path / "methods" / f"{name}.json"
        if path.exists():
            return MethodResult.load(path)
        started = time.perf_counter()
        with collect_warnings() as warned:
            result, losses = compute()
        result.warnings = list(dict.fromkeys([*result.warnings, *warned]))
        if result.seconds is None:
            result.seconds = time.perf_counter() - started
        if self.writes:
            losses.save(path.with_suffix(".npz"))
            result.save(path)
        return result

    def test_losses(self, method: str) -> ExampleLosses:
        return ExampleLosses.load(self.path / "methods" / f"{method}.npz")

    def result(self) -> Result:
        if not (self.path / "result.json").exists():
            raise InputError(f"{self.path} has no result.json. Name the folder of a finished run.")
        return Result.load(self.path / "result.json")


def is_first_process() -> bool:
    """Whether this is rank 0, by what torchrun, SLURM and Lightning put in the environment."""
    if "RANK" in os.environ:
        return os.environ["RANK"] == "0"
    ranks = ("SLURM_PROCID", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _holds_files(path: Path) -> bool:
    return not path.is_dir() or any(not entry.name.startswith(".") for entry in path.iterdir())


def _differences(
    old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    for key in dict.fromkeys([*old, *new]):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _differences(before, after, f"{prefix}{key}.")
        elif before != after:
            yield prefix + key, before, after

"""Which stored run a command continues, and what it may change about it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mixmix.config.earlier import RELEASES
from mixmix.errors import InputError, warn
from mixmix.experiments.methods import built_in
from mixmix.experiments.run_config import load_as_released, load_config
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder, differences, digest

RUNS = Path("runs")


def config_of_command(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """The command's config, or its earlier meaning if only that continues a stored run."""
    config = load_config(name, overrides)
    if _stored_run(config):
        return config
    for release in RELEASES:
        earlier = load_as_released(name, overrides, release)
        if earlier and earlier != config and (folder := _stored_run(earlier)):
            warn(
                f"The run in {folder} was started with the defaults of mixmix {release}, and keeps "
                "them. Choose another --out to use today's."
            )
            return earlier
    return config


def folder_for(config: RunConfig) -> Path:
    """`out` if it is set, or else a stored run with these settings, or else a new folder."""
    name = f"{config.track}-{digest([config.identity(), config.methods])[:8]}"
    return config.out or _stored_run(config) or RUNS / name


def joined(config: RunConfig, folder: RunFolder) -> RunConfig:
    """`config`, plus the methods that the folder has finished. Other changes are refused."""
    if not folder.has_begun:
        return config
    stored = load_config(folder.path / "config.yaml")
    config = _with_stored_methods(config, stored, folder)
    if conflict := next(_conflicts(config, stored, folder), None):
        key, old, new = conflict
        raise InputError(
            f"{folder.path} holds a run with {key} = {old!r}, not {new!r}. Continue it with "
            f"--config {folder.path / 'config.yaml'} --out {folder.path}, or choose another --out."
        )
    return config


def _stored_run(config: RunConfig) -> Path | None:
    """Folders are compared by their settings, since a name's digest changes with each release."""
    paths = [config.out] if config.out else sorted(RUNS.glob(f"{config.track}-{'[0-9a-f]' * 8}"))
    found: dict[Path, int] = {}
    for folder in filter(lambda folder: folder.has_begun, map(RunFolder, paths)):
        try:
            stored, ours = load_config(folder.path / "config.yaml"), joined(config, folder)
        except InputError:
            continue
        # An unfinished run of fewer methods may be another job's, so it is left alone.
        may_grow = set(ours.methods) == set(config.methods)
        may_grow = may_grow and all(map(folder.has_finished, stored.methods))
        if config.out or set(stored.methods) == set(config.methods) or may_grow:
            found[folder.path] = len(stored.methods)
    return max(found, key=found.__getitem__, default=None)


def _with_stored_methods(config: RunConfig, stored: RunConfig, folder: RunFolder) -> RunConfig:
    """Methods that the command leaves out keep their results and their settings."""
    if config.track != stored.track:
        return config
    kept = [name for name in stored.methods if name in config.methods or folder.has_finished(name)]
    is_same = set(kept) <= set(config.methods)
    update: dict[str, Any] = {
        "methods": config.methods if is_same else _union(kept, config.methods)
    }
    for name, method in built_in(config.track).items():
        for key, field in method.settings.model_fields.items():
            is_unset = name not in config.methods and getattr(config, key) == field.default
            if is_unset and folder.has_work_of(name):
                update[key] = getattr(stored, key)
    return config.model_copy(update=update)


def _conflicts(
    config: RunConfig, stored: RunConfig, folder: RunFolder
) -> Iterator[tuple[str, Any, Any]]:
    """A method's own settings may change until it has something stored."""
    idle = [m for name, m in built_in(config.track).items() if not folder.has_work_of(name)]
    free = {key for method in idle for key in method.settings.model_fields}
    changes = differences(stored.identity(), config.identity())
    return (change for change in changes if change[0].split(".")[0] not in free)


def _union(first: list[str], second: list[str]) -> list[str]:
    return list(dict.fromkeys([*first, *second]))

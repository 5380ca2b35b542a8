"""Find the stored run that a command resumes, and check that their settings agree."""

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
_FOR_EVERY_METHOD = {"mixmax.max_drift", "mixmax.train_on_target"}
"""Settings of mixmax that also change how the other methods train."""


def config_of_command(name: str | Path, overrides: Sequence[str] = ()) -> RunConfig:
    """Load the config for a `mixmix train` command.

    If the command matches a stored run only under an earlier release's defaults, use those defaults
    and warn, so that the run can resume.
    """
    config = load_config(name, overrides)
    if _stored_run(config):
        return config
    for release in RELEASES:
        earlier = load_as_released(name, overrides, release)
        if earlier and earlier != config and (folder := _stored_run(earlier)):
            warn(
                f"The run in {folder} was started with the defaults of mixmix {release}, and keeps "
                "them. To use the current defaults, choose another --out."
            )
            return earlier
    return config


def folder_for(config: RunConfig) -> Path:
    """Return `config.out`, else the folder of a stored run with these settings, else a new one."""
    name = f"{config.track}-{digest([config.identity(), config.methods])[:8]}"
    return config.out or _stored_run(config) or RUNS / name


def merge_with_stored(config: RunConfig, folder: RunFolder) -> RunConfig:
    """Merge `config` with the config of the run already in `folder`, if there is one.

    The result also lists the methods that the folder has finished. Raises InputError if the two
    configs differ in a setting that affects stored work.
    """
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
    """Return the folder of the stored run that `config` can resume, or None.

    Folders are matched by their saved settings, because the digest in a folder's name changes with
    each release. Of several matches, the one with the most methods wins.
    """
    paths = [config.out] if config.out else sorted(RUNS.glob(f"{config.track}-{'[0-9a-f]' * 8}"))
    method_counts: dict[Path, int] = {}
    for folder in map(RunFolder, paths):
        if not folder.has_begun:
            continue
        try:
            stored = load_config(folder.path / "config.yaml")
            merged = merge_with_stored(config, folder)
        except InputError:
            continue
        # Add methods only to a finished run: an unfinished one may belong to another job.
        covers_stored = set(merged.methods) == set(config.methods)
        can_extend = covers_stored and all(map(folder.has_finished, stored.methods))
        if config.out or set(stored.methods) == set(config.methods) or can_extend:
            method_counts[folder.path] = len(stored.methods)
    return max(method_counts, key=method_counts.__getitem__, default=None)


def _with_stored_methods(config: RunConfig, stored: RunConfig, folder: RunFolder) -> RunConfig:
    """Add to `config` the finished methods that it leaves out, with their stored settings."""
    if config.track != stored.track:
        return config
    kept = [name for name in stored.methods if name in config.methods or folder.has_finished(name)]
    lists_all = set(kept) <= set(config.methods)
    methods = config.methods if lists_all else list(dict.fromkeys([*kept, *config.methods]))
    update: dict[str, Any] = {"methods": methods}
    for name, method in built_in(config.track).items():
        for key, field in method.settings.model_fields.items():
            is_unset = name not in config.methods and getattr(config, key) == field.default
            if is_unset and folder.has_work_of(name):
                update[key] = getattr(stored, key)
    return config.model_copy(update=update)


def _conflicts(
    config: RunConfig, stored: RunConfig, folder: RunFolder
) -> Iterator[tuple[str, Any, Any]]:
    """Yield (key, stored value, new value) for each changed setting that prevents resuming.

    A method's settings are free to change until the folder holds some work of that method.
    """
    unstarted = [m for name, m in built_in(config.track).items() if not folder.has_work_of(name)]
    changeable = {key for method in unstarted for key in method.settings.model_fields}
    in_use = _FOR_EVERY_METHOD if any(map(folder.has_finished, stored.methods)) else ()
    for key, old, new in differences(stored.identity(), config.identity()):
        if key in in_use or key.split(".")[0] not in changeable:
            yield key, old, new

"""Check a run's methods and input data before anything trains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mixmix.experiments.methods import find_method
from mixmix.experiments.methods.method import Method
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder


def check_methods(
    experiment: Any, config: RunConfig, folder: RunFolder, fingerprints: Mapping[str, str]
) -> list[Method]:
    """Run each configured method's `check`, and return the methods.

    Also records the input `fingerprints` in the run folder, or raises InputError if they differ
    from those recorded earlier. A track calls this after checking its own input, and before it
    trains.
    """
    methods = [find_method(config.track, name) for name in config.methods]
    by_method = {method.name: method.check(experiment, config) for method in methods}
    folder.check_inputs(fingerprints, {name: value for name, value in by_method.items() if value})
    return methods

"""The checks that every track makes before its methods train."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mixmix.experiments.methods import find_method
from mixmix.experiments.methods.method import Method
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder


def checked_methods(
    experiment: Any, config: RunConfig, folder: RunFolder, fingerprints: Mapping[str, str]
) -> list[Method]:
    """The run's methods, once each has accepted its settings and the folder has accepted the data.

    A recipe calls this when its own input has passed every check, and before it trains.
    """
    methods = [find_method(config.track, name) for name in config.methods]
    own = {method.name: method.check(experiment, config) for method in methods}
    folder.check_inputs(fingerprints, {name: value for name, value in own.items() if value})
    return methods

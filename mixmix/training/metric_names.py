"""Name per-group metrics for logging. This module does not import torch."""

from __future__ import annotations

from collections.abc import Mapping


def flat_metrics(tables: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Flatten each metric's values by group into one dict, keyed by `metric/group`.

    >>> flat_metrics({"weight": {"code": 0.25, "web": 0.75}})
    {'weight/code': 0.25, 'weight/web': 0.75}
    """
    return {
        f"{metric}/{group}": value
        for metric, by_group in tables.items()
        for group, value in by_group.items()
    }

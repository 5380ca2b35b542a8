"""The mixtures that a search begins with. After a domain is added, those of the earlier search."""

from __future__ import annotations

from typing import Any

import numpy as np

from mixmix.data.ranks import Ranks
from mixmix.engine.experiment import Experiment
from mixmix.errors import InputError
from mixmix.files import read_json, write_json
from mixmix.runs.folder import digest
from mixmix.runs.results import ByGroup

NEAR_PURE = 0.94
"""A model that never sees the other domains has losses on them that tell little about mixtures."""
MIN_OVERLAP = 2 / 3
"""An earlier search is taken up if it had at least this share of the domains, and no others."""


class Design:
    """The cache keeps each search's mixtures, by the proxies' settings and the domains' content."""

    def __init__(self, experiment: Experiment) -> None:
        self._domains, self._writes = experiment.data.fingerprints, experiment.folder.writes
        recipe = digest([experiment.config.training(proxy=True), experiment.data.context])
        self._path = experiment.cache / "searches" / recipe / f"{digest(self._domains)}.json"
        self._first = Ranks.of().broadcast(self._plan())

    def first_mixtures(self) -> np.ndarray:
        return np.array([[run.get(name, 0.0) for name in self._domains] for run in self._first])

    def remember(self, trained: list[ByGroup]) -> None:
        if self._writes:
            record = {"domains": self._domains, "first": self._first, "trained": trained}
            write_json(self._path, record)

    def _plan(self) -> list[ByGroup]:
        earlier = max(self._earlier(), key=lambda record: len(record["domains"]), default=None)
        if earlier and earlier["domains"] == self._domains:
            return earlier["first"]
        names, rest = list(self._domains), (1 - NEAR_PURE) / (len(self._domains) - 1)
        new = [name for name in names if not earlier or name not in earlier["domains"]]
        return [
            *(earlier["trained"] if earlier else []),
            *(dict.fromkeys(names, rest) | {name: NEAR_PURE} for name in new),
            dict.fromkeys(names, 1 / len(names)),
        ]

    def _earlier(self) -> list[dict[str, Any]]:
        records = []
        for path in sorted(self._path.parent.glob("*.json")):
            try:
                records.append(read_json(path))
            except InputError:  # a damaged record only costs its runs
                continue
        least, ours = MIN_OVERLAP * len(self._domains), self._domains.items()
        return [r for r in records if r["domains"].items() <= ours and len(r["domains"]) >= least]

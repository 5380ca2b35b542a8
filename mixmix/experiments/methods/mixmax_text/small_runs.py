"""A table of small runs, which stand for a longer one: their mixtures and held-out losses."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.outcome import Search
from mixmix.files import spreadsheet_safe, write_text
from mixmix.mixture import Mixture, Vector
from mixmix.runs.folder import digest
from mixmix.runs.results import ByGroup

TARGET = "the target set"
SCORED = 512
"""The most sequences of a domain that a run is scored on."""


class SmallRuns:
    """Runs of the proxy's size, trained as they are added unless they are in the cache.

    Args:
        method: the name that their phases and their table go by.
        budget: the tokens of the run that they stand for. They repeat a domain as often as it will.
        reads_training: score them on training rows that none of them reaches, if there are enough.
    """

    def __init__(
        self, experiment: Experiment, method: str, budget: float, reads_training: bool
    ) -> None:
        data, config = experiment.data, experiment.config
        self.experiment, self.budget, self._method = _repeating(experiment, budget), budget, method
        self.domains, self.tokens, self.seed = data.names, data.tokens, config.seed
        self.metrics = (*data.names, TARGET) if data.target else data.names
        self.allowed = config.proxy.runs or len(data.names) + 1
        """How many runs a method may train."""
        self.weights = np.empty((0, len(self.domains)))
        self.losses = np.empty((0, len(self.metrics)))
        self._flops = self._seconds = 0.0
        unreached = _unreached(self.experiment) if reads_training else None
        self._held_out = unreached or data.validation.thinned(SCORED)

    @property
    def mixtures(self) -> list[ByGroup]:
        return [dict(zip(self.domains, row, strict=True)) for row in self.weights.tolist()]

    def add(self, mixtures: Iterable[Vector]) -> None:
        rows = np.round(list(mixtures), 4)  # so that no last bit changes a model's key
        shares = [dict(zip(self.domains, row, strict=True)) for row in rows.tolist()]
        names = [f"{self._method}-run-{digest(weights)[:6]}" for weights in shares]
        models = self.experiment.small_models(dict(zip(names, shares, strict=True)))
        losses, target = models.group_losses(self._held_out), self.experiment.data.target
        for name, scored in (models.score(target) if target else {}).items():
            losses[name][TARGET] = float(scored.group_losses()[0])
        self.weights = np.vstack([self.weights, rows])
        self.losses = np.vstack([self.losses, [list(losses[name].values()) for name in names]])
        self._flops += models.flops
        self._seconds += models.seconds

    def found(self, mixture: Mixture, **details: Any) -> Search:
        """The search's answer, as rank 0 has it. The table is saved for `mixmix fit`."""
        folder = self.experiment.folder
        if folder.writes:
            for file, names, values in (
                ("mixtures.csv", self.domains, self.weights),
                ("losses.csv", self.metrics, self.losses),
            ):
                write_text(folder.search(self._method) / file, _as_csv(names, values))
        weights = Ranks.of().broadcast(mixture.as_dict())
        return Search(
            weights=weights, other_flops=self._flops, other_seconds=self._seconds, details=details
        )


def _repeating(experiment: Experiment, budget: float) -> Experiment:
    """The experiment with a part of each domain that `budget` could repeat.

    The part is as much smaller as a proxy's run is shorter, so equal weights make equal passes.
    """
    data = experiment.data
    ratio = experiment.sequences(proxy=True) / experiment.sequences()
    ratio *= experiment.final_tokens / budget
    rows, fingerprints = dict.fromkeys(data.names), dict(data.fingerprints)
    for name, size in zip(data.names, data.train.sizes, strict=True):
        if ratio < 1 and data.tokens[name] < budget:
            kept = max(round(size * ratio), 1)
            rows[name] = np.linspace(0, size - 1, kept).round().astype(np.int64)
            fingerprints[name] = digest([fingerprints[name], kept])
    part = replace(data, train=data.train.select(rows), fingerprints=fingerprints)
    return replace(experiment, data=part)


def _unreached(experiment: Experiment) -> GroupedData | None:
    """The training rows that each domain's first pass ends with, unless a small run may get there.

    They come from many more documents than validation data does. Where a domain has few, the luck
    of that split moves its loss by as much as the weights do.
    """
    train, stream = experiment.data.train, experiment.datamodule().stream
    if min(train.sizes) < experiment.sequences(proxy=True) + SCORED:
        return None
    last = (stream.rows(group, size - SCORED, SCORED) for group, size in enumerate(train.sizes))
    return train.select(dict(zip(train.names, last, strict=True)))


def _as_csv(names: Iterable[str], values: np.ndarray) -> str:
    text = io.StringIO()
    rows = ([number, *row] for number, row in enumerate(values.tolist(), 1))
    csv.writer(text, lineterminator="\n").writerows([["run", *map(spreadsheet_safe, names)], *rows])
    return text.getvalue()

"""Train proxies on given mixtures, and collect their held-out losses for a regression."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mixmix.data.groups import GroupedData, evenly_spaced
from mixmix.data.ranks import Ranks
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.outcome import Search
from mixmix.experiments.methods.mixmax_text.references import given_reference
from mixmix.experiments.methods.mixmax_text.settings import (
    MixMaxConfig,
    budget_of,
    uses_training_losses,
)
from mixmix.files import spreadsheet_safe, write_text
from mixmix.mixture import Mixture, Vector
from mixmix.mixture.mixture import in_order
from mixmix.runs.folder import digest
from mixmix.runs.results import ByGroup

TARGET = "the target set"
"""Name of the target's column in the table of losses."""
MAX_SCORED_SEQUENCES = 512
"""Maximum sequences per domain that a proxy run is scored on."""
HEDGE = 0.04
"""Expected shift between the domains' losses when the model grows, as a share of the loss."""


class SmallRuns:
    """A growing table of proxy runs: each one's mixture and held-out losses.

    mixmax, regmix and olmix all configure it from the `mixmax` settings. `method` names the runs'
    phases and the saved table. With `training` evidence, the runs are scored on training rows that
    no proxy reaches, if there are enough, in place of validation data.
    """

    def __init__(self, experiment: Experiment, method: str, settings: MixMaxConfig) -> None:
        data, config = experiment.data, experiment.config
        self._real_run, self._method, self._settings = experiment, method, settings
        self.budget = budget_of(experiment, settings)
        """Tokens of the real run. The proxies repeat each domain as often as that run would."""
        self.experiment = _subsample_for_budget(experiment, self.budget)
        self.domains, self.tokens, self.seed = data.names, data.tokens, config.seed
        self.metrics = (*data.names, TARGET) if data.target else data.names
        self.allowed = config.proxy.runs or len(data.names) + 1
        """Number of proxy runs that the method may train."""
        self.weights = np.empty((0, len(self.domains)))
        self.losses = np.empty((0, len(self.metrics)))
        self._flops = self._seconds = 0.0
        unseen = _unseen_training_rows(self.experiment) if uses_training_losses(settings) else None
        self._held_out = unseen or data.validation.thinned(MAX_SCORED_SEQUENCES)

    @property
    def mixtures(self) -> list[ByGroup]:
        return [dict(zip(self.domains, row, strict=True)) for row in self.weights.tolist()]

    def add(self, mixtures: Iterable[Vector]) -> None:
        """Train a proxy on each mixture, unless it is cached, and add its losses to the table."""
        rows = np.round(list(mixtures), 4)  # so that float noise cannot change a cache key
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

    def reference_losses(self) -> Vector:
        """Return the (metrics,) reference losses to subtract from each run's losses.

        They are zero unless the objective is `excess`. That uses `mixmax.reference`, or by default
        each domain's lowest loss in any run.
        """
        if self._settings.objective != "excess":
            return np.zeros(len(self.metrics))
        if self._settings.reference is None:
            return self.losses.min(axis=0)
        given = given_reference(self._real_run, self._settings)
        return in_order(given, self.domains, "mixmax.reference")

    def hedge(self) -> float:
        """Return the temperature, in nats, that softens the maximum over the domains' losses.

        It allows for the losses shifting between the proxies and the real run. It is 0 if the
        proxies are trained just like that run, or if the objective is not `worst`.
        """
        training, tokens = self._real_run.config.training, self._real_run.final_tokens
        is_alike = training(proxy=True) == training() and self.budget == tokens
        if self._settings.objective != "worst" or is_alike:
            return 0.0
        return HEDGE * float(np.median(self.losses, axis=1).min())

    def finish(self, mixture: Mixture, **details: Any) -> Search:
        """Save the table for `mixmix fit`, and return rank 0's `mixture` as the search's result."""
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


def _subsample_for_budget(experiment: Experiment, budget: float) -> Experiment:
    """Return the experiment with scarce domains subsampled, to mimic the real run's repetition.

    A domain smaller than `budget` shrinks by the ratio of a proxy's length to `budget`. The same
    weight then gives the same number of passes in both runs.
    """
    data = experiment.data
    ratio = experiment.sequences(proxy=True) / experiment.sequences()
    ratio *= experiment.final_tokens / budget
    rows, fingerprints = dict.fromkeys(data.names), dict(data.fingerprints)
    for name, size in zip(data.names, data.train.sizes, strict=True):
        if ratio < 1 and data.tokens[name] < budget:
            kept = max(round(size * ratio), 1)
            rows[name] = evenly_spaced(size, kept)
            fingerprints[name] = digest([fingerprints[name], kept])
    part = replace(data, train=data.train.select(rows), fingerprints=fingerprints)
    return replace(experiment, data=part)


def _unseen_training_rows(experiment: Experiment) -> GroupedData | None:
    """Return training rows that no proxy will see, or None if a domain has too few.

    These are the last rows of each domain's first pass. They come from many more documents than
    validation data does. With few documents, the luck of the validation split moves a domain's loss
    as much as the weights do.
    """
    train, stream = experiment.data.train, experiment.datamodule().stream
    if min(train.sizes) < experiment.sequences(proxy=True) + MAX_SCORED_SEQUENCES:
        return None
    last = (
        stream.rows(group, size - MAX_SCORED_SEQUENCES, MAX_SCORED_SEQUENCES)
        for group, size in enumerate(train.sizes)
    )
    return train.select(dict(zip(train.names, last, strict=True)))


def _as_csv(names: Iterable[str], values: np.ndarray) -> str:
    text = io.StringIO()
    rows = ([number, *row] for number, row in enumerate(values.tolist(), 1))
    csv.writer(text, lineterminator="\n").writerows([["run", *map(spreadsheet_safe, names)], *rows])
    return text.getvalue()

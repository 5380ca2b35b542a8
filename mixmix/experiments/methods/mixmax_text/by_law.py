"""Find weights by fitting a mixing law to small proxy runs.

The first runs are a near-pure mixture for each domain and a balanced one, which `Design` chooses so
as to reuse cached runs. The fitted law picks any further mixtures, and then the final weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.outcome import Search
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of
from mixmix.experiments.methods.mixmax_text.small_runs import SmallRuns
from mixmix.files import read_json, write_json
from mixmix.law.advice import answer
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal, make_goal
from mixmix.law.law import MixingLaw, fitted
from mixmix.law.planning import next_mixtures
from mixmix.mixture import Bounds, Mixture, Vector
from mixmix.mixture.saturation import (
    NEGLIGIBLE,
    SAFE_PASSES,
    HeldBack,
    Saturation,
    is_noise,
    lead_over_others,
)
from mixmix.runs.folder import digest
from mixmix.runs.results import ByGroup

NEAR_PURE = 0.94
"""Weight of the main domain in a near-pure run. It is below 1 because a model's loss on a domain
that it never saw says little about mixtures."""
MIN_OVERLAP = 2 / 3
"""Minimum share of this run's domains that a cached search must cover for its runs to be reused. It
must have no other domains."""


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    return experiment.search_once("mixmax", partial(_search, experiment, settings))


def _search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    if len(experiment.data.names) == 1:
        return Search(weights=dict.fromkeys(experiment.data.names, 1.0))
    runs = SmallRuns(experiment, "mixmax", settings)
    design = Design(runs.experiment)
    runs.add(design.first_mixtures())
    reference, bounds = runs.reference_losses(), bounds_of(experiment, settings)
    objective = "worst" if settings.objective in ("worst", "excess") else "mean"
    saturation = _saturation(runs, reference) if settings.hold_back else None
    solver = _Solver(runs, objective, bounds, saturation)
    while (left := runs.allowed - len(runs.weights)) > 0:
        count = min(left, len(runs.domains))
        runs.add(Ranks.of().broadcast(solver.next_mixtures(_fit(runs, reference), count)))
    design.remember(runs.mixtures)
    mixture, held = solver.solve(_fit(runs, reference))
    for sentence in held.warning_messages():
        warn(sentence)
    return runs.finish(mixture, useful_passes=held.useful_passes or None)


def _fit(runs: SmallRuns, reference: Vector) -> Fitted:
    """Fit a mixing law that predicts the runs' losses, less `reference`, from their weights."""
    law = MixingLaw(tokens=runs.tokens, run_tokens=runs.budget, seed=runs.seed)
    law.fit(
        dict(zip(runs.domains, runs.weights.T, strict=True)),
        dict(zip(runs.metrics, (runs.losses - reference).T, strict=True)),
    )
    return fitted(law)


def _saturation(runs: SmallRuns, reference: Vector) -> Saturation:
    """Find the domains that more weight would not help (memorised, or noise), and cap them.

    Each domain is judged by how much lower its loss is in the run that trains almost only on it
    than in the balanced run.
    """
    count = len(runs.domains)
    even = np.full(count, 1 / count)
    balanced_run = np.abs(runs.weights - even).sum(axis=1).argmin()
    purest_runs = runs.weights.argmax(axis=0)
    balanced = runs.losses[balanced_run, :count]
    gain = balanced - runs.losses[purest_runs, np.arange(count)]
    lead = lead_over_others(balanced - reference[:count])
    one_pass = np.array(list(runs.tokens.values())) / runs.budget
    is_memorised = (gain < NEGLIGIBLE * np.maximum(lead, 0)) & (SAFE_PASSES * one_pass < 1)
    useful_passes = np.where(is_memorised, np.maximum(SAFE_PASSES, even / one_pass), np.inf)
    noise = is_noise(balanced, lead, gain) & ~is_memorised
    return Saturation.of(useful_passes, noise, one_pass, first_weights=even)


class Design:
    """Chooses the first mixtures of a search, reusing those of an earlier search where it can.

    Each search's mixtures are recorded in the cache, keyed by the proxies' training settings and
    the domains' content. After a domain is added, only two runs are new: one almost only on that
    domain, and a balanced one.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._domains, self._writes = experiment.data.fingerprints, experiment.folder.writes
        recipe = digest([experiment.config.training(proxy=True), experiment.data.context])
        self._path = experiment.cache / "searches" / recipe / f"{digest(self._domains)}.json"
        self._first = Ranks.of().broadcast(self._plan())

    def first_mixtures(self) -> np.ndarray:
        """Return the (runs, K) mixtures to train before the law is first fitted."""
        return np.array([[run.get(name, 0.0) for name in self._domains] for run in self._first])

    def remember(self, trained: list[ByGroup]) -> None:
        """Record this search's mixtures in the cache, for later searches to reuse."""
        if self._writes:
            record = {"domains": self._domains, "first": self._first, "trained": trained}
            write_json(self._path, record)

    def _plan(self) -> list[ByGroup]:
        earlier = max(self._earlier(), key=lambda record: len(record["domains"]), default=None)
        if earlier and earlier["domains"] == self._domains:
            return earlier["first"]
        names = list(self._domains)
        rest = (1 - NEAR_PURE) / (len(names) - 1)
        new = [name for name in names if not earlier or name not in earlier["domains"]]
        return [
            *(earlier["trained"] if earlier else []),
            *(dict.fromkeys(names, rest) | {name: NEAR_PURE} for name in new),
            dict.fromkeys(names, 1 / len(names)),
        ]

    def _earlier(self) -> list[dict[str, Any]]:
        """Return the cached searches whose domains are a large enough subset of this run's."""
        records = []
        for path in sorted(self._path.parent.glob("*.json")):
            try:
                records.append(read_json(path))
            except InputError:  # a damaged record only means that its runs are not reused
                continue
        subsets = [r for r in records if r["domains"].items() <= self._domains.items()]
        return [r for r in subsets if len(r["domains"]) >= MIN_OVERLAP * len(self._domains)]


class _Solver:
    """Optimises the weights on a fitted law, within the user's bounds and the saturation caps."""

    def __init__(
        self, runs: SmallRuns, objective: str, bounds: Bounds, saturation: Saturation | None
    ) -> None:
        self._runs, self._objective, self._bounds = runs, objective, bounds
        self._hedge = runs.hedge()
        self._metrics = runs.metrics[len(runs.domains) :] or runs.domains  # a target, if any
        self._is_scarce = self._is_noise = np.zeros(len(runs.domains), bool)
        if saturation:
            self._bounds, self._is_noise = bounds.with_caps(saturation.caps), saturation.is_noise
            self._is_scarce = np.isfinite(saturation.useful_passes)

    def next_mixtures(self, law: Fitted, count: int) -> np.ndarray:
        """Choose the next `count` mixtures to train proxies on."""
        goal = self._goal(law, self._metrics, self._bounds.floors)
        return next_mixtures(law, goal, count, self._runs.seed)

    def solve(self, law: Fitted) -> tuple[Mixture, HeldBack]:
        """Return the best mixture under the law, and the domains that were held back.

        A memorised or noisy domain that reaches its cap is fixed there. The remaining weight is
        then optimised again, for the worst of the other domains or for the mean.
        """
        names, floors, caps = self._runs.domains, self._bounds.floors, self._bounds.caps
        weights = self._goal(law, self._metrics, floors).best(law)
        is_held = (self._is_scarce | self._is_noise) & (weights > 0.98 * caps)
        held = [name for name, is_one in zip(names, is_held, strict=True) if is_one]
        others = [m for m in self._metrics if m not in held or self._objective == "mean"]
        floors = np.where(is_held, np.minimum(weights, caps), floors)
        mixture, _ = answer(law, self._goal(law, others or self._metrics, floors))
        scarce = [name for name in held if self._is_scarce[names.index(name)]]
        shares, runs = mixture.as_dict(), self._runs
        passes = {name: shares[name] * runs.budget / runs.tokens[name] for name in scarce}
        return mixture, HeldBack(passes, {}, [name for name in held if name not in scarce])

    def _goal(self, law: Fitted, metrics: Sequence[str], floors: Vector) -> Goal:
        caps = self._bounds.caps
        goal = make_goal(law, self._objective, metrics=metrics, floors=floors, caps=caps)
        # Between near-pure runs, a penalty on uncertainty would only favour the balanced mixture.
        return goal.model_copy(update={"hedge": self._hedge, "caution": 0.0})

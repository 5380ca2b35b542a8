"""Training an expert for each source, and scoring the targets with each."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from rich import progress
from rich.console import Console

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.data.shuffle import Indices, Shuffle
from mixmix.data.stream import Draw, MixtureStream
from mixmix.errors import InputError
from mixmix.mixture import Vector
from mixmix.search.expert_cache import Expert, ExpertStore, Trunk, fingerprint
from mixmix.search.short_fine_tunes import Tuning
from mixmix.training.devices import seeded

SHARE_OF_RUN = 1 / 48
"""What an expert trains on, within the next two limits, however many sources there are."""
LEAST_EXAMPLES, MOST_EXAMPLES = 48, 2048
TRUNK_LENGTH = 3
"""In experts. It teaches what all sources share, such as a chat format, so none wins by it."""
LEAST_PASSES = 2.0
"""So many are always allowed. An expert makes no more."""
GAP_EXAMPLES = 32
PROBE_EXAMPLES = 32
"""Of the sources themselves, to see what each expert does to the others."""
SCORED_EXAMPLES = 200
"""Of each target, or twice an expert's examples if that is more."""
START, TRUNK = "start", "trunk"

Scores = dict[str, tuple[np.ndarray, np.ndarray]]
"""For each target, the loss of each label and the example that it is from."""


@dataclass
class Evidence:
    """What the experts have shown, and what that took."""

    expert_examples: int
    experts: dict[str, Expert] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    """By source."""
    side_effects: dict[str, float] = field(default_factory=dict)
    """By source, the change that its expert makes in the loss on the other sources."""
    start: Scores = field(default_factory=dict)
    trunk: Scores = field(default_factory=dict)
    trained: int = 0
    scored: int = 0
    """Examples, over all ranks. What was found in the cache counts in neither."""
    reused: int = 0
    """Experts that were not trained again."""


def gather_evidence(
    tuning: Tuning,
    data: Mixer,
    targets: GroupedData,
    baseline: Vector,
    cache: Path,
    target_examples: int | None = None,
    shows_progress: bool = True,
) -> Evidence:
    """Every rank calls this, and trains its share of the experts. All get the same answer.

    Args:
        baseline: (K,) the shares of examples that the trunk is trained on. A source with none gets
            no expert.
    """
    ranks, sources = Ranks.of(), {}
    for group in np.flatnonzero(baseline).tolist():
        first_rows = _draw(group, data.stream.rows(group, 0, LEAST_EXAMPLES))
        sources[group] = fingerprint(data.train, first_rows)
    wanted = Trunk(
        shares={key: baseline[group] for group, key in sources.items()},
        run_examples=round(data.budget.examples),
    )
    place, trunk = ranks.broadcast(ExpertStore.find(cache, tuning, data.seed, wanted))
    folder = cache / place
    folder.mkdir(parents=True, exist_ok=True)
    with tuning.restored_after(folder):
        job = _Job(tuning, data, targets, ExpertStore(folder), trunk, target_examples)
        job.find_trunk(
            np.array([trunk.shares.get(sources.get(g, ""), 0) for g in range(len(baseline))])
        )
        own = list(sources)[ranks.rank :: ranks.size]
        for group in _with_progress(own, shows_progress and ranks.rank == 0):
            job.find_expert(group)
    first, *others = ranks.gather(job.found)
    for other in others:
        first.experts |= other.experts
        first.scores |= other.scores
        first.side_effects |= other.side_effects
        first.trained, first.scored = first.trained + other.trained, first.scored + other.scored
        first.reused += other.reused
    return first


class _Job:
    """One rank's part of a search. It does only what the store lacks."""

    def __init__(
        self,
        tuning: Tuning,
        data: Mixer,
        targets: GroupedData,
        store: ExpertStore,
        trunk: Trunk,
        target_examples: int | None,
    ) -> None:
        self._tuning, self._data, self._targets = tuning, data, targets
        self._store, self._trunk = store, trunk
        length = int(np.clip(trunk.run_examples * SHARE_OF_RUN, LEAST_EXAMPLES, MOST_EXAMPLES))
        self.found = Evidence(length)
        most = target_examples or max(SCORED_EXAMPLES, 2 * length)
        self._draws = {
            name: _draw(group, scored_rows(size, most))
            for group, (name, size) in enumerate(zip(targets.names, targets.sizes, strict=True))
        }
        self._keys = {name: fingerprint(targets, draw) for name, draw in self._draws.items()}

    def find_trunk(self, shares: Vector) -> None:
        """Rank 0 trains it. The others get it from there, so they need no shared disk."""
        tuning, file = self._tuning, self._store.weights(TRUNK)
        if Ranks.of().rank == 0:
            self.found.start = self._scores(START)
            if file.exists():
                tuning.load(file)
            else:
                self._train(self._trunk_rows(shares), by_example=True)
                tuning.save(file)
            self._trunk.save(self._store.folder / "trunk.json")
            self.found.trunk = self._scores(TRUNK)
        tuning.take_from_first_rank()
        if not file.exists():
            tuning.save(file)
        self._probe = self._probe_rows(np.flatnonzero(shares))
        self._probe_key = fingerprint(self._data.train, self._probe)
        self._probe_at_trunk = self._probed(TRUNK)[0]

    def find_expert(self, group: int) -> None:
        tuning, store, name = self._tuning, self._store, self._data.names[group]
        seen, unseen = self._expert_rows(group)
        key = fingerprint(self._data.train, seen)
        expert = store.expert(key)
        is_scored = all(store.scores(key, of) for of in (*self._keys.values(), self._probe_key))
        if expert and (is_scored or store.weights(key).exists()):
            self.found.reused += 1
            if not is_scored:
                tuning.load(store.weights(key))
        else:
            tuning.load(store.weights(TRUNK))
            expert = self._train_expert(seen, unseen)
            store.save_expert(key, expert, tuning)
        self.found.experts[name], self.found.scores[name] = expert, self._scores(key)
        losses, rows = self._probed(key)
        changes = (losses - self._probe_at_trunk)[self._probe.groups[rows] != group]
        self.found.side_effects[name] = float(changes.mean()) if len(changes) else 0.0

    def _trunk_rows(self, shares: Vector) -> Draw:
        """Those that follow the experts' rows."""
        data, length = self._data, self.found.expert_examples
        turns = MixtureStream(dict.fromkeys(data.names), shares / shares.sum(), 1, data.seed)
        draws = [next(turns) for _ in range(TRUNK_LENGTH * length)]
        groups = np.concatenate([draw.groups for draw in draws])
        rows = [data.stream.rows(d.groups[0], length + GAP_EXAMPLES + d.rows[0], 1) for d in draws]
        return Draw(groups, np.concatenate(rows))

    def _probe_rows(self, groups: Indices) -> Draw:
        """A few of each source that the trunk knows, which follow the trunk's own."""
        each = max(PROBE_EXAMPLES // len(groups), 1)
        first = (TRUNK_LENGTH + 1) * self.found.expert_examples + GAP_EXAMPLES
        rows = [self._data.stream.rows(group, first, each) for group in groups[:PROBE_EXAMPLES]]
        return Draw(np.repeat(groups[:PROBE_EXAMPLES], each), np.concatenate(rows))

    def _expert_rows(self, group: int) -> tuple[Draw, Draw | None]:
        """The rows to train on and, if the run could repeat the source, some others."""
        size, length = self._data.train.sizes[group], self.found.expert_examples
        if size * LEAST_PASSES >= self._trunk.run_examples or size < 4:
            return _draw(group, self._data.stream.rows(group, 0, length)), None
        spare = min(GAP_EXAMPLES, max(size - length, size // 4))
        rows = self._data.stream.rows(group, 0, min(length + spare, size))
        seen = np.resize(rows[:-spare], min(length, int(LEAST_PASSES * (len(rows) - spare))))
        return _draw(group, seen), _draw(group, rows[-spare:])

    def _train_expert(self, seen: Draw, unseen: Draw | None) -> Expert:
        if unseen is None:
            return Expert(labels=self._train(seen))
        distinct = np.unique(seen.rows)
        sample = _draw(seen.groups[0], distinct[:GAP_EXAMPLES])
        before = [self._example_losses(rows) for rows in (sample, unseen)]
        labels = self._train(seen)
        after = [self._example_losses(rows) for rows in (sample, unseen)]
        own, other = (earlier - later for earlier, later in zip(before, after, strict=True))
        # A standard error is taken off, so that no source is held back by bad luck.
        gap = own.mean() - other.mean() - math.sqrt(own.var() / len(own) + other.var() / len(other))
        passes = len(seen.rows) / len(distinct)
        return Expert(labels=labels, gap=gap / max(after[1].mean(), 1e-9) / passes)

    def _train(self, draw: Draw, by_example: bool = False) -> float:
        self.found.trained += len(draw.rows)
        with seeded(self._data.seed):  # so that an expert is the same on whichever rank
            return self._tuning.train(self._data.train, draw, by_example)

    def _example_losses(self, draw: Draw) -> Vector:
        self.found.scored += len(draw.rows)
        losses, rows = self._tuning.score(self._data.train, draw, self._tuning.device_examples)
        return np.bincount(rows, losses, len(draw.rows)).astype(float)

    def _scores(self, model: str) -> Scores:
        size, found = self._tuning.scoring_examples, {}
        for name, draw in self._draws.items():
            scores = self._stored_or_scored(model, self._keys[name], self._targets, draw, size)
            found[name] = _checked(name, *scores)
        return found

    def _probed(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        train, size = self._data.train, self._tuning.device_examples
        return self._stored_or_scored(model, self._probe_key, train, self._probe, size)

    def _stored_or_scored(
        self, model: str, key: str, groups: GroupedData, draw: Draw, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The store's scores, or else those of the model as it now is."""
        scores = self._store.scores(model, key)
        if scores is None:
            self.found.scored += len(draw.rows)
            scores = self._tuning.score(groups, draw, size)
            self._store.save_scores(model, key, *scores)
        return scores


def scored_rows(size: int, most: int) -> Indices:
    """Those of a target's examples that a search scores."""
    return np.sort(Shuffle(size, 0).rows(0, min(size, most)))


def _checked(target: str, losses: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(losses):
        raise InputError(
            f"No token of the target {target!r} counts in the loss: every label is masked. Check "
            "its labels, and that truncation has not cut off its answers."
        )
    if not np.isfinite(losses).all():
        raise InputError(
            f"The loss on the target {target!r} is not finite after a few steps of training. "
            "Lower the learning rate, or train in float32 or bfloat16."
        )
    return losses, np.unique(rows, return_inverse=True)[1]


def _draw(group: int, rows: np.ndarray) -> Draw:
    return Draw(np.full(len(rows), group), rows)


def _with_progress(groups: list[int], shows: bool) -> Iterable[int]:
    console = Console(stderr=True)
    return progress.track(groups, "An expert for each source", console=console, disable=not shows)

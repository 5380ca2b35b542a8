"""Fine-tune one expert per source from a shared warm start, and score each on the targets."""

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
from mixmix.data.stream import Draw
from mixmix.errors import InputError
from mixmix.mixture import Vector
from mixmix.search.expert_cache import Expert, ExpertStore, Trunk, fingerprint
from mixmix.search.short_fine_tunes import Tuning, draw_by_shares
from mixmix.training.devices import seeded

SHARE_OF_RUN = 1 / 48
"""Fraction of the run's examples that each expert trains on, whatever the number of sources."""
MIN_EXAMPLES, MAX_EXAMPLES = 48, 2048
"""Limits on the number of examples that one expert trains on."""
WARM_START_LENGTH = 3
"""Length of the warm start, as a multiple of one expert's training examples.

The warm start teaches what all sources share, such as a chat format, so that no single source gets
the credit for it.
"""
LEAST_PASSES = 2.0
"""Passes over a source that the search always allows. Also the most that an expert makes."""
GAP_EXAMPLES = 32
"""Maximum seen and unseen examples scored to measure how much an expert overfits its source."""
PROBE_EXAMPLES = 32
"""Number of source examples scored to measure how each expert affects the other sources."""
SCORED_EXAMPLES = 200
"""Examples scored per target by default. Raised to twice an expert's examples if that is more."""
START, WARM_START = "start", "trunk"
"""Cache names of the starting model and of the warm start."""

Scores = dict[str, tuple[np.ndarray, np.ndarray]]
"""Per-label losses and each label's example index, by target name."""


@dataclass
class Evidence:
    """Scores and statistics of all the experts, and the work spent on them."""

    expert_examples: int
    experts: dict[str, Expert] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    """Target scores of each source's expert, by source name."""
    side_effects: dict[str, float] = field(default_factory=dict)
    """Mean change in loss on the other sources caused by each source's expert, by source name."""
    start: Scores = field(default_factory=dict)
    """Target scores of the model before any fine-tuning."""
    warm_start: Scores = field(default_factory=dict)
    trained: int = 0
    """Examples trained on, summed over ranks. Cached work is not counted."""
    scored: int = 0
    """Examples scored, summed over ranks. Cached work is not counted."""
    reused: int = 0
    """Number of experts taken from the cache."""


def gather_evidence(
    tuning: Tuning,
    data: Mixer,
    targets: GroupedData,
    baseline: Vector,
    cache: Path,
    target_examples: int | None = None,
    shows_progress: bool = True,
) -> Evidence:
    """Train and score one expert per source, dividing the sources among the ranks.

    Every rank must call this, and all get the same result.

    Args:
        baseline: (K,) each source's share of the warm start's examples. A source with a share of 0
            gets no expert.
    """
    ranks, sources = Ranks.of(), {}
    for group in np.flatnonzero(baseline).tolist():
        first_rows = _draw(group, data.stream.rows(group, 0, MIN_EXAMPLES))
        sources[group] = fingerprint(data.train, first_rows)
    wanted = Trunk(
        shares={key: baseline[group] for group, key in sources.items()},
        run_examples=round(data.budget.examples),
    )
    subfolder, warm_start = ranks.broadcast(ExpertStore.find(cache, tuning, data.seed, wanted))
    folder = cache / subfolder
    folder.mkdir(parents=True, exist_ok=True)
    with tuning.restored_after(folder):
        job = _Job(tuning, data, targets, ExpertStore(folder), warm_start, target_examples)
        shares = [
            warm_start.shares.get(sources.get(group, ""), 0) for group in range(len(baseline))
        ]
        job.prepare_warm_start(np.array(shares))
        local_groups = list(sources)[ranks.rank :: ranks.size]
        for group in _with_progress(local_groups, shows_progress and ranks.rank == 0):
            job.prepare_expert(group)
    merged, *others = ranks.gather(job.found)
    for other in others:
        merged.experts |= other.experts
        merged.scores |= other.scores
        merged.side_effects |= other.side_effects
        merged.trained += other.trained
        merged.scored += other.scored
        merged.reused += other.reused
    return merged


class _Job:
    """One rank's part of a search. It skips any training or scoring that is already cached."""

    def __init__(
        self,
        tuning: Tuning,
        data: Mixer,
        targets: GroupedData,
        store: ExpertStore,
        warm_start: Trunk,
        target_examples: int | None,
    ) -> None:
        self._tuning, self._data, self._targets = tuning, data, targets
        self._store, self._warm_start = store, warm_start
        length = int(np.clip(warm_start.run_examples * SHARE_OF_RUN, MIN_EXAMPLES, MAX_EXAMPLES))
        self.found = Evidence(length)
        most = target_examples or max(SCORED_EXAMPLES, 2 * length)
        self._draws = {
            name: _draw(group, scored_rows(size, most))
            for group, (name, size) in enumerate(zip(targets.names, targets.sizes, strict=True))
        }
        self._keys = {name: fingerprint(targets, draw) for name, draw in self._draws.items()}

    def prepare_warm_start(self, shares: Vector) -> None:
        """Load or train the warm start on rank 0, and broadcast it, so no shared disk is needed."""
        tuning, file = self._tuning, self._store.weights(WARM_START)
        if Ranks.of().rank == 0:
            self.found.start = self._scores(START)
            if file.exists():
                tuning.load(file)
            else:
                length = self.found.expert_examples
                experts_use = length + GAP_EXAMPLES
                rows = draw_by_shares(self._data, shares, WARM_START_LENGTH * length, experts_use)
                self._train(rows, by_example=True)
                tuning.save(file)
            self._warm_start.save(self._store.folder / "trunk.json")
            self.found.warm_start = self._scores(WARM_START)
        tuning.take_from_first_rank()
        if not file.exists():
            tuning.save(file)
        self._probe = self._probe_rows(np.flatnonzero(shares))
        self._probe_key = fingerprint(self._data.train, *tuning.parts(self._probe, PROBE_EXAMPLES))
        self._probe_at_warm_start = self._probe_scores(WARM_START)[0]

    def prepare_expert(self, group: int) -> None:
        """Load or train one source's expert, and record its scores and side effects.

        A side effect is the change that the expert makes in the loss on the other sources.
        """
        tuning, store, name = self._tuning, self._store, self._data.names[group]
        seen, unseen = self._expert_rows(group)
        key = fingerprint(self._data.train, seen)
        expert = store.expert(key)
        scored_sets = (*self._keys.values(), self._probe_key)
        is_scored = all(store.scores(key, set_key) for set_key in scored_sets)
        if expert and (is_scored or store.weights(key).exists()):
            self.found.reused += 1
            if not is_scored:
                tuning.load(store.weights(key))
        else:
            tuning.load(store.weights(WARM_START))
            expert = self._train_expert(seen, unseen)
            store.save_expert(key, expert, tuning)
        self.found.experts[name], self.found.scores[name] = expert, self._scores(key)
        losses, rows = self._probe_scores(key)
        changes = (losses - self._probe_at_warm_start)[self._probe.groups[rows] != group]
        self.found.side_effects[name] = float(changes.mean()) if len(changes) else 0.0

    def _probe_rows(self, groups: Indices) -> Draw:
        """Draw a few rows of each source that the warm start skips, to measure side effects."""
        per_source = max(PROBE_EXAMPLES // len(groups), 1)
        first = (WARM_START_LENGTH + 1) * self.found.expert_examples + GAP_EXAMPLES
        rows = [
            self._data.stream.rows(group, first, per_source) for group in groups[:PROBE_EXAMPLES]
        ]
        return Draw(np.repeat(groups[:PROBE_EXAMPLES], per_source), np.concatenate(rows))

    def _expert_rows(self, group: int) -> tuple[Draw, Draw | None]:
        """Return an expert's training rows, and held-out rows for measuring overfitting.

        The held-out rows are None if the source is too large for the run to repeat it much, or too
        small to split.
        """
        size, length = self._data.train.sizes[group], self.found.expert_examples
        if size * LEAST_PASSES >= self._warm_start.run_examples or size < 4:
            return _draw(group, self._data.stream.rows(group, 0, length)), None
        held_out = min(GAP_EXAMPLES, max(size - length, size // 4))
        rows = self._data.stream.rows(group, 0, min(length + held_out, size))
        max_seen = int(LEAST_PASSES * (len(rows) - held_out))
        seen = np.resize(rows[:-held_out], min(length, max_seen))
        return _draw(group, seen), _draw(group, rows[-held_out:])

    def _train_expert(self, seen: Draw, unseen: Draw | None) -> Expert:
        if unseen is None:
            return Expert(labels=self._train(seen))
        distinct = np.unique(seen.rows)
        sample = _draw(seen.groups[0], distinct[:GAP_EXAMPLES])
        before = [self._example_losses(rows) for rows in (sample, unseen)]
        labels = self._train(seen)
        after = [self._example_losses(rows) for rows in (sample, unseen)]
        seen_gain, unseen_gain = before[0] - after[0], before[1] - after[1]
        variance = seen_gain.var() / len(seen_gain) + unseen_gain.var() / len(unseen_gain)
        # Subtract one standard error, so that noise alone does not limit a source's passes.
        gap = seen_gain.mean() - unseen_gain.mean() - math.sqrt(variance)
        passes = len(seen.rows) / len(distinct)
        return Expert(labels=labels, gap=gap / max(after[1].mean(), 1e-9) / passes)

    def _train(self, draw: Draw, by_example: bool = False) -> float:
        self.found.trained += len(draw.rows)
        with seeded(self._data.seed):  # so that any rank would train the same expert
            return self._tuning.train(self._data.train, draw, by_example)

    def _example_losses(self, draw: Draw) -> Vector:
        self.found.scored += len(draw.rows)
        losses, rows = self._tuning.score(self._data.train, draw, self._tuning.device_examples)
        return np.bincount(rows, losses, len(draw.rows)).astype(float)

    def _scores(self, model: str) -> Scores:
        size, found = self._tuning.scoring_examples, {}
        for name, draw in self._draws.items():
            scores = self._cached_scores(model, self._keys[name], self._targets, draw, size)
            found[name] = check_scores(name, *scores)
        return found

    def _probe_scores(self, model: str) -> tuple[np.ndarray, np.ndarray]:
        train, size = self._data.train, self._tuning.device_examples
        return self._cached_scores(model, self._probe_key, train, self._probe, size)

    def _cached_scores(
        self, model: str, key: str, groups: GroupedData, draw: Draw, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cached scores of `model`, or else score the loaded weights and cache that."""
        scores = self._store.scores(model, key)
        if scores is None:
            self.found.scored += len(draw.rows)
            scores = self._tuning.score(groups, draw, size)
            self._store.save_scores(model, key, *scores)
        return scores


def scored_rows(size: int, most: int) -> Indices:
    """Return the sorted indices of the target examples to score: a fixed sample of up to `most`."""
    return np.sort(Shuffle(size, 0).rows(0, min(size, most)))


def check_scores(
    target: str, losses: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reject empty or non-finite target losses, and renumber the examples consecutively."""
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
    return progress.track(
        groups, "Training one expert per source", console=console, disable=not shows
    )

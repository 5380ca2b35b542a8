"""Fine-tune one expert per source from a shared warm start, and score each on the targets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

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
from mixmix.search.expert_cache import ExpertStore, fingerprint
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

Scored = tuple[np.ndarray, np.ndarray]
"""Per-label losses, and each label's example index."""
Scores = dict[str, Scored]
"""Those of each target, by its name."""


class Expert(NamedTuple):
    """Statistics of a source, measured while fine-tuning its expert."""

    labels: float
    """Mean number of labels per example that count in the loss."""
    gap: float = 0.0
    """Overfitting per pass: (held-out − training loss) / held-out loss. 0 if not measured."""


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
    folder: Path,
    target_examples: int | None,
    shows_progress: bool,
) -> Evidence:
    """Train and score one expert per source, dividing the sources among the ranks.

    Every rank must call this, and all get the same result.

    Args:
        baseline: (K,) each source's share of the warm start's examples. A source with a share of 0
            gets no expert.
        folder: where experts are cached.
    """
    ranks = Ranks.of()
    with tuning.restored_after():
        job = _Job(tuning, data, targets, ExpertStore(folder, tuning, data.seed), target_examples)
        job.prepare_warm_start(baseline)
        local_groups = np.flatnonzero(baseline).tolist()[ranks.rank :: ranks.size]
        with tuning.snapshot() as to_warm_start:
            for group in _with_progress(local_groups, shows_progress and ranks.rank == 0):
                job.prepare_expert(group, to_warm_start)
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
        target_examples: int | None,
    ) -> None:
        self._tuning, self._data, self._targets, self._store = tuning, data, targets, store
        share = round(data.budget.examples) * SHARE_OF_RUN
        length = int(np.clip(share, MIN_EXAMPLES, MAX_EXAMPLES))
        self.found = Evidence(length)
        self._draws = scored_draws(targets, target_examples or max(SCORED_EXAMPLES, 2 * length))
        self._keys = {name: self._hash(targets, draw) for name, draw in self._draws.items()}

    def prepare_warm_start(self, shares: Vector) -> None:
        """Load or train the warm start on rank 0, and broadcast it, so no shared disk is needed."""
        length, store = self.found.expert_examples, self._store
        rows = draw_by_shares(self._data, shares, WARM_START_LENGTH * length, length + GAP_EXAMPLES)
        self._warm_start = f"warm start {self._hash(self._data.train, rows)}"
        if Ranks.of().rank == 0:
            self.found.start = self._scores("start")
            if not store.load_weights(self._warm_start):
                self._train(rows, by_example=True)
                store.save_weights(self._warm_start)
            self.found.warm_start = self._scores(self._warm_start)
        self._tuning.take_from_first_rank()
        self._probe = self._probe_rows(np.flatnonzero(shares))
        self._probe_key = self._hash(self._data.train, self._probe)
        self._probe_at_warm_start = self._probe_scores(self._warm_start)[0]

    def prepare_expert(self, group: int, to_warm_start: Callable[[], None]) -> None:
        """Record one source's expert's scores and side effects, training it if they are not cached.

        A side effect is the change that the expert makes in the loss on the other sources.
        """
        store, name, trained = self._store, self._data.names[group], self.found.trained
        seen, unseen = self._expert_rows(group)
        hashes = [self._hash(self._data.train, rows) for rows in (seen, unseen) if rows]
        key = f"expert {hashes} from {self._warm_start}"

        @cache
        def train() -> Expert:
            to_warm_start()
            expert = self._train_expert(seen, unseen)
            store.save_weights(key)
            return expert

        @cache
        def load() -> None:
            if self.found.trained == trained and not store.load_weights(key):
                train()

        self.found.experts[name] = Expert(*store.array(key, train))
        self.found.scores[name] = self._scores(key, load)
        losses, rows = self._probe_scores(key, load)
        changes = (losses - self._probe_at_warm_start)[self._probe.groups[rows] != group]
        self.found.side_effects[name] = float(changes.mean()) if len(changes) else 0.0
        self.found.reused += self.found.trained == trained

    def _hash(self, groups: GroupedData, draw: Draw) -> str:
        return fingerprint(groups, self._tuning.parts(draw, self._tuning.device_examples))

    def _probe_rows(self, groups: Indices) -> Draw:
        """Draw a few rows of each source that the warm start skips, to measure side effects."""
        per_source = max(PROBE_EXAMPLES // len(groups), 1)
        first = (WARM_START_LENGTH + 1) * self.found.expert_examples + GAP_EXAMPLES
        probed = groups[:PROBE_EXAMPLES]
        rows = [self._data.stream.rows(group, first, per_source) for group in probed]
        return Draw(np.repeat(probed, per_source), np.concatenate(rows))

    def _expert_rows(self, group: int) -> tuple[Draw, Draw | None]:
        """Return an expert's training rows, and held-out rows for measuring overfitting.

        The held-out rows are None if the source is too large for the run to repeat it much, or too
        small to split.
        """
        size, length = self._data.train.sizes[group], self.found.expert_examples
        if size * LEAST_PASSES >= round(self._data.budget.examples) or size < 4:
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

    def _scores(self, model: str, load: Callable[[], None] = lambda: None) -> Scores:
        size, found = self._tuning.scoring_examples, {}
        for name, draw in self._draws.items():
            scores = self._cached_scores([model, self._keys[name]], self._targets, draw, size, load)
            found[name] = check_scores(name, *scores)
        return found

    def _probe_scores(self, model: str, load: Callable[[], None] = lambda: None) -> Scored:
        train, size = self._data.train, self._tuning.device_examples
        return self._cached_scores([model, self._probe_key], train, self._probe, size, load)

    def _cached_scores(
        self, key: list[str], groups: GroupedData, draw: Draw, size: int, load: Callable[[], None]
    ) -> Scored:
        """Return cached scores, or else call `load`, score the model and cache that."""

        def score() -> Scored:
            load()
            self.found.scored += len(draw.rows)
            return self._tuning.score(groups, draw, size)

        losses, rows = self._store.array(key, score)
        return losses, rows.astype(int)


def scored_rows(size: int, most: int) -> Indices:
    """Return the sorted indices of the target examples to score: a fixed sample of up to `most`."""
    return np.sort(Shuffle(size, 0).rows(0, min(size, most)))


def scored_draws(targets: GroupedData, most: int) -> dict[str, Draw]:
    sizes = enumerate(zip(targets.names, targets.sizes, strict=True))
    return {name: _draw(group, scored_rows(size, most)) for group, (name, size) in sizes}


def check_scores(target: str, losses: np.ndarray, rows: np.ndarray) -> Scored:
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

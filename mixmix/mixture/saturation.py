"""Noticing that more weight has stopped helping a group, because it is memorised or is noise.

The staged rule would give such a group ever more, since its loss stays the highest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture.mixture import Mixture, Vector

BEST_GAP = 0.3
"""Held-out loss is near its lowest when a run ends with the training loss this share below it."""
SAFE_PASSES = 4.0
"""So many passes are nearly as good as fresh data (Muennighoff et al. 2023)."""
FAR_ABOVE = 0.1
"""Only a group whose loss is this share above the others' can be taken for noise."""
SLOW = 0.3
"""Noise improves by less than this share of what the other groups do."""
NEGLIGIBLE = 0.05
"""A fall in loss that is less than this share of the group's lead is no progress."""
FAVOURED = 1.2
"""A group has had extra weight once it has had this many times an even share."""
SPREAD = 0.5
"""The standard deviation of one example's loss, as a share of the mean, is taken to be this."""
MARGIN = 0.02
"""A group is cut only as far as leaves its loss this share below the others'. That costs them
little, since a group with little weight gains much from a little more."""
MIN_STAGES = 4

Mask = NDArray[np.bool_]


@runtime_checkable
class Repetition(Protocol):
    """What a learner that draws examples from a stream knows beyond their held-out losses."""

    @property
    def sizes(self) -> Vector:
        """(K,) each group's training examples."""

    @property
    def held_out_sizes(self) -> Vector:
        """(K,) each group's held-out examples."""

    @property
    def passes(self) -> Vector:
        """(K,) how many times each group has been gone through."""

    @property
    def progress(self) -> float:
        """The share of the fit that is done."""

    def training_losses(self, groups: Mask) -> Vector:
        """The losses on training examples of some of the groups, in order."""


@dataclass(frozen=True)
class Saturation:
    """(K,) arrays that say how much of each group is worth training on."""

    caps: Vector
    """The most weight for the next stage."""
    is_scarce: Mask
    """Whether a cap is for repetition, and not for noise."""
    useful_passes: Vector
    """Over the whole fit. Infinite where no memorisation has been seen."""
    pace: Vector
    """The fixed weight that would make those passes."""
    first_gaps: dict[str, float]

    def notes(self, names: Sequence[str], is_held: Mask) -> dict[str, Any]:
        """What a stage's Mixture keeps of this, given the groups that their caps hold back."""
        scarce = np.flatnonzero(is_held & self.is_scarce).tolist()
        noise = np.flatnonzero(is_held & ~self.is_scarce).tolist()
        return {
            "scarce": {
                names[g]: [float(self.useful_passes[g]), float(self.pace[g])] for g in scarce
            },
            "noise": [names[g] for g in noise],
            "first_gaps": self.first_gaps,
        }


def find_saturation(
    history: Sequence[Mixture], losses: Vector, reference: Vector, learner: Repetition
) -> Saturation:
    """The caps that follow from the stages so far and the latest held-out `losses`."""
    sizes, passes, progress = learner.sizes, learner.passes, learner.progress
    gaps, first_gaps = _memorisation(history, losses, learner)
    # The gap grows about in proportion to the passes.
    with np.errstate(divide="ignore", invalid="ignore"):
        useful = np.where(gaps > 0, np.maximum(passes * BEST_GAP / gaps, SAFE_PASSES), np.inf)
    examples = passes @ sizes / progress
    natural, even = sizes / sizes.sum(), 1 / len(sizes)
    pace = np.maximum(useful * sizes / examples, natural)
    # What is left is spread over the rest of the fit, gently: a model forgets what is cut off.
    left = (useful - passes) * sizes / (examples * max(1 - progress, 1e-9))
    caps = np.maximum(np.clip(left, pace / 2, 2 * pace), natural)
    if pace.sum() < 1 + 1e-9 or (useful * sizes).sum() < examples:
        caps = pace = history[0].weights  # all are memorised, so none can use another's share

    is_noise = _is_noise(history, losses, reference) & (caps > even)
    caps = np.minimum(np.where(is_noise, even, caps), 1)
    return Saturation(caps, ~is_noise, useful, np.minimum(pace, 1), first_gaps)


def benefit_of_the_doubt(history: Sequence[Mixture], losses: Vector, learner: Repetition) -> Vector:
    """(K,) what to add to the loss of a group that has less than it began with.

    A small held-out set may be easy by chance, and must not starve its group. Nor does a large one
    speak exactly for new documents.
    """
    errors = SPREAD / np.sqrt(learner.held_out_sizes)
    is_cut = history[-1].weights < history[0].weights
    return np.where(is_cut, np.abs(losses) * np.maximum(errors - errors.min(), MARGIN), 0)


def _memorisation(
    history: Sequence[Mixture], losses: Vector, learner: Repetition
) -> tuple[Vector, dict[str, float]]:
    """How far each group's training loss is below its held-out loss, as a share of that.

    A small held-out set may simply be harder, so the gap seen in the first pass is taken off.
    """
    names, passes = history[-1].names, learner.passes
    first_gaps = dict((history[-1].notes or {}).get("first_gaps", {}))
    gaps = np.zeros(len(names))
    will_repeat = (passes / learner.progress > SAFE_PASSES / 2) | (passes > 1)
    if will_repeat.any():
        held_out = losses[will_repeat]
        gaps[will_repeat] = (held_out - learner.training_losses(will_repeat)) / np.abs(
            held_out
        ).clip(1e-12)
    for group in np.flatnonzero(will_repeat & (passes <= 1)):
        first_gaps[names[group]] = float(gaps[group])
    gaps -= [first_gaps.get(name, 0.0) for name in names]
    return np.where(passes > 1, gaps, 0), first_gaps


def _is_noise(history: Sequence[Mixture], losses: Vector, reference: Vector) -> Mask:
    """Always far above the others, and barely improving although it has had more than its share."""
    seen = np.array([m.group_losses for m in history if m.group_losses is not None] + [losses])
    count = len(losses)
    if len(seen) < MIN_STAGES or count == 1:
        return np.zeros(count, bool)
    # The first stages are left out, since a model takes a while to learn even that text is noise.
    first = max(len(seen) // 3, 2)
    excess = seen[first - 1 :] - reference
    lead = (excess - _median_of_others(excess)).min(axis=0)
    lately = _improvement(seen, first)
    of_others = _median_of_others(lately)
    # Beside a group that improves by leaps, an ordinary one is slow too, but it closes its lead.
    is_left_behind = (lately < SLOW * np.minimum(of_others, lead / 2)) & (
        of_others > NEGLIGIBLE * lead
    )
    never_moved = _improvement(seen, first=1) < NEGLIGIBLE * lead
    # The others stop improving too once they are starved, so this test does not look at them.
    has_levelled_off = _fall_per_doubling(seen, first=len(seen) // 2 + 1) < NEGLIGIBLE * lead
    is_favoured = np.array([m.weights for m in history[-len(seen) :]]) > FAVOURED / count
    is_stuck = is_left_behind | never_moved | has_levelled_off
    is_stuck &= _relapse(seen, is_favoured) < 2 * NEGLIGIBLE * lead
    return (lead > FAR_ABOVE * np.abs(losses)) & is_favoured.any(axis=0) & is_stuck


def _median_of_others(values: NDArray) -> NDArray:
    """For each group, along the last axis."""
    others = (np.delete(values, group, axis=-1) for group in range(values.shape[-1]))
    return np.stack([np.median(rest, axis=-1) for rest in others], axis=-1)


def _relapse(seen: NDArray, is_favoured: Mask) -> Vector:
    """(K,) how much higher the loss has been since a group lost its extra weight.

    A rise shows that the weight did help, and undoes a wrong verdict.
    """
    is_after = np.logical_or.accumulate(is_favoured) & ~is_favoured
    after, during = ((seen * when).sum(0) / when.sum(0).clip(1) for when in (is_after, is_favoured))
    return np.where(is_after.any(axis=0), after - during, 0)


def _improvement(seen: NDArray, first: int) -> Vector:
    """(K,) the fall in loss since stage `first`."""
    return _fall_per_doubling(seen, first) * np.log2(len(seen) / first)


def _fall_per_doubling(seen: NDArray, first: int) -> Vector:
    """(K,) by a straight line in the log of the stage, from stage `first` on."""
    return -np.polyfit(np.log2(np.arange(first, len(seen) + 1)), seen[first - 1 :], 1)[0]


@dataclass(frozen=True)
class Verdict:
    """The groups that were held back for much of the later half of a fit."""

    useful_passes: dict[str, float]
    """Those of each scarce group."""
    pace: dict[str, float]
    """The fixed weight that makes them in a fit of the same length."""
    noise: list[str]

    @classmethod
    def of(cls, history: Sequence[Mixture]) -> Verdict:
        notes = [m.notes for m in history[len(history) // 2 :] if m.notes and "scarce" in m.notes]
        verdict = cls({}, {}, [])
        for name in history[0].names if notes else ():
            scarce = [stage["scarce"][name] for stage in notes if name in stage["scarce"]]
            noise = sum(name in stage["noise"] for stage in notes)
            if len(scarce) + noise < len(notes) / 3:
                continue
            if noise > len(scarce):
                verdict.noise.append(name)
            else:
                verdict.useful_passes[name], verdict.pace[name] = np.median(scarce, 0).tolist()
        return verdict

    def applied_to(self, mixture: Mixture) -> Vector:
        """The weights with each scarce group at its even pace, not at what the stages left it."""
        paces = np.array([self.pace.get(name, 0.0) for name in mixture.names])
        others = np.where(paces > 0, 0, mixture.weights)
        if not others.any() or paces.sum() >= 1:
            return mixture.weights
        return paces + others / others.sum() * (1 - paces.sum())

    def sentences(self) -> list[str]:
        scarce = (
            f"Group {name!r} is short of data: beyond about {passes:.0f} passes the model only "
            "memorises it, so its weight was held down. The fix is more data, not more weight."
            for name, passes in self.useful_passes.items()
        )
        noise = (
            f"Group {name!r} looks like noise: its loss is far above the others' and more weight "
            "stopped lowering it, so it was held to an even share. It may only be harder, but "
            "check its data."
            for name in self.noise
        )
        return [*scarce, *noise]

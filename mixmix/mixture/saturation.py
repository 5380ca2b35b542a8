"""Holding a group back once more of it has stopped helping.

Its loss stays the highest, so a search would give it ever more. The rule has two cases. A group
that is being memorised gets the share that spreads its useful passes over the run. A group whose
loss is far above the others', and does not fall when its training doubles, is noise and gets an
even share. A search supplies the evidence, from its stages or from its small runs.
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
NEGLIGIBLE = 0.05
"""A fall in loss that is less than this share of the group's lead is no gain."""
FAVOURED = 1.2
"""A group has extra weight when it has this many times an even share."""
SPREAD = 0.5
"""The standard deviation of one example's loss, as a share of the mean, is taken to be this."""
MARGIN = 0.02
"""A group is cut only as far as leaves its loss this share below the others'. That costs them
little, since a group with little weight gains much from a little more."""

Mask = NDArray[np.bool_]


@runtime_checkable
class SamplingLearner(Protocol):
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
    """The most weight from now on."""
    is_noise: Mask
    """Whether a cap is for noise, and not for repetition."""
    useful_passes: Vector
    """Over the whole run. Infinite where no memorisation has been seen."""
    pace: Vector
    """The fixed weight that would make those passes."""

    @classmethod
    def of(
        cls,
        useful_passes: Vector,
        is_noise: Mask,
        one_pass: Vector,
        first_weights: Vector,
        passes: Vector | float = 0.0,
        progress: float = 0.0,
    ) -> Saturation:
        """The caps for a run, or for the rest of one that has made `passes` by `progress`.

        Args:
            one_pass: the weight at which the whole run goes through each group once.
            first_weights: what to keep to if every group is being memorised.
        """
        natural, even = one_pass / one_pass.sum(), 1 / len(one_pass)
        pace = np.maximum(useful_passes * one_pass, natural)
        # What is left is spread over the rest of the run, gently: a model forgets what is cut off.
        left = (useful_passes - passes) * one_pass / max(1 - progress, 1e-9)
        caps = np.maximum(np.clip(left, pace / 2, 2 * pace), natural)
        if pace.sum() < 1 + 1e-9 or useful_passes @ one_pass < 1:
            caps = pace = first_weights  # none can use another's share
        is_noise = is_noise & (caps > even)
        caps = np.where(is_noise, even, caps)
        return cls(np.minimum(caps, 1), is_noise, useful_passes, np.minimum(pace, 1))

    def notes(self, names: Sequence[str], is_held: Mask) -> dict[str, Any]:
        """What a stage's Mixture keeps of this, given the groups that their caps hold back."""
        scarce = np.flatnonzero(is_held & ~self.is_noise).tolist()
        noise = np.flatnonzero(is_held & self.is_noise).tolist()
        return {
            "scarce": {
                names[g]: [float(self.useful_passes[g]), float(self.pace[g])] for g in scarce
            },
            "noise": [names[g] for g in noise],
        }


def is_noise(losses: Vector, lead: Vector, gain: Vector) -> Mask:
    """Whether a loss is far above the others', by `lead`, and twice the training gains nothing."""
    return (lead > FAR_ABOVE * np.abs(losses)) & (gain < NEGLIGIBLE * lead)


def lead_over_others(losses: NDArray) -> NDArray:
    """How far each group is above the median of the others, along the last axis."""
    others = (np.delete(losses, group, axis=-1) for group in range(losses.shape[-1]))
    return losses - np.stack([np.median(rest, axis=-1) for rest in others], axis=-1)


def useful_passes_for(gaps: Vector, passes: Vector | float, least: float = SAFE_PASSES) -> Vector:
    """(K,) from the share by which `passes` have put the training loss below the held-out loss.

    That gap grows about in proportion to the passes.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps > 0, np.maximum(passes * BEST_GAP / gaps, least), np.inf)


def saturation_in_stages(
    history: Sequence[Mixture], losses: Vector, reference: Vector, learner: SamplingLearner
) -> tuple[Saturation, dict[str, float]]:
    """The caps that follow from the stages so far, and the gaps to remember for the next stage."""
    passes, progress = learner.passes, learner.progress
    gaps, first_gaps = _memorisation(history, losses, learner)
    saturation = Saturation.of(
        useful_passes_for(gaps, passes),
        _noise_in_stages(history, losses, reference),
        one_pass=learner.sizes / (passes @ learner.sizes / progress),
        first_weights=history[0].weights,
        passes=passes,
        progress=progress,
    )
    return saturation, first_gaps


def safety_margin(history: Sequence[Mixture], losses: Vector, learner: SamplingLearner) -> Vector:
    """(K,) what to add to the loss of a group that has less than it began with.

    A small held-out set may be easy by chance, and must not starve its group. Nor does a large one
    speak exactly for new documents.
    """
    errors = SPREAD / np.sqrt(learner.held_out_sizes)
    is_cut = history[-1].weights < history[0].weights
    return np.where(is_cut, np.abs(losses) * np.maximum(errors - errors.min(), MARGIN), 0)


def repeating(passes: Vector, progress: float) -> Mask:
    """The groups that have begun a second pass, or are on their way to a third."""
    return (passes / progress > SAFE_PASSES / 2) | (passes > 1)


def _memorisation(
    history: Sequence[Mixture], losses: Vector, learner: SamplingLearner
) -> tuple[Vector, dict[str, float]]:
    """How far each group's training loss is below its held-out loss, as a share of that.

    A small held-out set may simply be harder, so the gap seen in the first pass is taken off.
    """
    names, passes = history[-1].names, learner.passes
    first_gaps = dict((history[-1].notes or {}).get("first_gaps", {}))
    gaps = np.zeros(len(names))
    will_repeat = repeating(passes, learner.progress)
    if will_repeat.any():
        held_out = losses[will_repeat]
        gaps[will_repeat] = (held_out - learner.training_losses(will_repeat)) / np.abs(
            held_out
        ).clip(1e-12)
    for group in np.flatnonzero(will_repeat & (passes <= 1)):
        first_gaps[names[group]] = float(gaps[group])
    gaps -= [first_gaps.get(name, 0.0) for name in names]
    return np.where(passes > 1, gaps, 0), first_gaps


def _noise_in_stages(history: Sequence[Mixture], losses: Vector, reference: Vector) -> Mask:
    """Judged on the later stages, since a model takes a while to learn even that text is noise."""
    seen = np.array([m.group_losses for m in history[1:] if m.group_losses is not None] + [losses])
    if len(seen) < 4 or len(losses) == 1:  # a slope needs two later stages
        return np.zeros(len(losses), bool)
    later = np.arange(len(seen) // 2, len(seen))
    # The lead must have lasted longer: a group that its weight has brought level stops gaining too.
    lead = lead_over_others(seen[max(len(seen) // 3 - 1, 1) :] - reference).min(axis=0)
    best_so_far = np.minimum.accumulate(seen)
    gain = -np.polyfit(np.log2(later + 1), best_so_far[later], 1)[0]
    is_favoured = np.array([m.weights for m in history[-len(seen) :]]) > FAVOURED / len(losses)
    has_relapsed = _relapse(seen, is_favoured) > 2 * NEGLIGIBLE * lead
    return is_noise(losses, lead, gain) & is_favoured.any(axis=0) & ~has_relapsed


def _relapse(seen: NDArray, is_favoured: Mask) -> Vector:
    """(K,) how much higher the loss has been since a group lost its extra weight.

    A rise shows that the weight did help, and undoes a wrong call.
    """
    is_after = np.logical_or.accumulate(is_favoured) & ~is_favoured
    after, during = ((seen * when).sum(0) / when.sum(0).clip(1) for when in (is_after, is_favoured))
    return np.where(is_after.any(axis=0), after - during, 0)


@dataclass(frozen=True)
class HeldBack:
    """The groups that were held back for much of the later half of a fit."""

    useful_passes: dict[str, float]
    """Those of each scarce group."""
    pace: dict[str, float]
    """The fixed weight that makes them in a fit of the same length."""
    noise: list[str]

    @classmethod
    def of(cls, history: Sequence[Mixture]) -> HeldBack:
        notes = [m.notes for m in history[len(history) // 2 :] if m.notes and "scarce" in m.notes]
        held = cls({}, {}, [])
        for name in history[0].names if notes else ():
            scarce = [stage["scarce"][name] for stage in notes if name in stage["scarce"]]
            noise = sum(name in stage["noise"] for stage in notes)
            if len(scarce) + noise < len(notes) / 3:
                continue
            if noise > len(scarce):
                held.noise.append(name)
            else:
                held.useful_passes[name], held.pace[name] = np.median(scarce, 0).tolist()
        return held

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

"""Cap the weight of a group once more training on it no longer helps ("holding it back").

Such a group keeps the highest loss, so a search would give it ever more weight. Two cases count:

- A *scarce* group is being memorised. It gets the weight that spreads its *useful passes*, those
  that still lower its held-out loss, over the whole run, unless `lifting` overrules that.
- A *noise* group has a loss far above the others' that does not fall when its training doubles.
  It gets at most a uniform share.

The losses come from a search's stages or from its small runs.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mixmix.mixture.mixture import Mixture, Vector

BEST_GAP = 0.3
"""Final gap, (held-out − training loss) / held-out loss, at which held-out loss is about lowest."""
SAFE_PASSES = 4.0
"""Passes up to which repeated data is nearly as good as fresh data (Muennighoff et al. 2023)."""
MIN_NOISE_LEAD = 0.1
"""Minimum lead over the other groups' losses, as a fraction of its own, for a group to be noise."""
NEGLIGIBLE = 0.05
"""Fraction of a group's lead over the others below which a fall in its loss counts as no gain."""
UPWEIGHTED_RATIO = 1.2
"""Multiple of the uniform share above which a group counts as upweighted."""
LOSS_RELATIVE_STD = 0.5
"""Assumed standard deviation of one example's loss, as a fraction of the mean loss."""
MARGIN = 0.02
"""Fraction by which a downweighted group's loss must stay below the other groups' losses.

The margin costs the others little, since a group with little weight gains much from a little more.
"""

Mask = NDArray[np.bool_]


@runtime_checkable
class SamplingLearner(Protocol):
    """Extra information from a learner that samples its examples, needed to hold groups back."""

    @property
    def sizes(self) -> Vector:
        """(K,) size of each group's training data, in the unit of the weights."""

    @property
    def held_out_sizes(self) -> Vector:
        """(K,) number of held-out examples in each group."""

    @property
    def passes(self) -> Vector:
        """(K,) passes made so far over each group's training data."""

    @property
    def progress(self) -> float:
        """Fraction of the fit that is complete."""

    def training_losses(self, groups: Mask) -> Vector:
        """Return the loss on training examples of each group that the (K,) mask selects."""


@dataclass(frozen=True)
class Saturation:
    """Per-group limits on how much more training is useful. Every field has shape (K,)."""

    caps: Vector
    """Maximum weight for the rest of the run."""
    is_noise: Mask
    """True where a group is capped as noise and not for being repeated."""
    useful_passes: Vector
    """Passes over the whole run that still help. Infinite where no memorisation was seen."""
    pace: Vector
    """Constant weight that makes the useful passes in a whole run; at least the natural share."""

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
        """Compute the caps for a whole run, or for the rest of a run in progress.

        Args:
            one_pass: (K,) the weight at which the whole run makes one pass over each group.
            first_weights: (K,) the weights to fall back on if every group is being memorised.
            passes: passes already made over each group.
            progress: fraction of the run that is complete.
        """
        natural, uniform = one_pass / one_pass.sum(), 1 / len(one_pass)
        pace = np.maximum(useful_passes * one_pass, natural)
        # Spread the remaining passes over the rest of the run, but stay within a factor of 2 of
        # the pace, because a model forgets a group that is cut off.
        remaining = (useful_passes - passes) * one_pass / max(1 - progress, 1e-9)
        caps = np.maximum(np.clip(remaining, pace / 2, 2 * pace), natural)
        if pace.sum() < 1 + 1e-9 or useful_passes @ one_pass < 1:
            caps = pace = first_weights  # no group could use the weight that another frees
        is_noise = is_noise & (caps > uniform)
        caps = np.where(is_noise, uniform, caps)
        return cls(np.minimum(caps, 1), is_noise, useful_passes, np.minimum(pace, 1))

    def notes(self, names: Sequence[str], is_held: Mask) -> dict[str, Any]:
        """Describe the held-back groups for `Mixture.notes`. `is_held` marks the caps that bind."""
        scarce = np.flatnonzero(is_held & ~self.is_noise).tolist()
        noise = np.flatnonzero(is_held & self.is_noise).tolist()
        return {
            "scarce": {
                names[g]: [float(self.useful_passes[g]), float(self.pace[g])] for g in scarce
            },
            "noise": [names[g] for g in noise],
        }


def is_noise(losses: Vector, lead: Vector, gain: Vector) -> Mask:
    """Flag the groups whose loss is far above the others' and hardly falls with more training.

    Args:
        lead: (K,) how far each group's loss is above the other groups'.
        gain: (K,) how much each group's loss falls when its training doubles.
    """
    return (lead > MIN_NOISE_LEAD * np.abs(losses)) & (gain < NEGLIGIBLE * lead)


def lead_over_others(losses: NDArray) -> NDArray:
    """Return each group's loss minus the median loss of the other groups, along the last axis."""
    others = (np.delete(losses, group, axis=-1) for group in range(losses.shape[-1]))
    return losses - np.stack([np.median(rest, axis=-1) for rest in others], axis=-1)


def useful_passes_for(gaps: Vector, passes: Vector | float, least: float = SAFE_PASSES) -> Vector:
    """Estimate how many passes over each group are useful, from its memorisation gap.

    The gap grows about in proportion to the passes. The result is the number of passes at which it
    would reach `BEST_GAP`, or infinity for a group with no gap.

    Args:
        gaps: (K,) (held-out loss − training loss) / held-out loss, measured after `passes`.
        least: the minimum result.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps > 0, np.maximum(passes * BEST_GAP / gaps, least), np.inf)


def saturation_in_stages(
    history: Sequence[Mixture],
    losses: Vector,
    reference: Vector,
    learner: SamplingLearner,
    lifted: Container[str],
) -> tuple[Saturation, dict[str, float]]:
    """Compute the weight caps of the scarce and the noisy groups, from the stages so far.

    Args:
        lifted: names of the groups that get no cap for being scarce.

    Returns:
        The caps, and each group's gap between held-out and training loss during its first pass.
        The next stage needs those gaps in the notes of its `history`.
    """
    passes, progress = learner.passes, learner.progress
    gaps, first_gaps = _memorisation_gaps(history, losses, learner)
    gaps[[name in lifted for name in history[-1].names]] = 0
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
    """Return a (K,) margin to add to the loss of each group that is below its initial weight.

    A small held-out set may be easy by chance, which must not starve its group. A large one still
    gets `MARGIN`, because it does not predict the loss on new documents exactly.
    """
    errors = LOSS_RELATIVE_STD / np.sqrt(learner.held_out_sizes)
    is_cut = history[-1].weights < history[0].weights
    return np.where(is_cut, np.abs(losses) * np.maximum(errors - errors.min(), MARGIN), 0)


def is_repeating(passes: Vector, progress: float) -> Mask:
    """Flag the groups that have begun a second pass, or are on course for more than two passes."""
    return (passes / progress > SAFE_PASSES / 2) | (passes > 1)


def _memorisation_gaps(
    history: Sequence[Mixture], losses: Vector, learner: SamplingLearner
) -> tuple[Vector, dict[str, float]]:
    """Measure the relative gap of each group's training loss below its held-out loss.

    A small held-out set may simply be harder, so the gap seen in the first pass is subtracted.

    Returns:
        The (K,) gaps, which are 0 during a group's first pass, and the first-pass gaps by name.
    """
    names, passes = history[-1].names, learner.passes
    first_gaps = dict((history[-1].notes or {}).get("first_gaps", {}))
    gaps = np.zeros(len(names))
    will_repeat = is_repeating(passes, learner.progress)
    if will_repeat.any():
        held_out, training = losses[will_repeat], learner.training_losses(will_repeat)
        gaps[will_repeat] = (held_out - training) / np.abs(held_out).clip(1e-12)
    for group in np.flatnonzero(will_repeat & (passes <= 1)):
        first_gaps[names[group]] = float(gaps[group])
    gaps -= [first_gaps.get(name, 0.0) for name in names]
    return np.where(passes > 1, gaps, 0), first_gaps


def _noise_in_stages(history: Sequence[Mixture], losses: Vector, reference: Vector) -> Mask:
    """Flag the groups that look like noise, from the trend of their losses over the stages.

    Only the later stages count, because the loss falls at first even on noise.
    """
    stage_losses = np.array(
        [m.group_losses for m in history[1:] if m.group_losses is not None] + [losses]
    )
    if len(stage_losses) < 4 or len(losses) == 1:  # a slope needs two later stages
        return np.zeros(len(losses), bool)
    later = np.arange(len(stage_losses) // 2, len(stage_losses))
    # Take the smallest lead over a longer window, because a group whose extra weight has brought
    # its loss level with the others' also stops improving.
    window_start = max(len(stage_losses) // 3 - 1, 1)
    lead = lead_over_others(stage_losses[window_start:] - reference).min(axis=0)
    best_so_far = np.minimum.accumulate(stage_losses)
    gain = -np.polyfit(np.log2(later + 1), best_so_far[later], 1)[0]
    stage_weights = np.array([m.weights for m in history[-len(stage_losses) :]])
    is_upweighted = stage_weights > UPWEIGHTED_RATIO / len(losses)
    has_risen = _rise_after_upweighting(stage_losses, is_upweighted) > 2 * NEGLIGIBLE * lead
    return is_noise(losses, lead, gain) & is_upweighted.any(axis=0) & ~has_risen


def _rise_after_upweighting(stage_losses: NDArray, is_upweighted: Mask) -> Vector:
    """Return how much each group's mean loss rose after it stopped being upweighted, as (K,).

    A rise shows that the weight did help, so the group is not noise after all. Both arguments
    have shape (stages, K).
    """
    is_after = np.logical_or.accumulate(is_upweighted) & ~is_upweighted
    after = (stage_losses * is_after).sum(0) / is_after.sum(0).clip(1)
    during = (stage_losses * is_upweighted).sum(0) / is_upweighted.sum(0).clip(1)
    return np.where(is_after.any(axis=0), after - during, 0)


@dataclass(frozen=True)
class HeldBack:
    """Summary of the groups whose weight was capped in at least a third of a fit's later stages."""

    useful_passes: dict[str, float]
    """Passes over each scarce group beyond which the model only memorises it."""
    pace: dict[str, float]
    """Constant weight that gives each scarce group its useful passes in an equally long fit."""
    noise: list[str]
    """Names of the groups that look like noise."""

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
        """Set each scarce group's weight to its `pace`, and rescale the others to sum to 1."""
        paces = np.array([self.pace.get(name, 0.0) for name in mixture.names])
        others = np.where(paces > 0, 0, mixture.weights)
        if not others.any() or paces.sum() >= 1:
            return mixture.weights
        return paces + others / others.sum() * (1 - paces.sum())

    def warning_messages(self) -> list[str]:
        """Return a warning message for each held-back group."""
        scarce = (
            f"Group {name!r} is short of data: beyond about {passes:.0f} passes the model only "
            "memorises it, so its weight was capped. The fix is more data, not more weight."
            for name, passes in self.useful_passes.items()
        )
        noise = (
            f"Group {name!r} looks like noise: its loss is far above the others' and more weight "
            "stopped lowering it, so its weight was capped at an equal share. Check its data, "
            "though it may just be harder than the others."
            for name in self.noise
        )
        return [*scarce, *noise]

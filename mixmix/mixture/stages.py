"""Define the interface between a fit and a rule that changes its weights, and the MixMax rule.

At the end of each stage, a `StageRule` reads losses from a `Learner` and returns the next weights.
Lightning fits and XGBoost fits both provide a `Learner`, so one rule serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Protocol, get_args

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture.ascent import ascend
from mixmix.mixture.bounds import Bounds, Limits
from mixmix.mixture.lifting import lifted_caps, with_weights_restored
from mixmix.mixture.mixture import Mixture, Vector, mixture_over
from mixmix.mixture.saturation import SamplingLearner, safety_margin, saturation_in_stages
from mixmix.mixture.scores import Scores
from mixmix.mixture.solver import Reference, reference_losses, solve, solve_paper

Evidence = Literal["auto", "proxies", "model", "training"]
StartOrReference = Literal["start"] | Reference

HOLD_BACK_VERSION = 2
"""Version 1, which fits begun by releases 0.2 and 0.3 keep, never lifts a scarce group's cap."""


class Learner(Protocol):
    """View of a fit in progress that a stage rule reads. It never exposes test data."""

    @property
    def mixture(self) -> Mixture:
        """Weights of the stage that has just ended."""

    @property
    def history(self) -> Sequence[Mixture]:
        """Weights of every stage so far, ending with `mixture`."""

    @property
    def has_proxies(self) -> bool: ...

    def scores(self) -> Scores:
        """Return every proxy's scores on every group's held-out examples."""

    def group_losses(self) -> Vector:
        """Return the (K,) held-out losses of the model being trained."""


class StageRule(Protocol):
    def on_stage_end(self, learner: Learner) -> Mixture:
        """Return the weights for the next stage."""


def next_mixture(rule: StageRule, learner: Learner) -> Mixture:
    """Ask a rule for the next weights, and reorder them to match the learner's groups."""
    weights = rule.on_stage_end(learner)
    if weights is None:
        raise InputError(f"{type(rule).__name__}.on_stage_end must return a Mixture.")
    return mixture_over(learner.mixture.names, weights)


class MixMaxRule:
    """Stage rule that moves the weights towards the mixture with the highest loss.

    It keeps no state of its own, so restoring the learner's history is enough to resume it.
    See `MixMaxCallback` for its arguments.
    """

    # Defaults for instances pickled by releases that lacked these attributes.
    hold_back = False
    hold_back_version = 1
    max_passes: float | None = None

    def __init__(
        self,
        evidence: Evidence = "auto",
        *,
        step_size: float | None = None,
        steps: int | None = None,
        reference: StartOrReference = None,
        floors: Limits = None,
        caps: Limits = None,
        hold_back: bool = True,
        max_passes: float | None = None,
    ) -> None:
        if evidence not in get_args(Evidence):
            raise InputError(f"evidence is {evidence!r}; choose from {get_args(Evidence)}.")
        for name, value in (("step_size", step_size), ("max_passes", max_passes)):
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} is {value}; it must be above 0.")
        if evidence in ("model", "training") and steps is not None:
            raise InputError(
                "`steps` runs the paper's Algorithm 1, which needs proxies, so it cannot be used "
                f"with evidence={evidence!r}. Remove `steps`, or use evidence='proxies'."
            )
        if isinstance(reference, str) and reference != "start":
            raise InputError(f"reference is {reference!r}; give 'start', None or a loss per group.")
        self.evidence = evidence
        self.step_size = step_size
        self.steps = steps
        self.reference = reference
        self.floors = floors
        self.caps = caps
        self.hold_back = hold_back
        self.hold_back_version = HOLD_BACK_VERSION
        self.max_passes = max_passes

    def on_stage_end(self, learner: Learner) -> Mixture:
        wants_proxies = learner.has_proxies or self.steps is not None
        uses_proxies = self.evidence == "proxies" or (self.evidence == "auto" and wants_proxies)
        if not uses_proxies:
            return self._from_model(learner)
        if isinstance(self.reference, str):
            raise InputError(
                'reference="start" uses the losses of the model being trained, so it does not '
                'work with proxies. Use evidence="model", or give a reference loss per group.'
            )
        limits: dict[str, Any] = {"floors": self.floors, "caps": self.caps}
        if self.steps is None:
            return solve(learner.scores(), reference=self.reference, **limits)
        return solve_paper(
            learner.scores(),
            step_size=self.step_size or 2.0,
            steps=self.steps,
            reference=self.reference,
            **limits,
        )

    def reference_for(self, history: Sequence[Mixture]) -> Vector:
        """Return the reference loss of each group, from which excess loss is measured.

        Args:
            history: the mixtures of the stages so far.

        Returns:
            A (K,) array, which is all zeros if there is no `reference`.

        Raises:
            InputError: if `reference` is "start" and no losses were measured before training.
        """
        if not isinstance(self.reference, str):
            return reference_losses(self.reference, history[0].names)
        if history[0].group_losses is None:
            raise InputError(
                'reference="start" needs the losses of the model before training, but this fit '
                "did not measure them. Give a reference loss per group instead."
            )
        return history[0].group_losses

    def _from_model(self, learner: Learner) -> Mixture:
        """Take a mirror ascent step on the model's group losses, within the weight limits."""
        names, history, losses = learner.mixture.names, learner.history, learner.group_losses()
        if not np.isfinite(losses).all():
            group = np.isfinite(losses).argmin()
            raise InputError(
                f"The held-out loss of group {names[group]!r} is {losses[group]}. "
                "Lower the learning rate, or check that group's data."
            )
        bounds, reference = Bounds(names, self.floors, self.caps), self.reference_for(history)
        gap = bounds.gap(learner.mixture.weights, losses - reference)
        if self.hold_back and isinstance(learner, SamplingLearner):
            weights, notes = self._held_back_step(history, losses, reference, bounds, learner)
        else:
            weights = bounds.nearest(ascend(history, losses, reference, self.step_size or 1.0))
            notes = None
        return Mixture(weights, names, group_losses=losses, gap=gap, notes=notes)

    def _held_back_step(
        self,
        history: Sequence[Mixture],
        losses: Vector,
        reference: Vector,
        bounds: Bounds,
        learner: SamplingLearner,
    ) -> tuple[Vector, dict[str, Any]]:
        """Take the step with scarce and noisy groups capped. Return the weights and their notes."""
        last = history[-1]
        lifted = lifted_caps(last, losses, reference) if self.hold_back_version > 1 else {}
        saturation, first_gaps = saturation_in_stages(history, losses, reference, learner, lifted)
        bounds = bounds.with_caps(saturation.caps * (last.weights > 0))
        reference = reference - safety_margin(history, losses, learner)
        restored = with_weights_restored(history, lifted)
        step = partial(ascend, restored, losses, reference, self.step_size or 1.0)
        is_held = (step() > saturation.caps) & (saturation.caps <= bounds.caps)
        notes = saturation.notes(last.names, is_held) | {"first_gaps": first_gaps, "lifted": lifted}
        return bounds.nearest(step(ignored=is_held)), notes

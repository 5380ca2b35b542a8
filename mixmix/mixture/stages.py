"""The stage interface: at a stage's end, a rule asks a learner for evidence and returns weights.

A Lightning fit and an XGBoost fit are both learners, so one rule serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Protocol, get_args

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture.ascent import ascend
from mixmix.mixture.bounds import Bounds, Limits
from mixmix.mixture.mixture import Mixture, Vector, mixture_over
from mixmix.mixture.saturation import SamplingLearner, safety_margin, saturation_in_stages
from mixmix.mixture.scores import Scores
from mixmix.mixture.solver import Reference, reference_losses, solve, solve_paper

Evidence = Literal["auto", "proxies", "model", "training"]
StartOrReference = Literal["start"] | Reference


class Learner(Protocol):
    """What a rule may ask of a fit. No evidence comes from test data."""

    @property
    def mixture(self) -> Mixture:
        """The weights of the stage that has just ended."""

    @property
    def history(self) -> Sequence[Mixture]:
        """The weights of every stage so far, ending with `mixture`."""

    @property
    def has_proxies(self) -> bool: ...

    def scores(self) -> Scores:
        """Every proxy's scores on every group."""

    def group_losses(self) -> Vector:
        """(K,) the held-out losses of the model in training."""


class StageRule(Protocol):
    def on_stage_end(self, learner: Learner) -> Mixture:
        """The weights for the next stage."""


def next_mixture(rule: StageRule, learner: Learner) -> Mixture:
    """Ask a rule for weights, and put its answer in the learner's order of groups."""
    answer = rule.on_stage_end(learner)
    if answer is None:
        raise InputError(f"{type(rule).__name__}.on_stage_end must return a Mixture.")
    return mixture_over(learner.mixture.names, answer)


class MixMaxRule:
    """Move the weights towards the hardest mixture.

    It keeps no state of its own, so resuming the learner's history resumes the rule.
    Its arguments are described under `MixMaxCallback`.
    """

    # For a rule that an earlier release pickled.
    hold_back = False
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
            raise InputError("`steps` is for Algorithm 1, whose evidence is proxies.")
        if isinstance(reference, str) and reference != "start":
            raise InputError(f"reference is {reference!r}; give 'start', None or a loss per group.")
        self.evidence = evidence
        self.step_size = step_size
        self.steps = steps
        self.reference = reference
        self.floors = floors
        self.caps = caps
        self.hold_back = hold_back
        self.max_passes = max_passes

    def on_stage_end(self, learner: Learner) -> Mixture:
        wants_proxies = learner.has_proxies or self.steps is not None
        if self.evidence != "proxies" and not (self.evidence == "auto" and wants_proxies):
            return self._from_model(learner)
        if isinstance(self.reference, str):
            raise InputError('reference="start" needs the model in training, and not proxies.')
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
        """(K,) the losses that excess loss is measured from."""
        if not isinstance(self.reference, str):
            return reference_losses(self.reference, history[0].names)
        if history[0].group_losses is None:
            raise InputError('reference="start" needs a model that has losses before it trains.')
        return history[0].group_losses

    def _from_model(self, learner: Learner) -> Mixture:
        names, history, losses = learner.mixture.names, learner.history, learner.group_losses()
        if not np.isfinite(losses).all():
            group = np.isfinite(losses).argmin()
            raise InputError(f"The held-out loss of group {names[group]!r} is {losses[group]}.")
        bounds, reference = Bounds(names, self.floors, self.caps), self.reference_for(history)
        gap = bounds.gap(learner.mixture.weights, losses - reference)
        step = partial(ascend, history, losses, step_size=self.step_size or 1.0)
        if self.hold_back and isinstance(learner, SamplingLearner):
            saturation, first_gaps = saturation_in_stages(history, losses, reference, learner)
            bounds = bounds.lowered(saturation.caps * (learner.mixture.weights > 0))
            reference = reference - safety_margin(history, losses, learner)
            is_held = (step(reference) > saturation.caps) & (saturation.caps <= bounds.caps)
            wanted = step(reference, ignored=is_held)
            notes = saturation.notes(names, is_held) | {"first_gaps": first_gaps}
        else:
            wanted, notes = step(reference), None
        return Mixture(bounds.nearest(wanted), names, group_losses=losses, gap=gap, notes=notes)

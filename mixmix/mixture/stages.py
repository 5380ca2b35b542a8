"""The stage interface: at a stage's end, a rule asks a learner for evidence and returns weights.

A Lightning fit and an XGBoost fit are both learners, so one rule serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal, Protocol, get_args

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture.ascent import ascend
from mixmix.mixture.bounds import Bounds, Limits
from mixmix.mixture.mixture import Mixture, Vector, mixture_over
from mixmix.mixture.saturation import Repetition, benefit_of_the_doubt, find_saturation
from mixmix.mixture.scores import Scores
from mixmix.mixture.solver import Reference, reference_losses, solve, solve_paper

Evidence = Literal["auto", "proxies", "model", "training"]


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

    hold_back = False  # for a rule that release 0.1 pickled

    def __init__(
        self,
        evidence: Evidence = "auto",
        *,
        step_size: float | None = None,
        steps: int | None = None,
        reference: Reference = None,
        floors: Limits = None,
        caps: Limits = None,
        hold_back: bool = True,
    ) -> None:
        if evidence not in get_args(Evidence):
            raise InputError(f"evidence is {evidence!r}; choose from {get_args(Evidence)}.")
        if step_size is not None and not 0 < step_size < np.inf:
            raise InputError(f"step_size is {step_size}; it must be above 0.")
        if evidence in ("model", "training") and steps is not None:
            raise InputError("`steps` is for Algorithm 1, whose evidence is proxies.")
        self.evidence = evidence
        self.step_size = step_size
        self.steps = steps
        self.reference = reference
        self.floors = floors
        self.caps = caps
        self.hold_back = hold_back

    def on_stage_end(self, learner: Learner) -> Mixture:
        wants_proxies = learner.has_proxies or self.steps is not None
        if self.evidence != "proxies" and not (self.evidence == "auto" and wants_proxies):
            return self._from_model(learner)
        if self.steps is None:
            return solve(
                learner.scores(), reference=self.reference, floors=self.floors, caps=self.caps
            )
        return solve_paper(
            learner.scores(),
            step_size=self.step_size or 2.0,
            steps=self.steps,
            reference=self.reference,
            floors=self.floors,
            caps=self.caps,
        )

    def _from_model(self, learner: Learner) -> Mixture:
        names, losses = learner.mixture.names, learner.group_losses()
        for group in np.flatnonzero(~np.isfinite(losses)):
            raise InputError(f"The held-out loss of group {names[group]!r} is {losses[group]}.")
        bounds = Bounds(names, self.floors, self.caps)
        reference = reference_losses(self.reference, names)
        gap = bounds.gap(learner.mixture.weights, losses - reference)
        step = partial(ascend, learner.history, losses, step_size=self.step_size or 1.0)
        if self.hold_back and isinstance(learner, Repetition):
            saturation = find_saturation(learner.history, losses, reference, learner)
            bounds = bounds.lowered(saturation.caps)
            reference = reference - benefit_of_the_doubt(learner.history, losses, learner)
            is_held = (step(reference) > saturation.caps) & (saturation.caps <= bounds.caps)
            wanted, notes = step(reference, ignored=is_held), saturation.notes(names, is_held)
        else:
            wanted, notes = step(reference), None
        weights = bounds.project(np.log(wanted))
        return Mixture(weights, names, group_losses=losses, gap=gap, notes=notes)

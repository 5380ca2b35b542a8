"""The stage rules of boosting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mixmix.errors import InputError
from mixmix.mixture import Bounds, Learner, MixMaxRule, Mixture, Scores, StageRule
from mixmix.mixture.ascent import ascend
from mixmix.mixture.solver import reference_losses
from mixmix.tabular.rounds import RoundLearner
from mixmix.tabular.rows import group_means

STEP = 0.15
"""The change in a group's log-weight per standard error of advantage."""
RESOLUTION = 0.02
"""This share of the loss is added to each standard error, so that large tables move smoothly."""
PULL, PULL_ROWS = 0.05, 5000
"""Each stage moves this far back to natural weights; less on a table with more rows than this."""


class NoiseScaledAscent(MixMaxRule):
    """Raises the weight of groups whose held-out loss is above the mixture's.

    An advantage counts in standard errors, so a small group's luck moves little and the target's
    unit does not matter. The pull towards natural weights keeps the trees from fitting one group.
    Where the stages are whole models, it solves on the proxies as `MixMaxRule` does.
    """

    def on_stage_end(self, learner: Learner) -> Mixture:
        if not isinstance(learner, RoundLearner):
            return super().on_stage_end(learner)
        names, weights, losses = learner.mixture.names, learner.mixture.weights, learner.losses
        is_finite = np.isfinite(losses.means)
        if not is_finite.all():
            name = names[is_finite.argmin()]
            raise InputError(f"The held-out loss of group {name!r} is not finite.")
        reference = reference_losses(self.reference, names)
        wanted = ascend(
            learner.history,
            losses.means,
            reference,
            STEP * (self.step_size or 1.0),
            noise=losses.errors + RESOLUTION * (weights @ losses.means) + np.finfo(float).tiny,
            anchor=learner.rows.natural().weights,
            pull=PULL * min(1.0, PULL_ROWS / len(learner.rows.y)),
        )
        bounds = Bounds(names, self.floors, self.caps)
        gap = bounds.gap(weights, losses.means - reference)
        return Mixture(bounds.project(np.log(wanted)), names, group_losses=losses.means, gap=gap)


class ReportingRule(NoiseScaledAscent):
    """The default rule, keeping each proxy's loss on each group for the report."""

    proxy_loss: dict[str, dict[str, float]] | None = None

    def on_stage_end(self, learner: Learner) -> Mixture:
        self.proxy_loss = self.proxy_loss or _proxy_losses(learner.scores())
        return super().on_stage_end(learner)


def _proxy_losses(scores: Scores) -> dict[str, dict[str, float]]:
    names, values = scores.names, scores.values.T
    losses = -values if scores.targets is None else (values - scores.targets) ** 2
    return {
        proxy: dict(zip(names, group_means(own, scores.groups, len(names)), strict=True))
        for proxy, own in zip(names, losses, strict=True)
    }


@dataclass(frozen=True)
class FixedWeights:
    mixture: Mixture

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self.mixture


def rule_for_rounds(callback: StageRule | None) -> tuple[StageRule, bool]:
    """The rule that a callback stands for in boosting, and whether one answer is enough.

    A plain `MixMaxCallback` means the default rule, with the callback's settings. If it asks for
    proxies, its answer never changes.
    """
    if callback is None:
        return NoiseScaledAscent(), False
    if not isinstance(callback, MixMaxRule) or (
        type(callback).on_stage_end is not MixMaxRule.on_stage_end
    ):
        return callback, False
    if callback.evidence == "proxies" or callback.steps is not None:
        return callback, True
    settings = ("step_size", "reference", "floors", "caps")
    return NoiseScaledAscent(**{name: getattr(callback, name) for name in settings}), False

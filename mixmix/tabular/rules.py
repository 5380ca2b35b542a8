"""Define the rules that update group weights between boosting rounds."""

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
"""Change in a group's log-weight per standard error by which its loss exceeds the mixture's."""
RESOLUTION = 0.02
"""Share of the loss added to each standard error, so that weights move smoothly on large tables."""
PULL, PULL_ROWS = 0.05, 5000
"""Each stage moves PULL of the way back to natural weights, or less above PULL_ROWS rows."""


class NoiseScaledAscent(MixMaxRule):
    """Raise the weight of groups whose held-out loss is above the mixture's mean loss.

    Differences are measured in standard errors, so noise in a small group has little effect and the
    target's unit does not matter. A pull towards natural weights keeps the trees from fitting only
    one group. If stages are fully trained models, this solves on proxies as `MixMaxRule` does.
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
        proposed = ascend(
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
        return Mixture(bounds.project(np.log(proposed)), names, group_losses=losses.means, gap=gap)


class ReportingRule(NoiseScaledAscent):
    """Apply the default rule, and record each proxy's loss on each group for the report."""

    proxy_loss: dict[str, dict[str, float]] | None = None

    def on_stage_end(self, learner: Learner) -> Mixture:
        self.proxy_loss = self.proxy_loss or _proxy_losses(learner.scores())
        return super().on_stage_end(learner)


def _proxy_losses(scores: Scores) -> dict[str, dict[str, float]]:
    names, values = scores.names, scores.values.T
    losses = -values if scores.targets is None else (values - scores.targets) ** 2
    return {
        proxy: dict(zip(names, group_means(row_losses, scores.groups, len(names)), strict=True))
        for proxy, row_losses in zip(names, losses, strict=True)
    }


@dataclass(frozen=True)
class FixedWeights:
    mixture: Mixture

    def on_stage_end(self, learner: Learner) -> Mixture:
        return self.mixture


def rule_for_rounds(callback: StageRule | None) -> tuple[StageRule, bool]:
    """Return the rule to run between boosting rounds, and True if one call to it is enough.

    A plain `MixMaxCallback` becomes the default rule with the callback's settings. If it solves on
    proxies, it is kept, and its weights never change after the first call.
    """
    if callback is None:
        return NoiseScaledAscent(), False
    if not isinstance(callback, MixMaxRule):
        return callback, False
    if type(callback).on_stage_end is not MixMaxRule.on_stage_end:  # a subclass's own rule
        return callback, False
    if callback.evidence == "proxies" or callback.steps is not None:
        return callback, True
    settings = ("step_size", "reference", "floors", "caps")
    return NoiseScaledAscent(**{name: getattr(callback, name) for name in settings}), False

"""Run the stages of a fit: evaluate the model, ask a rule for new weights, and apply them.

The Lightning callback, `MixMaxController` and the transformers Trainer all use this driver. Each
supplies a `RunningFit`, which says how to evaluate its model.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from mixmix.data.mixer import Mixer
from mixmix.errors import InputError, listed, warn
from mixmix.mixture import Bounds, MixMaxRule, Mixture, Scores, StageController
from mixmix.mixture.mixture import warn_if_collapsed
from mixmix.mixture.saturation import HeldBack
from mixmix.mixture.solver import reference_losses
from mixmix.training.example_losses import score_all
from mixmix.training.keep.keeper import Keeper
from mixmix.training.metric_names import flat_metrics
from mixmix.training.proxies import ProxyTrainer
from mixmix.training.stream_learner import SCORED_SHARE, RunningFit, StreamLearner

ProxySource = ProxyTrainer | Mapping[str, Any] | None


@dataclass
class StageDriver:
    """Gives a stage rule the losses that it asks for, and applies the weights that it returns."""

    stages: StageController
    settings: MixMaxRule
    """Evidence, reference and weight limits. Also the stage rule, unless the user gave another."""
    examples: int | None = None
    rotates: bool = False
    """True if each stage evaluates a different sample. Ignored with `reference="start"`."""
    proxies: ProxySource = None
    keep_training: bool = False
    origin: dict[str, Any] | None = None
    """Stream state at the start of this fit, or None if no earlier fit drew from the stream."""
    sums: torch.Tensor | None = None
    """(3, K) summed training loss, token count and example count of the current stage."""
    scores: Scores | None = None
    keeper: Keeper | None = None
    scored_share: float | None = SCORED_SHARE
    """Held-out examples of repeated groups to evaluate per training example.

    Applies to `evidence="training"`. With None, every group is evaluated on held-out data as soon
    as any group is on course to repeat.
    """
    gap_sums: np.ndarray | None = None
    """(3, K) state that `StreamLearner.with_gap_correction` carries from stage to stage."""

    @property
    def mixture(self) -> Mixture:
        """Return the mean weights of the later stages, adjusted for groups with little data.

        Such a group gets the weight at which it is repeated only as often as still helps.
        """
        mean, held = self.stages.settled, HeldBack.of(self.stages.history)
        if not held.pace:
            return mean
        return Mixture(self._bounds(mean.names).nearest(held.applied_to(mean)), mean.names)

    def start(self, fit: RunningFit) -> dict[str, float]:
        """Start a new fit from the data's current weights, and return metrics to log."""
        data, settings = fit.data, self.settings
        self.origin = data.stream.state_dict() if data.stream.position else None
        self.sums = self.scores = self.gap_sums = None
        is_limited = settings.floors is not None or settings.caps is not None or settings.max_passes
        is_adapting = self.stages.rule is settings and self.stages.every < sys.maxsize
        if data.schedule and (is_limited or is_adapting):
            raise InputError(
                "A Schedule sets the weights for the whole run. Set adapt=False, and give no "
                "floors, caps or max_passes."
            )
        is_left_out = data.mixture.weights == 0
        if settings.floors is not None or settings.caps is not None:
            allowed = self._bounds(data.names).nearest(data.mixture.weights)
            data.mixture = Mixture(allowed, data.names)
        if settings.max_passes:
            data.budget.check(settings.max_passes)
            data.mixture = self._within_passes(data.mixture, fit)
        is_raised = is_left_out & (data.mixture.weights > 0)
        if is_raised.any():
            warn(
                f"{listed(map(repr, data.names), is_raised)} was given the weight 0, but floors, "
                "caps or max_passes raise it above 0. To exclude a group, remove it from the data."
            )
        self.stages.start(data.mixture)
        if not isinstance(settings.reference, str):
            reference_losses(settings.reference, data.names)  # validate it before training
        elif self.stages.rule is settings:
            self.stages.start(replace(data.mixture, group_losses=self.learner(fit).group_losses()))
        if self.proxies is None:
            metrics = stage_metrics(data, self.stages.history[0].group_losses)
        else:
            metrics = self._end_stage(fit)
            del self.stages.history[0]  # no batch was drawn with those weights
        if self.keeper:
            self.keeper.start(fit)
        return metrics

    def record(self, sums: torch.Tensor) -> None:
        """Add a batch's (3, K) sums over all ranks to the stage's totals, with no device sync."""
        self.sums = sums if self.sums is None else self.sums.to(sums) + sums

    def step(self, fit: RunningFit) -> dict[str, float]:
        """Update the weights if this step ends a stage, run `keep`, and return metrics to log."""
        metrics = self._end_stage(fit) if self.stages.is_stage_end(fit.done) else {}
        return metrics | (self.keeper.step(fit) if self.keeper else {})

    def conclude(self, fit: RunningFit) -> None:
        """Warn after the fit about excess drift, collapsed weights and held-back groups."""
        if self.keeper:
            self.keeper.conclude(fit)
        has_moved = self.stages.rule is self.settings and len(self.stages.history) > 1
        if has_moved and self.proxies is None:  # with proxies, the solver has already warned
            warn_if_collapsed(self.mixture)
        for sentence in HeldBack.of(self.stages.history).warning_messages():
            warn(sentence)

    def learner(self, fit: RunningFit) -> StreamLearner:
        """Build the `Learner` through which a stage rule reads the fit's losses and progress."""
        data = fit.data
        *earlier, latest = self.stages.history
        return StreamLearner(
            data,
            # The user may have set the weights since the stage began.
            history=[*earlier, replace(latest, weights=data.mixture.weights)],
            # A fit of unknown length is assumed to be half done.
            progress=min(fit.done / fit.length, 1) if 0 < fit.length < np.inf else 0.5,
            drawn=data.stream.counts - (self.origin["counts"] if self.origin else 0),
            summed_losses=fit.summed_losses,
            examples=self.examples,
            rotates=self.rotates and not isinstance(self.settings.reference, str),
            proxy_scores=None if self.proxies is None else partial(self._proxy_scores, fit),
        )

    def state_dict(self) -> dict[str, Any]:
        own = {
            "origin": self.origin,
            "sums": None if self.sums is None else self.sums.tolist(),
            "hold_back_version": self._active_settings.hold_back_version,
            "scored_share": self.scored_share,
            "gap_sums": None if self.gap_sums is None else self.gap_sums.tolist(),
        }
        keeper = {"keeper": self.keeper.state_dict()} if self.keeper else {}
        return self.stages.state_dict() | own | keeper

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.stages.load_state_dict(state)
        self.origin, self.scores = state.get("origin"), None
        self.sums = torch.tensor(state["sums"]) if state.get("sums") else None
        self.scored_share = state.get("scored_share")  # None in older checkpoints
        self._active_settings.hold_back_version = state.get("hold_back_version", 1)
        self.gap_sums = np.array(state["gap_sums"]) if state.get("gap_sums") else None
        if self.keeper and state.get("keeper"):
            self.keeper.load_state_dict(state["keeper"])

    @property
    def _active_settings(self) -> MixMaxRule:
        """The user's own stage rule if it is a `MixMaxRule`, or else `settings`."""
        return self.stages.rule if isinstance(self.stages.rule, MixMaxRule) else self.settings

    def _end_stage(self, fit: RunningFit) -> dict[str, float]:
        learner = self.learner(fit)
        if self.sums is not None:
            learner = self._with_training_losses(learner, self.sums.cpu().double().numpy())
            self.sums = None
        elif self.settings.evidence == "training" and fit.done:
            raise InputError(
                'evidence="training" needs the losses of the training batches: use the training '
                "step of a MixMaxModule, or call the controller's `record` for each batch."
            )
        mixture = self.stages.end_stage(learner, fit.ranks.broadcast)
        mixture = self._within_passes(mixture, fit)
        self.stages.history[-1] = mixture
        if not (fit.data.schedule and np.allclose(mixture.weights, fit.data.mixture.weights)):
            fit.data.mixture = mixture
        gap = {} if mixture.gap is None else {"gap": mixture.gap}
        return stage_metrics(fit.data, mixture.group_losses) | gap

    def _with_training_losses(self, learner: StreamLearner, sums: np.ndarray) -> StreamLearner:
        """Return a learner that uses the stage's training losses in place of held-out ones.

        Repeated groups are corrected for memorisation. If `scored_share` is None and any group is
        on course to repeat, return `learner` unchanged instead.
        """
        with_sums = replace(learner, stage_sums=sums)
        if self.scored_share is None:
            is_single_pass = (learner.passes <= learner.progress).all()
            return with_sums if is_single_pass else learner
        earlier = np.zeros_like(sums) if self.gap_sums is None else self.gap_sums
        corrected, self.gap_sums = with_sums.with_gap_correction(self.scored_share, earlier)
        return corrected

    def _within_passes(self, mixture: Mixture, fit: RunningFit) -> Mixture:
        """Return the nearest mixture that would respect `max_passes` if used for the whole fit."""
        if not (passes := self.settings.max_passes):
            return mixture
        return replace(mixture, weights=fit.data.budget.limit_passes(mixture.weights, passes))

    def _proxy_scores(self, fit: RunningFit) -> Scores:
        data, proxies = fit.data, self.proxies
        if self.scores is not None and not self.keep_training:
            return self.scores
        if isinstance(proxies, ProxyTrainer):
            # After a resume this replays the earlier fits, which gives the same proxies again.
            refits = fit.done // self.stages.every if self.keep_training else 0
            while proxies.fits <= refits:
                proxies.fit(data)
            self.scores = proxies.scores(data)
        else:
            with fit.precision():
                self.scores = score_all(
                    proxies or {}, data.validation, data.batch_size, fit.ranks, fit.device
                )
        return self.scores

    def _bounds(self, names: tuple[str, ...]) -> Bounds:
        return Bounds(names, self.settings.floors, self.settings.caps)


def stage_metrics(data: Mixer, held_out_losses: Any = None) -> dict[str, float]:
    """Return each group's weight, share drawn, passes and any held-out loss, for logging."""
    tables = {"weight": data.mixture.as_dict(), "share": data.shares(), "passes": data.passes()}
    if held_out_losses is not None:
        tables["held_out_loss"] = dict(zip(data.names, map(float, held_out_losses), strict=True))
    return flat_metrics(tables)

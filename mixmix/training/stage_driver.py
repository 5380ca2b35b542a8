"""The one driver of a fit's stages. Each trainer's adapter only says how to score its model."""

from __future__ import annotations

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
from mixmix.training.proxies import ProxyTrainer
from mixmix.training.stream_learner import SCORED_SHARE, RunningFit, StreamLearner

ProxySource = ProxyTrainer | Mapping[str, Any] | None


@dataclass
class StageDriver:
    """Gathers the evidence that a rule asks for, and applies the weights that it returns."""

    stages: StageController
    settings: MixMaxRule
    """The evidence, reference and limits. It is the rule too, unless the user gave one."""
    examples: int | None = None
    rotates: bool = False
    """Whether each stage scores other examples. Progress from the start needs the same ones."""
    proxies: ProxySource = None
    keep_training: bool = False
    origin: dict[str, Any] | None = None
    """Where the stream stood when the fit began, if an earlier fit had drawn on it."""
    sums: torch.Tensor | None = None
    """(3, K) the stage's summed training losses, tokens and examples so far."""
    scores: Scores | None = None
    keeper: Keeper | None = None
    scored_share: float | None = SCORED_SHARE
    """With training losses, what is spent on groups that repeat. None then scores all in full."""
    gap_sums: np.ndarray | None = None

    @property
    def mixture(self) -> Mixture:
        """The later stages' mean, with each scarce group at the pace of its useful passes."""
        mean, held = self.stages.settled, HeldBack.of(self.stages.history)
        if not held.pace:
            return mean
        return Mixture(self._bounds(mean.names).nearest(held.applied_to(mean)), mean.names)

    def start(self, fit: RunningFit) -> dict[str, float]:
        """Begin a new fit on the data's weights. Returns figures to log."""
        data, settings = fit.data, self.settings
        self.origin = data.stream.state_dict() if data.stream.position else None
        self.sums = self.scores = self.gap_sums = None
        is_left_out = data.mixture.weights == 0
        if settings.floors is not None or settings.caps is not None:
            allowed = self._bounds(data.names).nearest(data.mixture.weights)
            data.mixture = Mixture(allowed, data.names)
        if settings.max_passes:
            data.budget.check(settings.max_passes)
            data.mixture = self._within_passes(data.mixture, fit)
        if (is_raised := is_left_out & (data.mixture.weights > 0)).any():
            warn(
                f"{listed(map(repr, data.names), is_raised)} was given the weight 0, but gets some "
                "because of floors, caps or max_passes. To leave it out, take it out of the data."
            )
        self.stages.start(data.mixture)
        if not isinstance(settings.reference, str):
            reference_losses(settings.reference, data.names)  # refuses a bad one before training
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
        """Add a training batch's sums over all ranks, without waiting for the device."""
        self.sums = sums if self.sums is None else self.sums.to(sums) + sums

    def step(self, fit: RunningFit) -> dict[str, float]:
        """At a stage's end, set the weights. Returns any figures to log."""
        metrics = self._end_stage(fit) if self.stages.is_stage_end(fit.done) else {}
        return metrics | (self.keeper.step(fit) if self.keeper else {})

    def conclude(self, fit: RunningFit) -> None:
        """Warn of what the finished fit has shown."""
        if self.keeper:
            self.keeper.conclude(fit)
        has_moved = self.stages.rule is self.settings and len(self.stages.history) > 1
        if has_moved and self.proxies is None:  # a solver warns by itself
            warn_if_collapsed(self.mixture)
        for sentence in HeldBack.of(self.stages.history).sentences():
            warn(sentence)

    def learner(self, fit: RunningFit) -> StreamLearner:
        data, (*earlier, latest) = fit.data, self.stages.history
        return StreamLearner(
            data,
            # The user may have set the weights since the stage began.
            history=[*earlier, replace(latest, weights=data.mixture.weights)],
            # A fit with no set end is taken to be halfway.
            progress=min(fit.done / fit.length, 1) if 0 < fit.length < np.inf else 0.5,
            drawn=data.stream.counts - (self.origin["counts"] if self.origin else 0),
            summed_losses=fit.summed_losses,
            examples=self.examples,
            rotates=self.rotates and not isinstance(self.settings.reference, str),
            proxy_scores=None if self.proxies is None else partial(self._proxy_scores, fit),
        )

    def state_dict(self) -> dict[str, Any]:
        sums = None if self.sums is None else self.sums.tolist()
        kept = {"keeper": self.keeper.state_dict()} if self.keeper else {}
        gap_sums = None if self.gap_sums is None else self.gap_sums.tolist()
        gaps = {"scored_share": self.scored_share, "gap_sums": gap_sums}
        return self.stages.state_dict() | {"origin": self.origin, "sums": sums} | gaps | kept

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.stages.load_state_dict(state)
        self.origin, self.scores = state.get("origin"), None
        self.sums = torch.tensor(state["sums"]) if state.get("sums") else None
        self.scored_share = state.get("scored_share")  # a release's fit goes on as it began
        self.gap_sums = np.array(state["gap_sums"]) if state.get("gap_sums") else None
        if self.keeper and state.get("keeper"):
            self.keeper.load_state_dict(state["keeper"])

    def _end_stage(self, fit: RunningFit) -> dict[str, float]:
        learner = self.learner(fit)
        if self.sums is not None:
            learner, self.sums = self._reading(learner, self.sums.cpu().double().numpy()), None
        elif self.settings.evidence == "training" and fit.done:
            raise InputError(
                'evidence="training" needs the losses of the training batches: use the training '
                "step of a MixMaxModule, or call the controller's `record` for each batch."
            )
        mixture = self._within_passes(self.stages.end_stage(learner, fit.ranks.broadcast), fit)
        fit.data.mixture = self.stages.history[-1] = mixture
        gap = {} if mixture.gap is None else {"gap": mixture.gap}
        return stage_metrics(fit.data, mixture.group_losses) | gap

    def _reading(self, learner: StreamLearner, sums: np.ndarray) -> StreamLearner:
        """The learner with the stage's training losses, as far as they are evidence."""
        reading = replace(learner, stage_sums=sums)
        if self.scored_share is None:
            return reading if (learner.passes <= learner.progress).all() else learner
        earlier = np.zeros_like(sums) if self.gap_sums is None else self.gap_sums
        reading, self.gap_sums = reading.corrected(self.scored_share, earlier)
        return reading

    def _within_passes(self, mixture: Mixture, fit: RunningFit) -> Mixture:
        """The nearest weights that would keep to `max_passes` if they held for the whole fit."""
        if not (passes := self.settings.max_passes):
            return mixture
        return replace(mixture, weights=fit.data.budget.limited(mixture.weights, passes))

    def _proxy_scores(self, fit: RunningFit) -> Scores:
        data, proxies = fit.data, self.proxies
        if self.scores is not None and not self.keep_training:
            return self.scores
        if isinstance(proxies, ProxyTrainer):
            # After a resume this replays the earlier fits, which gives the same proxies again.
            while proxies.fits <= fit.done // self.stages.every * self.keep_training:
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
    """What every trainer logs of each group."""
    tables = {"weight": data.mixture.as_dict(), "share": data.shares(), "passes": data.passes()}
    if held_out_losses is not None:
        tables["held_out_loss"] = dict(zip(data.names, held_out_losses, strict=True))
    return {f"{key}/{g}": float(v) for key, table in tables.items() for g, v in table.items()}

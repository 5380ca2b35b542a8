"""Propose group weights, check them on validation data, and train the final model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmix.errors import MixmixWarning
from mixmix.mixture import Bounds, MixMaxRule, Mixture, StageRule
from mixmix.tabular.boosting import Boosting, blend_mixture
from mixmix.tabular.boosting_plan import FOLDS, SMALL_ROWS, can_boost
from mixmix.tabular.features import Feature
from mixmix.tabular.group_models import ProxyEnsemble
from mixmix.tabular.learner import PaperLearner, TableLearner
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric
from mixmix.tabular.selection import Selection, candidates, compare_candidates, warn_if_overfit
from mixmix.tabular.weighted_fit import Fitter, Model, xgboost


@dataclass(frozen=True)
class Trained:
    model: Model | ProxyEnsemble
    history: list[Mixture]
    proposed: Mixture
    chosen: Mixture
    selection: Selection | None
    """Validation comparison of the candidate weights. None if the check was skipped."""


@dataclass(frozen=True)
class TableFit:
    """One training run on a table. `method` and later fields are `MixMaxClassifier`'s arguments."""

    rows: EncodedRows
    features: list[Feature]
    n_classes: int | None
    rng: np.random.Generator
    method: str
    select_by: Metric | None
    ensemble: bool
    callback: StageRule | None
    stages: int | None
    folds: int | None

    def with_xgboost(self, params: Mapping[str, Any]) -> Trained:
        """Train XGBoost, updating the weights between boosting rounds if the settings allow it.

        Otherwise fall back to `with_whole_models`.
        """
        needs_whole_models = self.stages is not None or self.method == "mixmax-paper"
        if needs_whole_models or not can_boost(self.rows, self.n_classes, params):
            trees = xgboost(self.features, self.n_classes is not None, params)
            return self.with_whole_models(Fitter(trees, self.n_classes))
        boosting = Boosting(
            self.rows, self.features, self.n_classes, params, self.folds, self.rng, self._bounds()
        )
        if self.ensemble and self._has_groups:
            return self.with_whole_models(boosting.proxy_fitter())
        return self._by_rounds(boosting, stops_early=not params.get("n_estimators"))

    def _by_rounds(self, boosting: Boosting, stops_early: bool) -> Trained:
        """Train a booster per fold, updating the group weights between boosting rounds."""
        if self.method != "mixmax" or not self._has_groups:
            fit = boosting.balanced if self.method == "balanced" else boosting.natural
            history = [Mixture.balanced(self.rows.names)]
            return Trained(boosting.model([(fit, 1.0)]), history, fit.mixture, fit.mixture, None)
        with _ignore_collapse_warning(self.select_by is not None):
            proposed = boosting.adapt(self.callback)
        chosen, selection = [(proposed, 1.0)], None
        if self.select_by is not None:
            selection, options = boosting.select(proposed)
            chosen = options[selection.best(self.select_by)]
            if not stops_early:
                advice = (
                    "Leave n_estimators unset, so that early stopping chooses the number of trees."
                )
                warn_if_overfit(selection, boosting.folds.held_out, self.n_classes, advice)
        model = boosting.model(chosen)
        return Trained(model, proposed.history, proposed.mixture, blend_mixture(chosen), selection)

    def with_whole_models(self, fitter: Fitter) -> Trained:
        """Choose the weights with fully trained models, then train the final model on all rows."""
        rows, is_paper = self.rows, self.method == "mixmax-paper"
        is_small = len(rows.y) < SMALL_ROWS and self.stages is None and not is_paper
        folds = self.folds or (FOLDS if is_small else 2)
        learner_class = PaperLearner if is_paper else TableLearner
        learner = learner_class(rows, self.features, fitter, folds, self.rng)
        selection = None
        if self.method == "natural" or not self._has_groups:
            proposed = chosen = rows.natural()
        elif self.method == "balanced":
            proposed = chosen = learner.mixture
        else:
            default = MixMaxRule(steps=20, step_size=0.1) if is_paper else MixMaxRule()
            select_by = None if is_paper else self.select_by
            with _ignore_collapse_warning(select_by is not None):
                proposed = chosen = learner.run(self.callback or default, self.stages or 1)
            if select_by is not None:
                options = candidates(rows.natural(), proposed, self._bounds())
                # Cross-validated, so that every row of a small group helps to judge them.
                predictions = map(learner.cross_validate, options.values())
                selection = compare_candidates(options, predictions, rows, self.rng)
                chosen = options[selection.best(select_by)]
                warn_if_overfit(selection, rows, self.n_classes, "Use a simpler model.")
        model = (
            ProxyEnsemble(learner.proxies, chosen)
            if self.ensemble and self._has_groups
            else fitter.fit(rows.X, rows.y, rows.weights_for(chosen))
        )
        return Trained(model, learner.history, proposed, chosen, selection)

    @property
    def _has_groups(self) -> bool:
        return len(self.rows.names) > 1

    def _bounds(self) -> Bounds:
        """Return the callback's floors and caps, or no limits if the callback is not used."""
        rule = self.callback
        if isinstance(rule, MixMaxRule) and self.method == "mixmax" and self._has_groups:
            return Bounds(self.rows.names, rule.floors, rule.caps)
        return Bounds(self.rows.names)


@contextmanager
def _ignore_collapse_warning(will_validate: bool) -> Iterator[None]:
    """Silence the "weights have collapsed" warning if validation will check the weights."""
    with warnings.catch_warnings():
        if will_validate:
            warnings.filterwarnings("ignore", "The weights have collapsed", MixmixWarning)
        yield

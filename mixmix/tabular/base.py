"""What the classifier and the regressor share: parameters, input checks and the fit."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from mixmix.errors import InputError, MixmixWarning, suggest
from mixmix.mixture import Bounds, MixMaxRule, Mixture, StageRule
from mixmix.tabular.features import describe, encode
from mixmix.tabular.groups import GroupLabels
from mixmix.tabular.learner import PaperLearner, TableLearner
from mixmix.tabular.models import Fitter, Model, weight_argument, xgboost
from mixmix.tabular.proxies import ProxyEnsemble
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric, check_metric
from mixmix.tabular.selection import Selection, candidates, select

METHODS = ("mixmax", "mixmax-paper", "balanced", "natural")


class MixMaxEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        estimator: BaseEstimator | None = None,
        *,
        method: str = "mixmax",
        select_by: Metric | None = "loss",
        ensemble: bool = False,
        callback: StageRule | None = None,
        stages: int = 1,
        folds: int = 2,
        random_state: int | np.random.RandomState | None = None,
        **xgboost_params: Any,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.select_by = select_by
        self.ensemble = ensemble
        self.callback = callback
        self.stages = stages
        self.folds = folds
        self.random_state = random_state
        self._xgboost_params = xgboost_params

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | self._xgboost_params

    def set_params(self, **params: Any) -> Self:
        own = self._get_param_names()
        passed_on = {k: v for k, v in params.items() if k not in own and "__" not in k}
        self._xgboost_params = self._xgboost_params | passed_on
        return super().set_params(**{k: v for k, v in params.items() if k not in passed_on})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Choose the weights and train on them.

        Args:
            X: (N, D) an array, or a DataFrame with numbers, text, categories, dates and gaps.
            y: (N,) the targets.
            groups: (N,) each row's group, or (N, G) several columns to cross.
        """
        self.__dict__.pop("_model", None)  # a fit that fails must not leave the last one half alive
        self._check_params()
        table = self._as_table(X, y, reset=True)
        targets, n_classes = self._encode_targets(y)
        check_consistent_length(table, targets)
        self.features_ = describe(table)
        known, numbers = GroupLabels.of(groups, len(table))
        rows = EncodedRows(self._encode(table), targets, numbers, known.names)

        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        fitter = self._fitter(n_classes, wants_frames=isinstance(X, pd.DataFrame), rng=rng)
        kind = PaperLearner if self.method == "mixmax-paper" else TableLearner
        learner = kind(rows, self.features_, fitter, self.folds, rng)
        proposed, chosen = self._choose(learner, rng)

        self.weights_, self.proposed_weights_ = known.shares(chosen), known.shares(proposed)
        self.history_ = learner.history
        self._model: Model | ProxyEnsemble = (
            ProxyEnsemble(learner.proxies, chosen)
            if self.ensemble and len(rows.names) > 1
            else fitter.fit(rows.X, rows.y, rows.weights_for(chosen))
        )
        self.estimator_ = getattr(self._model, "estimator", None)
        return self

    def _choose(self, learner: TableLearner, rng: np.random.Generator) -> tuple[Mixture, Mixture]:
        """The proposed weights and the chosen ones."""
        self._selection: Selection | None = None
        self.candidates_ = self.verdict_ = None
        natural = learner.rows.natural()
        if self.method == "natural" or len(natural.names) == 1:
            return natural, natural
        if self.method == "balanced":
            return learner.mixture, learner.mixture
        is_paper = self.method == "mixmax-paper"
        rule = self.callback or (MixMaxRule(steps=20, step_size=0.1) if is_paper else MixMaxRule())
        if is_paper or self.select_by is None:
            return learner.run(rule, self.stages), learner.mixture

        with warnings.catch_warnings():  # a proposal may collapse: it is tested before it is used
            warnings.filterwarnings("ignore", "The weights have collapsed", MixmixWarning)
            proposed = learner.run(rule, self.stages)
        limits = (rule.floors, rule.caps) if isinstance(rule, MixMaxRule) else (None, None)
        options = candidates(natural, proposed, Bounds(natural.names, *limits))
        self._selection = select(learner, options, rng)
        best, table = self._selection.best(self.select_by), self._selection.tables[self.select_by]
        self.candidates_ = table.assign(chosen=table.index == best)
        self.verdict_ = self._selection.verdict(self.select_by)
        return proposed, options[best]

    def _check_params(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. {suggest(str(self.method), METHODS)}")
        if self.select_by is not None:
            check_metric(self.select_by, is_classifier(self), "select_by")
        for name, least in ("stages", 1), ("folds", 2):
            if not isinstance(value := getattr(self, name), Integral) or value < least:
                raise InputError(f"{name} is {value!r}; it must be a whole number from {least}.")
        if self.estimator is not None:
            weight_argument(self.estimator)
            for name in self._xgboost_params:
                raise InputError(f"{name} is for the default XGBoost. Set it on your estimator.")

    def _fitter(
        self, n_classes: int | None, wants_frames: bool, rng: np.random.Generator
    ) -> Fitter:
        if self.estimator is not None:
            return Fitter(self.estimator, n_classes, self.features_ if wants_frames else None)
        seed = self.random_state if isinstance(self.random_state, Integral) else rng.integers(2**31)
        params = self._xgboost_params | {"random_state": int(seed)}
        return Fitter(xgboost(self.features_, n_classes is not None, params), n_classes)

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, int | None]:
        """The targets as numbers, and how many classes there are."""
        raise NotImplementedError

    def _encode(self, table: pd.DataFrame) -> NDArray:
        return encode(self.features_, table, np.float32 if self.estimator is None else np.float64)

    def _as_table(self, X: Any, y: Any = "no_validation", reset: bool = False) -> pd.DataFrame:
        if not isinstance(X, pd.DataFrame):
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        elif X.empty:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        elif not reset and set(getattr(self, "feature_names_in_", [None])) <= set(X.columns):
            X = X[self.feature_names_in_]
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        if isinstance(X, pd.DataFrame):
            return X
        return pd.DataFrame(X, copy=False).apply(_numbers_if_possible)

    def _predict(self, X: Any) -> NDArray:
        check_is_fitted(self)
        return self._model.predict(self._encode(self._as_table(X)))


def _numbers_if_possible(column: pd.Series) -> pd.Series:
    """An array has one type for all its columns, so text in one hides the numbers in another."""
    try:
        return column if column.dtype.kind in "biufM" else column.astype(np.float64)
    except ValueError:
        return column

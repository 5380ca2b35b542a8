"""What the classifier and the regressor share: parameters, input checks and the fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags, check_random_state, gen_batches
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from xgboost import XGBModel

from mixmix.errors import InputError, MixmixWarning, suggest
from mixmix.mixture import Bounds, MixMaxRule, Mixture, StageRule
from mixmix.tabular.boosting import Boosting, mixture_of
from mixmix.tabular.explaining import contributions, name_columns
from mixmix.tabular.features import Feature, Labels, decode, describe, encode
from mixmix.tabular.groups import GroupLabels
from mixmix.tabular.inputs import (
    DENSE_CELLS,
    as_array,
    as_pandas,
    as_sample_weight,
    numbers_if_possible,
    without_zeros,
)
from mixmix.tabular.learner import PaperLearner, TableLearner
from mixmix.tabular.models import (
    Fitter,
    Model,
    weight_argument,
    xgboost,
)
from mixmix.tabular.parameters import checked
from mixmix.tabular.plan import FOLDS, SMALL_ROWS, can_boost
from mixmix.tabular.proxies import ProxyEnsemble
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric, check_metric
from mixmix.tabular.selection import Selection, candidates, select, warn_if_overfit
from mixmix.tabular.threads import threads_for

METHODS = ("mixmax", "mixmax-paper", "balanced", "natural")

Fitted = tuple[Model | ProxyEnsemble, Mixture, Mixture]
"""A model, the weights that were proposed, and those that were chosen."""


class MixMaxEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True, "sample_weight": True}
    _is_sparse = False
    """Whether the model was trained on a sparse matrix, and so is asked with one."""
    _is_frame = False
    """scikit-learn keeps a DataFrame's names only if they are text."""
    _labels: Labels | None = None
    """The names and categories that XGBoost knows the columns by."""

    def __init__(
        self,
        estimator: BaseEstimator | None = None,
        *,
        method: str = "mixmax",
        select_by: Metric | None = "loss",
        ensemble: bool = False,
        callback: StageRule | None = None,
        stages: int | None = None,
        folds: int | None = None,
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
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Choose the weights and train on them.

        `X` is an array, a sparse matrix, or a pandas or polars DataFrame with numbers, text,
        categories, dates and gaps. `groups` has each row's group, or several columns to cross.
        `sample_weight` says how much each row counts, in training and in its group's loss, as
        survey weights do. Only their ratios matter.
        """
        self.__dict__.pop("_model", None)  # a fit that fails must not leave the last one half alive
        self._check_params()
        X = as_pandas(X)
        table = self._as_table(X, y, reset=True)
        targets, n_classes = self._encode_targets(y)
        check_consistent_length(table, targets)
        weights = as_sample_weight(sample_weight, len(targets))
        known, numbers = GroupLabels.of(groups, len(targets), weights)
        if weights is not None:
            table, targets, weights = (part[weights > 0] for part in (table, targets, weights))
        self._is_sparse, self._is_frame = issparse(table), isinstance(X, pd.DataFrame)
        if self._is_sparse:
            self.features_ = [Feature(str(column), "number") for column in range(table.shape[1])]
        else:
            self.features_ = describe(table)
        rows = EncodedRows(self._encode(table), targets, numbers, known.names, weights)

        rng = generator_for(self.random_state)
        self.candidates_: pd.DataFrame | None = None
        self.verdict_: str | None = None
        self.history_ = [Mixture.balanced(rows.names)]
        if self.estimator is not None:
            features = self.features_ if isinstance(X, pd.DataFrame) else None
            fitter = Fitter(self.estimator, n_classes, features)
            model, proposed, chosen = self._fit_whole_models(rows, fitter, rng)
        else:
            with threads_for(rows.X.size):
                model, proposed, chosen = self._fit_xgboost(rows, n_classes, rng)

        self.weights_, self.proposed_weights_ = known.shares(chosen), known.shares(proposed)
        self.estimator_: Any = getattr(model, "estimator", None)
        is_named = self.estimator is None and self._is_frame
        self._labels = name_columns(self.estimator_, self.features_, X) if is_named else None
        self._model: Model | ProxyEnsemble = model
        return self

    @property
    def feature_importances_(self) -> pd.Series:
        """The final model's importances, under the columns' names."""
        check_is_fitted(self)
        if self.estimator_ is None:
            raise AttributeError("There is no single final model, so there are no importances.")
        return pd.Series(self.estimator_.feature_importances_, self._columns(), name="importance")

    def shap_values(self, X: Any) -> pd.DataFrame:
        """How much each column adds to each row's prediction, for XGBoost.

        With the last column, "(bias)", a row sums to the prediction, or to its log-odds for the
        second of two classes. With more classes, `values[label]` sums to that class's logit.
        """
        check_is_fitted(self)
        if self.estimator is not None or not isinstance(self.estimator_, XGBModel):
            raise InputError(
                "shap_values needs the default XGBoost, and no ensemble. Give another explainer "
                "estimator_ and encode(X)."
            )
        table, classes = self._as_table(as_pandas(X)), getattr(self, "classes_", None)
        values = contributions(self.estimator_, self._encode(table), self._columns(), classes)
        return values if issparse(table) else values.set_axis(table.index)

    def encode(self, X: Any) -> Any:
        """X as `estimator_` takes it: dates as days since 1970, and categories as in training."""
        check_is_fitted(self)
        table = self._as_table(as_pandas(X))
        rows = self._encode(table)
        if self._labels:
            rows = decode(self._labels, rows)
        elif isinstance(self._model, Model):
            rows = self._model.fitter.present(rows)
        return rows.set_axis(table.index) if isinstance(rows, pd.DataFrame) else rows

    def _fit_xgboost(
        self, rows: EncodedRows, n_classes: int | None, rng: np.random.Generator
    ) -> Fitted:
        seed = self.random_state if isinstance(self.random_state, Integral) else rng.integers(2**31)
        params = checked(self._xgboost_params, n_classes is not None) | {"random_state": int(seed)}
        fitter = Fitter(xgboost(self.features_, n_classes is not None, params), n_classes)
        is_fixed = self.stages is not None or self.method == "mixmax-paper"
        # Stopping goes by squared error, which would cut a quantile's trees short.
        if (
            is_fixed
            or params.get("objective") == "reg:quantileerror"
            or not can_boost(rows, n_classes, params)
        ):
            return self._fit_whole_models(rows, fitter, rng)
        bounds = self._bounds(rows.names)
        boosting = Boosting(rows, self.features_, n_classes, params, self.folds, rng, bounds)
        if self.ensemble and len(rows.names) > 1:
            return self._fit_whole_models(rows, boosting.proxy_fitter(), rng)
        return self._fit_by_rounds(rows, boosting)

    def _fit_by_rounds(self, rows: EncodedRows, boosting: Boosting) -> Fitted:
        """The weights move while the trees grow."""
        if self.method == "natural" or len(rows.names) == 1:
            proposed = boosting.natural
        elif self.method == "balanced":
            proposed = boosting.balanced
        else:
            with _quiet_about_collapse(self.select_by is not None):
                proposed = boosting.adapt(self.callback)
            self.history_ = proposed.history
        blend = [(proposed, 1.0)]
        if self.method == "mixmax" and len(rows.names) > 1 and self.select_by is not None:
            selection, blends = boosting.select(proposed)
            blend, folds = blends[self._choose(selection, self.select_by)], boosting.folds
            if self._xgboost_params.get("n_estimators"):
                advice = "Leave n_estimators unset, so that validation stops the trees."
                warn_if_overfit(selection, folds.held_out, folds.n_classes, advice)
        return boosting.model(blend), proposed.mixture, mixture_of(blend)

    def _fit_whole_models(
        self, rows: EncodedRows, fitter: Fitter, rng: np.random.Generator
    ) -> Fitted:
        """The weights are settled first, and then one model is trained on all the rows."""
        is_paper = self.method == "mixmax-paper"
        is_small = len(rows.y) < SMALL_ROWS and self.stages is None and not is_paper
        folds = self.folds or (FOLDS if is_small else 2)
        kind = PaperLearner if is_paper else TableLearner
        learner = kind(rows, self.features_, fitter, folds, rng)
        self.history_ = learner.history
        if self.method == "natural" or len(rows.names) == 1:
            proposed = chosen = rows.natural()
        elif self.method == "balanced":
            proposed = chosen = learner.mixture
        else:
            default = MixMaxRule(steps=20, step_size=0.1) if is_paper else MixMaxRule()
            select_by = None if is_paper else self.select_by
            with _quiet_about_collapse(select_by is not None):
                proposed = chosen = learner.run(self.callback or default, self.stages or 1)
            if select_by is not None:
                options = candidates(rows.natural(), proposed, self._bounds(rows.names))
                selection = select(learner, options, rng)
                chosen = options[self._choose(selection, select_by)]
                warn_if_overfit(selection, rows, fitter.n_classes, "Use a simpler model.")
        if self.ensemble and len(rows.names) > 1:
            return ProxyEnsemble(learner.proxies, chosen), proposed, chosen
        return fitter.fit(rows.X, rows.y, rows.weights_for(chosen)), proposed, chosen

    def _choose(self, selection: Selection, metric: Metric) -> str:
        """Record a comparison of candidates, and name its winner."""
        best, table = selection.best(metric), selection.tables[metric]
        self.verdict_ = selection.verdict(metric)
        self.candidates_ = table.assign(chosen=table.index == best)
        return best

    def _bounds(self, names: tuple[str, ...]) -> Bounds:
        """The callback's floors and caps, where the callback is used."""
        rule = self.callback
        if isinstance(rule, MixMaxRule) and self.method == "mixmax" and len(names) > 1:
            return Bounds(names, rule.floors, rule.caps)
        return Bounds(names)

    def _check_params(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. {suggest(str(self.method), METHODS)}")
        if self.select_by is not None:
            check_metric(self.select_by, is_classifier(self), "select_by")
        for name, least in ("stages", 1), ("folds", 2):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, Integral) or value < least):
                raise InputError(f"{name} is {value!r}; it must be a whole number from {least}.")
        if self.estimator is not None:
            weight_argument(self.estimator)
            for name in self._xgboost_params:
                raise InputError(f"{name} is for the default XGBoost. Set it on your estimator.")

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, int | None]:
        """The targets as numbers, and how many classes there are."""
        raise NotImplementedError

    def _encode(self, table: Any) -> Any:
        dtype = np.float32 if self.estimator is None else np.float64
        if issparse(table) and not self._is_sparse:
            table = pd.DataFrame(table.toarray(), copy=False)
        matrix = table if issparse(table) else encode(self.features_, table, dtype)
        return without_zeros(matrix, dtype) if self._is_sparse else matrix

    def _as_table(self, X: Any, y: Any = "no_validation", reset: bool = False) -> Any:
        """A DataFrame with the columns in training's order, or a sparse matrix."""
        if not isinstance(X, pd.DataFrame):
            X = as_array(X, self)
        elif X.empty:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        elif not reset:
            X = self._in_order(X)
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        if issparse(X) and reset and X.shape[0] * X.shape[1] <= DENSE_CELLS:
            X = X.toarray()
        if issparse(X) or isinstance(X, pd.DataFrame):
            return X
        table = pd.DataFrame(X, copy=False)
        return table.apply(numbers_if_possible) if reset else table

    def _in_order(self, X: pd.DataFrame) -> pd.DataFrame:
        by_name = {str(column): column for column in X.columns}
        names = [feature.name for feature in self.features_]
        is_named = hasattr(self, "feature_names_in_") or self._is_frame
        return (
            X[[by_name[name] for name in names]] if is_named and {*names} <= by_name.keys() else X
        )

    def _columns(self) -> pd.Index:
        names = [feature.name for feature in self.features_]
        is_named = hasattr(self, "feature_names_in_") or self._is_frame
        return pd.Index(names) if is_named else pd.RangeIndex(len(names))

    def _predict(self, X: Any) -> NDArray:
        check_is_fitted(self)
        table = self._as_table(as_pandas(X))
        parts = [table]
        if issparse(table) and not self._is_sparse:  # as an array, it might not fit in memory
            rows, width = table.shape
            parts = [table[batch] for batch in gen_batches(rows, max(1, DENSE_CELLS // width))]
        return np.concatenate([self._model.predict(self._encode(part)) for part in parts])


def generator_for(random_state: int | np.random.RandomState | None) -> np.random.Generator:
    return np.random.default_rng(check_random_state(random_state).randint(2**31))


@contextmanager
def _quiet_about_collapse(is_tested: bool) -> Iterator[None]:
    """A proposal may collapse onto one group, so long as it is tested before it is used."""
    with warnings.catch_warnings():
        if is_tested:
            warnings.filterwarnings("ignore", "The weights have collapsed", MixmixWarning)
        yield

"""What the classifier and the regressor share: scikit-learn's interface, and reading X."""

from __future__ import annotations

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags, check_array, check_random_state, gen_batches
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from xgboost import XGBModel

from mixmix.errors import InputError, suggest
from mixmix.mixture import MixMaxRule, StageRule
from mixmix.tabular.clusters import Clusters, find_clusters
from mixmix.tabular.explaining import contributions, name_columns
from mixmix.tabular.features import Feature, Labels, decode, describe, encode
from mixmix.tabular.fit_and_select import TableFit, Trained
from mixmix.tabular.frames import (
    DENSE_CELLS,
    as_pandas,
    as_sample_weight,
    numbers_if_possible,
    with_gaps_kept,
    without_zeros,
)
from mixmix.tabular.group_labels import GroupLabels, row_labels
from mixmix.tabular.group_models import ProxyEnsemble
from mixmix.tabular.leaks import warn_of_keys
from mixmix.tabular.parameters import checked
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric, check_metric
from mixmix.tabular.threads import threads_for
from mixmix.tabular.weighted_fit import Fitter, Model, weight_argument

METHODS = ("mixmax", "mixmax-paper", "balanced", "natural")


class MixMaxEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar[dict[str, bool]] = {
        "groups": True,
        "sample_weight": True,
        "keep_together": True,
    }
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
        keep_together: ArrayLike | Clusters | None = None,
    ) -> Self:
        """Choose the weights and train on them.

        `X` is an array, a sparse matrix, or a pandas or polars DataFrame with numbers, text,
        categories, dates and gaps. `groups` has each row's group, or several columns to cross.
        `sample_weight` says how much each row counts, in training and in its group's loss, as
        survey weights do. Only their ratios matter. `keep_together` has a key for each row, such as
        its patient. Rows that share one stay in one validation fold, as repeated rows always do.

        Returns:
            The estimator, fitted.

        Raises:
            InputError: if a parameter is unknown or out of range, a target or a group is missing,
                or a sample weight is negative.
        """
        self.__dict__.pop("_model", None)  # a fit that fails must not leave the last one half alive
        self._check_params()
        X = as_pandas(X)
        table = self._as_table(X, y, reset=True)
        targets, n_classes = self._encode_targets(y)
        check_consistent_length(table, targets)
        weights = as_sample_weight(sample_weight, len(targets))
        n_rows, kept = len(targets), slice(None) if weights is None else weights > 0
        table, targets = table[kept], targets[kept]
        self._is_sparse, self._is_frame = issparse(table), isinstance(X, pd.DataFrame)
        if self._is_sparse:
            self.features_ = [Feature(str(column), "number") for column in range(table.shape[1])]
        else:
            self.features_ = describe(table)
        matrix = self._encode(table)
        if isinstance(keep_together, Clusters):
            clusters = keep_together.numbers
        elif keep_together is not None:
            keys = pd.factorize(row_labels(keep_together, n_rows, "keep_together"))[0]
            clusters = find_clusters(matrix, targets, keys[kept])
        else:
            clusters = find_clusters(matrix, targets)
            if self._is_frame:
                warn_of_keys(table, targets, clusters, "pass it to fit as keep_together")
        known, numbers = GroupLabels.of(groups, n_rows, weights, clusters)
        weights = None if weights is None else weights[kept]
        rows = EncodedRows(matrix, targets, numbers, known.names, weights, clusters)

        trained = self._train(rows, n_classes)
        self.history_ = trained.history
        self.weights_ = known.shares(trained.chosen)
        self.proposed_weights_ = known.shares(trained.proposed)
        self.candidates_: pd.DataFrame | None = None
        self.verdict_: str | None = None
        if trained.selection and self.select_by:
            self.candidates_ = trained.selection.table(self.select_by)
            self.verdict_ = trained.selection.verdict(self.select_by)
        self.estimator_: Any = getattr(trained.model, "estimator", None)
        is_named = self.estimator is None and self._is_frame
        self._labels = name_columns(self.estimator_, self.features_, X) if is_named else None
        self._model: Model | ProxyEnsemble = trained.model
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

        Returns:
            A DataFrame with a row for each row of X.

        Raises:
            InputError: for an ensemble, or an estimator of your own.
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

    def _train(self, rows: EncodedRows, n_classes: int | None) -> Trained:
        rng = generator_for(self.random_state)
        fit = TableFit(
            rows,
            self.features_,
            n_classes,
            rng,
            method=self.method,
            select_by=self.select_by,
            ensemble=self.ensemble,
            callback=self.callback,
            stages=self.stages,
            folds=self.folds,
        )
        if self.estimator is not None:
            frame_of = self.features_ if self._is_frame else None
            return fit.with_whole_models(Fitter(self.estimator, n_classes, frame_of))
        seed = self.random_state if isinstance(self.random_state, Integral) else rng.integers(2**31)
        params = checked(self._xgboost_params, n_classes is not None) | {"random_state": int(seed)}
        with threads_for(rows.X.size):
            return fit.with_xgboost(params)

    def _check_params(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. {suggest(str(self.method), METHODS)}")
        if self.select_by is not None:
            check_metric(self.select_by, is_classifier(self), "select_by")
        for name, least in ("stages", 1), ("folds", 2):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, Integral) or value < least):
                raise InputError(f"{name} is {value!r}; it must be a whole number from {least}.")
        rule = self.callback
        if isinstance(rule, MixMaxRule) and (rule.max_passes or isinstance(rule.reference, str)):
            raise InputError('max_passes and reference="start" are for torch models, not trees.')
        if getattr(rule, "keeper", None) or not getattr(rule, "adapt", True):
            raise InputError("`keep` and adapt=False are for torch models, not trees.")
        if self.estimator is not None:
            weight_argument(self.estimator)
            if self._xgboost_params:
                name = next(iter(self._xgboost_params))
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
            X = with_gaps_kept(X)
            X = check_array(X, "csr", dtype=None, ensure_all_finite=False, estimator=self)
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
        """By name if training's columns had names, and X has them all."""
        by_name, names = {str(column): column for column in X.columns}, self._columns()
        return X[[by_name[name] for name in names]] if {*names} <= by_name.keys() else X

    def _columns(self) -> pd.Index:
        """Training's columns: their names, or their positions if they had none."""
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

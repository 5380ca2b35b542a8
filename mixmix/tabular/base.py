"""Implement the scikit-learn interface and input handling that both estimators share."""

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

from mixmix.data.row_labels import as_pandas, row_labels
from mixmix.errors import InputError, suggest
from mixmix.mixture import MixMaxRule, StageRule
from mixmix.tabular.clusters import Clusters, find_clusters
from mixmix.tabular.explaining import contributions, name_columns
from mixmix.tabular.features import Feature, Labels, decode, describe, encode
from mixmix.tabular.fit_and_select import TableFit, Trained
from mixmix.tabular.frames import (
    DENSE_CELLS,
    as_sample_weight,
    numbers_if_possible,
    preserve_missing,
    without_zeros,
)
from mixmix.tabular.group_labels import GroupLabels
from mixmix.tabular.group_models import ProxyEnsemble
from mixmix.tabular.leaks import warn_of_keys
from mixmix.tabular.parameters import check_params, move_class_weight_to_rows
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric, check_metric
from mixmix.tabular.threads import threads_for
from mixmix.tabular.weighted_fit import Fitter, Model, weight_argument

METHODS = ("mixmax", "mixmax-paper", "balanced", "natural")


class MixMaxEstimator(BaseEstimator):
    """Base class of `MixMaxClassifier` and `MixMaxRegressor`."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {
        "groups": True,
        "sample_weight": True,
        "keep_together": True,
    }
    _is_sparse = False
    """True if training used a sparse matrix. Prediction inputs are then made sparse too."""
    _is_frame = False
    """True if X was a DataFrame. scikit-learn only records that if the column names are strings."""
    _labels: Labels | None = None
    """Column names and categories as stored in the XGBoost model."""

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
        constructor_params = self._get_param_names()
        for_xgboost = {
            k: v for k, v in params.items() if k not in constructor_params and "__" not in k
        }
        self._xgboost_params = self._xgboost_params | for_xgboost
        return super().set_params(**{k: v for k, v in params.items() if k not in for_xgboost})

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
        """Choose the group weights and train a model on them.

        Args:
            X: an array, a sparse matrix, or a pandas or polars DataFrame. Columns may hold numbers,
                text, categories, dates and missing values.
            y: (N,) class labels or regression targets.
            groups: each row's group. With several columns, each combination of values is a group.
            sample_weight: (N,) row weights, such as survey weights. They apply both in training and
                in each group's loss. Only their ratios matter.
            keep_together: a key for each row, such as a patient ID. Rows that share a key stay in
                the same validation fold. Duplicate rows always do.

        Returns:
            The fitted estimator.

        Raises:
            InputError: if a parameter is unknown or out of range, a target or a group is missing,
                or a sample weight is negative.
        """
        self.__dict__.pop("_model", None)  # if this fit fails, the estimator must count as unfitted
        self._check_params()
        X = as_pandas(X)
        table = self._as_table(X, y, reset=True)
        targets, n_classes = self._encode_targets(y)
        check_consistent_length(table, targets)
        weights = as_sample_weight(sample_weight, len(targets))
        params, weights = move_class_weight_to_rows(
            self._xgboost_params, targets, n_classes, weights
        )
        n_rows = len(targets)
        kept = slice(None) if weights is None else weights > 0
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
        group_labels, group_ids = GroupLabels.of(groups, n_rows, weights, clusters)
        weights = None if weights is None else weights[kept]
        rows = EncodedRows(matrix, targets, group_ids, group_labels.names, weights, clusters)

        trained = self._train(rows, n_classes, params)
        self.history_ = trained.history
        self.weights_ = group_labels.shares(trained.chosen)
        self.proposed_weights_ = group_labels.shares(trained.proposed)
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
        """Feature importances of the final model, as a Series indexed by column name."""
        check_is_fitted(self)
        if self.estimator_ is None:
            raise AttributeError(
                "There is no single final model (e.g. ensemble=True), so there are no importances."
            )
        return pd.Series(self.estimator_.feature_importances_, self._columns(), name="importance")

    def shap_values(self, X: Any) -> pd.DataFrame:
        """Compute each column's contribution to each row's prediction, with XGBoost's TreeSHAP.

        Each row, including the last column "(bias)", sums to the prediction. For two classes, it
        sums to the log-odds of the second class. For more, `values[label]` sums to that class's
        logit.

        Args:
            X: rows to explain, with the same columns as in `fit`.

        Returns:
            A DataFrame with a row for each row of X.

        Raises:
            InputError: if the model is an ensemble, or uses a custom `estimator`.
        """
        check_is_fitted(self)
        if self.estimator is not None or not isinstance(self.estimator_, XGBModel):
            raise InputError(
                "shap_values needs the default XGBoost model: no ensemble and no custom estimator. "
                "For a custom estimator, pass estimator_ and encode(X) to another explainer."
            )
        table, classes = self._as_table(as_pandas(X)), getattr(self, "classes_", None)
        values = contributions(self.estimator_, self._encode(table), self._columns(), classes)
        return values if issparse(table) else values.set_axis(table.index)

    def encode(self, X: Any) -> Any:
        """Convert X to the input format of `estimator_`.

        Args:
            X: rows with the same columns as in `fit`.

        Returns:
            The rows, with dates as days since 1970 and categories coded as in training.
        """
        check_is_fitted(self)
        table = self._as_table(as_pandas(X))
        rows = self._encode(table)
        if self._labels:
            rows = decode(self._labels, rows)
        elif isinstance(self._model, Model):
            rows = self._model.fitter.to_input(rows)
        return rows.set_axis(table.index) if isinstance(rows, pd.DataFrame) else rows

    def _train(self, rows: EncodedRows, n_classes: int | None, params: dict[str, Any]) -> Trained:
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
        params = check_params(params, n_classes is not None) | {"random_state": int(seed)}
        with threads_for(rows.X.size):
            return fit.with_xgboost(params)

    def _check_params(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. {suggest(str(self.method), METHODS)}")
        if self.select_by is not None:
            check_metric(self.select_by, is_classifier(self), "select_by")
        for name, minimum in ("stages", 1), ("folds", 2):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, Integral) or value < minimum):
                raise InputError(
                    f"{name} is {value!r}; it must be an integer of at least {minimum}."
                )
        rule = self.callback
        if isinstance(rule, MixMaxRule) and (rule.max_passes or isinstance(rule.reference, str)):
            raise InputError('max_passes and reference="start" are for torch models, not trees.')
        if getattr(rule, "keeper", None) or not getattr(rule, "adapt", True):
            raise InputError("`keep` and adapt=False are for torch models, not trees.")
        if self.estimator is not None:
            weight_argument(self.estimator)  # raises if it takes no sample weights
            if self._xgboost_params:
                name = next(iter(self._xgboost_params))
                raise InputError(
                    f"{name} applies only to the default XGBoost model. Set it on your estimator."
                )

    def _encode_targets(self, y: ArrayLike) -> tuple[NDArray, int | None]:
        """Return the targets as numbers, and the number of classes (None for regression)."""
        raise NotImplementedError

    def _encode(self, table: Any) -> Any:
        dtype = np.float32 if self.estimator is None else np.float64
        if issparse(table) and not self._is_sparse:
            table = pd.DataFrame(table.toarray(), copy=False)
        matrix = table if issparse(table) else encode(self.features_, table, dtype)
        return without_zeros(matrix, dtype) if self._is_sparse else matrix

    def _as_table(self, X: Any, y: Any = "no_validation", reset: bool = False) -> Any:
        """Validate X. Return a sparse matrix, or a DataFrame in training's column order."""
        if not isinstance(X, pd.DataFrame):
            X = preserve_missing(X)
            X = check_array(X, "csr", dtype=None, ensure_all_finite=False, estimator=self)
        elif X.empty:
            raise InputError(f"X is empty: its shape is {X.shape}.")
        elif not reset:
            X = self._reorder_columns(X)
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        if issparse(X) and reset and X.shape[0] * X.shape[1] <= DENSE_CELLS:
            X = X.toarray()
        if issparse(X) or isinstance(X, pd.DataFrame):
            return X
        table = pd.DataFrame(X, copy=False)
        return table.apply(numbers_if_possible) if reset else table

    def _reorder_columns(self, X: pd.DataFrame) -> pd.DataFrame:
        """Select the training columns by name if X has them all. Otherwise return X unchanged."""
        by_name, names = {str(column): column for column in X.columns}, self._columns()
        return X[[by_name[name] for name in names]] if {*names} <= by_name.keys() else X

    def _columns(self) -> pd.Index:
        """Return the names of the training columns, or their positions if they had no names."""
        names = [feature.name for feature in self.features_]
        is_named = hasattr(self, "feature_names_in_") or self._is_frame
        return pd.Index(names) if is_named else pd.RangeIndex(len(names))

    def _predict(self, X: Any) -> NDArray:
        check_is_fitted(self)
        table = self._as_table(as_pandas(X))
        parts = [table]
        if issparse(table) and not self._is_sparse:  # densify in batches, to bound memory
            rows, width = table.shape
            parts = [table[batch] for batch in gen_batches(rows, max(1, DENSE_CELLS // width))]
        return np.concatenate([self._model.predict(self._encode(part)) for part in parts])


def generator_for(random_state: int | np.random.RandomState | None) -> np.random.Generator:
    """Convert a scikit-learn `random_state` to a NumPy generator."""
    return np.random.default_rng(check_random_state(random_state).randint(2**31))

"""Validate the user's XGBoost parameters, and convert column names in them to positions."""

from __future__ import annotations

import json
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from xgboost import XGBClassifier

from mixmix.errors import InputError, suggest, warn
from mixmix.mixture import Vector
from mixmix.tabular.features import Feature
from mixmix.tabular.frames import as_sample_weight

_ALIASES = {
    "alpha": "reg_alpha",
    "eta": "learning_rate",
    "lambda": "reg_lambda",
    "min_split_loss": "gamma",
    "nthread": "n_jobs",
    "num_boost_round": "n_estimators",
}
_BOOSTER_ONLY = {  # valid, but not listed by get_params() of XGBoost's scikit-learn estimators
    *("aft_loss_distribution", "aft_loss_distribution_scale", "disable_default_eval_metric"),
    *("feature_selector", "huber_slope", "max_cached_hist_node", "normalize_type", "one_drop"),
    *("process_type", "quantile_alpha", "rate_drop", "refresh_leaf", "sample_type", "skip_drop"),
    *("seed_per_iteration", "top_k", "tweedie_variance_power", "updater", "use_rmm"),
}
_UNSUPPORTED = {
    "early_stopping_rounds": "Early stopping is already on by default. For a fixed number of "
    "rounds, set n_estimators.",
    "seed": "Set random_state, which seeds the folds too.",
}
_NO_PROBABILITIES = ("binary:logitraw", "binary:hinge", "rank:", "reg:squarederror")


def check_params(params: Mapping[str, Any], classify: bool) -> dict[str, Any]:
    """Validate XGBoost parameters, and return them under their scikit-learn names.

    Unknown names raise InputError, because XGBoost itself would ignore a misspelt one.
    """
    known = XGBClassifier().get_params().keys() | _BOOSTER_ONLY
    renamed: dict[str, Any] = {}
    for name, value in params.items():
        canonical = _ALIASES.get(name, name)
        if name in _UNSUPPORTED and value is not None:
            raise InputError(f"{name} is not supported. {_UNSUPPORTED[name]}")
        if name in (*_UNSUPPORTED, "num_class", "use_label_encoder"):
            continue  # the classes are counted for each fit, since a group may lack some
        if canonical not in known:
            raise InputError(f"XGBoost has no parameter {name!r}. {suggest(name, sorted(known))}")
        if value is not None and renamed.get(canonical) is not None:
            raise InputError(f"{canonical} is given twice, under two of its names. Keep one.")
        renamed[canonical] = renamed.get(canonical) if value is None else value
    _check_objective(renamed, classify)
    return renamed


def _check_objective(params: Mapping[str, Any], classify: bool) -> None:
    objective = str(params.get("objective"))
    if np.size(params.get("quantile_alpha", 0)) > 1:
        raise InputError("quantile_alpha takes one value here. Fit a model for each quantile.")
    if classify and objective.startswith(_NO_PROBABILITIES):
        warn(
            f"The objective {objective} gives no probabilities, so the group losses are unreliable."
        )
    if objective == "reg:quantileerror":
        warn("The trees fit a quantile, but the group weights are still chosen by squared error.")


def move_class_weight_to_rows(
    params: Mapping[str, Any], y: NDArray, n_classes: int | None, weights: Vector | None
) -> tuple[dict[str, Any], Vector | None]:
    """Remove a binary classifier's `scale_pos_weight` from `params`, and apply it to row weights.

    XGBoost would apply it to the gradients only. Early stopping and the group weights would then
    follow unweighted held-out losses, which such training makes worse from the first round.
    """
    remaining = dict(params)
    given = remaining.pop("scale_pos_weight", None) if n_classes == 2 else None
    if given is None:
        return remaining, weights
    try:
        ratio = float(given)
    except (TypeError, ValueError):
        ratio = np.nan
    if not 0 < ratio < np.inf:
        raise InputError(f"scale_pos_weight is {given!r}; it must be a finite number above 0.")
    if ratio == 1:
        return remaining, weights
    factors = np.where(y == 1, ratio, 1.0)
    return remaining, as_sample_weight(factors if weights is None else weights * factors, len(y))


def by_position(features: list[Feature], params: Mapping[str, Any]) -> dict[str, Any]:
    """Replace column names in the parameters with positions, and add each column's feature type."""
    names = [feature.name for feature in features]

    def position(column: object, parameter: str) -> int:
        if str(column) in names:
            return names.index(str(column))
        if isinstance(column, Integral) and 0 <= int(column) < len(names):
            return int(column)
        raise InputError(f"{parameter}: no column {column!r}. {suggest(str(column), names)}")

    settings = {
        **params,
        "enable_categorical": True,
        "feature_types": _feature_types(features, params),
    }
    for parameter, default in ("monotone_constraints", 0), ("feature_weights", 1.0):
        given = params.get(parameter)
        if isinstance(given, Mapping | pd.Series):
            by_index = {position(column, parameter): value for column, value in given.items()}
            given = [by_index.get(i, default) for i in range(len(names))]
        if isinstance(given, list):
            settings[parameter] = np.array(given) if default else tuple(given)
    if isinstance(sets := params.get("interaction_constraints"), list | tuple):
        positions = [[position(c, "interaction_constraints") for c in columns] for columns in sets]
        settings["interaction_constraints"] = json.dumps(positions)
    return settings


def _feature_types(features: list[Feature], params: Mapping[str, Any]) -> list[str]:
    """Return XGBoost's `feature_types`: the user's after validation, or else the inferred ones."""
    given = params.get("feature_types")
    if given is None:
        return ["c" if feature.categories else "q" for feature in features]
    if len(given) != len(features):
        raise InputError(f"feature_types lists {len(given)} types for {len(features)} columns.")
    for feature, kind in zip(features, given, strict=True):
        if feature.categories and kind != "c":
            raise InputError(
                f"feature_types gives {kind!r} for column {feature.name!r}, which holds "
                "categories. Give 'c', or convert the column to numbers."
            )
    return list(given)

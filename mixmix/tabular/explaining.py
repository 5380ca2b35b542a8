"""Store column names and categories in a fitted XGBoost model, and compute its SHAP values."""

from __future__ import annotations

import json
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from xgboost import DMatrix, XGBModel

from mixmix.tabular.features import Feature, Labels

BIAS = "(bias)"
_BRACKETS = str.maketrans("[]<", "()‹")  # XGBoost forbids these in feature names
_INT64 = 15  # XGBoost's type code for int64


def name_columns(trees: Any, features: list[Feature], table: pd.DataFrame) -> Labels | None:
    """Store column names and categories in `trees`, as if it had been fitted on `table` itself.

    XGBoost then matches a DataFrame's categories by value. Otherwise it would use their codes,
    which differ between DataFrames. Return what was stored, or None if the model cannot hold it.
    """
    labels = {
        feature.name.translate(_BRACKETS): _category_labels(feature, dtype)
        for feature, dtype in zip(features, table.dtypes, strict=True)
    }
    if trees is None or trees.booster == "gblinear" or len(labels) < len(features):
        return None
    booster = trees.get_booster()
    if any(labels.values()):
        saved = json.loads(booster.save_raw("json"))
        forest = saved["learner"]["gradient_booster"]
        forest.get("gbtree", forest)["model"]["cats"] = _vocabulary(list(labels.values()))
        booster.load_model(bytearray(json.dumps(saved).encode()))
    booster.feature_names = list(labels)
    return labels


def _category_labels(feature: Feature, dtype: Any) -> list[Any]:
    if isinstance(dtype, pd.CategoricalDtype) and types.is_integer_dtype(dtype.categories):
        return list(map(int, feature.categories))
    # XGBoost 3.2 cuts a DataFrame's labels at the wrong bytes unless all are ASCII.
    return [label.encode("ascii", "backslashreplace").decode() for label in feature.categories]


def _vocabulary(columns: list[list[Any]]) -> dict[str, list]:
    """Encode each column's categories in XGBoost's JSON model format."""

    def encode_column(labels: list[Any]) -> dict[str, Any]:
        if labels and isinstance(labels[0], int):
            return {"type": _INT64, "values": labels}
        offsets = list(accumulate(map(len, labels), initial=0)) if labels else []
        return {"offsets": offsets, "values": list("".join(labels).encode())}

    return {
        "enc": list(map(encode_column, columns)),
        "feature_segments": list(accumulate(map(len, columns), initial=0)),
        "sorted_idx": [int(index) for labels in columns for index in np.argsort(labels)],
    }


def contributions(
    trees: XGBModel, matrix: Any, columns: pd.Index, classes: NDArray | None
) -> pd.DataFrame:
    """Compute exact TreeSHAP values. With over two classes, each class gets a block of columns."""
    booster = trees.get_booster()
    rows = DMatrix(
        matrix,
        missing=trees.missing,
        feature_types=booster.feature_types,
        enable_categorical=True,
        nthread=trees.n_jobs,
    )
    values = booster.predict(rows, pred_contribs=True, validate_features=False)
    names = pd.Index([*columns, BIAS])
    if values.ndim == 3:
        names = pd.MultiIndex.from_product([classes, names], names=["class", "column"])
    return pd.DataFrame(values.reshape(len(values), -1), columns=names)

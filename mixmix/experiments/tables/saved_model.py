"""Save and load a tabular model: XGBoost's own file, and a JSON description of its input."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import field_validator
from xgboost import XGBClassifier, XGBRegressor
from xgboost.core import XGBoostError

from mixmix.config.earlier import with_earlier_defaults
from mixmix.errors import InputError
from mixmix.files import atomic
from mixmix.readers.tables.options import TableData
from mixmix.runs.results import Stored
from mixmix.tabular.base import MixMaxEstimator
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.features import Feature, encode

DESCRIPTION, TREES = "model.json", "xgboost.ubj"


class SavedModel(Stored):
    """Contents of model.json: everything needed to parse a new table like the training table."""

    features: list[Feature]
    target: str
    classes: list[str] | None = None
    columns: list[str]
    """Column names of the training file, used to read a file that has no header."""
    identifiers: list[str]
    data: TableData
    """Settings with which the training file was read."""
    missing: float | None = None
    """Value that XGBoost treats as missing. XGBoost's own file does not store it."""
    units: dict[str, str] | None = None
    """Row of units under the training file's header, so that a new file's can be skipped too."""

    @field_validator("data", mode="before")
    @classmethod
    def _fill_earlier_defaults(cls, data: Any) -> Any:
        return with_earlier_defaults(TableData, data) if isinstance(data, dict) else data

    @classmethod
    def of(cls, model: MixMaxEstimator, train: Dataset, data: TableData) -> SavedModel:
        """Describe a fitted estimator and the table that it was trained on."""
        missing = model.get_params().get("missing")
        # Each feature's notation records these, and can detect a file that is written differently.
        cleared = {"decimal": None, "day_first": None} if data.reader_version > 1 else {}
        return cls(
            features=[replace(f, notation=train.notations[f.name]) for f in model.features_],
            target=train.target,
            classes=train.classes,
            columns=train.columns,
            identifiers=train.identifiers,
            data=data.model_copy(update={"path": [], **cleared}),
            missing=None if pd.isna(missing) else missing,
            units=train.units or None,
        )

    def save_with(self, trees: Any, folder: Path) -> None:
        """Write this description and the XGBoost model `trees` to `folder`, atomically."""
        with atomic(folder) as draft:
            self.save(draft / DESCRIPTION)
            (draft / TREES).write_bytes(trees.get_booster().save_raw("ubj"))

    def predict(self, folder: Path, X: pd.DataFrame) -> NDArray:
        """Load the XGBoost model in `folder`, and return (N, C) probabilities or (N,) values."""
        trees: Any = XGBRegressor() if self.classes is None else XGBClassifier()
        trees.set_params(missing=np.nan if self.missing is None else self.missing)
        try:
            trees.load_model(folder / TREES)
        except XGBoostError as error:
            raise InputError(f"{folder / TREES} is missing or damaged. Train again.") from error
        matrix = encode(self.features, X)
        return trees.predict(matrix) if self.classes is None else trees.predict_proba(matrix)

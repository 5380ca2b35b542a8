"""A trained model on disk: XGBoost's own file, and what it takes to read a table for it."""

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
    features: list[Feature]
    target: str
    classes: list[str] | None = None
    columns: list[str]
    """The training file's, for reading a file with no header."""
    identifiers: list[str]
    data: TableData
    """How the training file was read."""
    missing: float | None = None
    """XGBoost's mark for a missing number, which its own file does not keep."""
    units: dict[str, str] | None = None
    """The row of units under the training file's header, which a later file may have too."""

    @field_validator("data", mode="before")
    @classmethod
    def _as_it_was_read(cls, data: Any) -> Any:
        return with_earlier_defaults(TableData, data) if isinstance(data, dict) else data

    @classmethod
    def of(cls, model: MixMaxEstimator, train: Dataset, data: TableData) -> SavedModel:
        missing = model.get_params().get("missing")
        # The notations hold these, and can tell a file to which they do not apply.
        settled = {"decimal": None, "day_first": None} if data.reader_version > 1 else {}
        return cls(
            features=[replace(f, notation=train.notations[f.name]) for f in model.features_],
            target=train.target,
            classes=train.classes,
            columns=train.columns,
            identifiers=train.identifiers,
            data=data.model_copy(update={"path": [], **settled}),
            missing=None if pd.isna(missing) else missing,
            units=train.units or None,
        )

    def save_with(self, trees: Any, folder: Path) -> None:
        with atomic(folder) as draft:
            self.save(draft / DESCRIPTION)
            (draft / TREES).write_bytes(trees.get_booster().save_raw("ubj"))

    def predict(self, folder: Path, X: pd.DataFrame) -> NDArray:
        """(N, C) probabilities, or (N,) values, from the trees in `folder`."""
        trees: Any = XGBRegressor() if self.classes is None else XGBClassifier()
        trees.set_params(missing=np.nan if self.missing is None else self.missing)
        try:
            trees.load_model(folder / TREES)
        except XGBoostError as error:
            raise InputError(f"{folder / TREES} is missing or damaged. Train again.") from error
        matrix = encode(self.features, X)
        return trees.predict(matrix) if self.classes is None else trees.predict_proba(matrix)

"""A trained model on disk: XGBoost's own file, and what it takes to read a table for it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray
from xgboost import XGBClassifier, XGBRegressor
from xgboost.core import XGBoostError

from mixmix.errors import InputError
from mixmix.files import atomic
from mixmix.reading.tables.options import TableData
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

    @classmethod
    def of(cls, model: MixMaxEstimator, train: Dataset, data: TableData) -> SavedModel:
        return cls(
            features=model.features_,
            target=train.target,
            classes=train.classes,
            columns=train.columns,
            identifiers=train.identifiers,
            data=data.model_copy(update={"path": []}),
        )

    def save_with(self, trees: Any, folder: Path) -> None:
        with atomic(folder) as draft:
            self.save(draft / DESCRIPTION)
            (draft / TREES).write_bytes(trees.get_booster().save_raw("ubj"))

    def predict(self, folder: Path, X: pd.DataFrame) -> NDArray:
        """(N, C) probabilities, or (N,) values, from the trees in `folder`."""
        trees: Any = XGBRegressor() if self.classes is None else XGBClassifier()
        try:
            trees.load_model(folder / TREES)
        except XGBoostError as error:
            raise InputError(f"{folder / TREES} is missing or damaged. Train again.") from error
        matrix = encode(self.features, X)
        return trees.predict(matrix) if self.classes is None else trees.predict_proba(matrix)

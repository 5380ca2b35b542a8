"""The tabular cases of the stress test: five public tables, each at three sizes.

Every method trains on the same rows. The test set is always a fifth of the whole table, so the test
loss is precise even when there are few training rows.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.errors import MixmixWarning
from mixmix.readers.tables.options import TableData
from mixmix.tabular.dataset import Dataset, load
from mixmix.tabular.rows import MIN_GROUP_ROWS
from mixmix.tabular.table_experiment import fit, predictions_of
from mixmix.tabular.weighted_fit import row_losses
from reproduction.tabular_peers import Peers
from reproduction.trials import Study

Tables = dict[str, dict[str, Any]]
"""Each table's `data` settings, with its path inside tabular/."""

TABLES: Tables = {
    "income by race": {
        "path": "acs_income_2018.csv.gz",
        "target": "PINCP",
        "group": "RAC1P",
        "ignore": "STATE",
    },
    "adult by sex": {"path": "adult.data", "target": "15", "group": "10"},
    "bank by job": {"path": "bank-additional-full.csv.gz", "target": "y", "group": "job"},
    "readmission by race": {
        "path": "diabetic_data.csv.gz",
        "target": "readmitted",
        "group": "race",
        "ignore": ["encounter_id", "patient_nbr"],
    },
    "wine by colour": {"path": "winequality-*.csv", "target": "quality", "task": "regression"},
}
SIZES = (500, 5000, None)
"""Numbers of training rows. None means all rows outside the test set."""


def cases(study: Study, tables: Tables) -> Iterator[tuple[str, dict[str, list[float]]]]:
    """Yield each case's name, and each method's worst-group test loss by seed."""
    for (table, settings), rows in product(tables.items(), SIZES):
        path = Path(study.data or "", "tabular", settings["path"])
        data = TableData.model_validate(settings | {"path": path})
        case = {"table": data.model_dump_json(), "rows": rows}
        outcomes = [
            study.once(ours, **case, seed=seed) | study.once(peers, **case, seed=seed)
            for seed in study.seeds(quick=3, full=3)
        ]
        size = f"{rows:,}" if rows else "all"
        name = f"{table}, {size} rows"
        yield name, {method: [outcome[method] for outcome in outcomes] for method in outcomes[0]}


def ours(table: str, rows: int | None, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        train, test = split(_load(table), rows, seed)
        return {
            method: _worst(predictions_of(fit(train, method=method, random_state=seed), test), test)
            for method in ("mixmax", "balanced", "natural")
        }


def peers(table: str, rows: int | None, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        train, test = split(_load(table), rows, seed)
        trained = Peers(train, test, seed)
        return {
            "early-stopped XGBoost": _worst(trained.early_stopped(), test),
            "minimax": _worst(trained.minimax(), test),
        }


def split(dataset: Dataset, rows: int | None, seed: int) -> tuple[Dataset, Dataset]:
    """Split into train and test. As in a real run, groups too small to weight are not tested."""
    train, test = dataset.split(0.2, seed)
    if rows is not None:
        train = train[np.sort(np.random.default_rng(seed).permutation(len(train.y))[:rows])]
    sizes = np.bincount(train.groups, minlength=len(train.names))
    return train, test[sizes[test.groups] >= MIN_GROUP_ROWS]


def _worst(predictions: NDArray, test: Dataset) -> float:
    losses = row_losses(predictions, test.y)
    return max(float(losses[test.groups == group].mean()) for group in np.unique(test.groups))


@cache
def _load(table: str) -> Dataset:
    return load(TableData.model_validate_json(table))

"""Run the tabular track on the user's table, or on a synthetic example if none is given."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mixmix.errors import warn
from mixmix.experiments.tables.table_config import TabularConfig
from mixmix.files import write_text
from mixmix.readers.tables.table_paths import open_tables
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result

TARGET, GROUP = "relapsed", "clinic"
_PATIENTS = {"city": 28_000, "town": 8000, "village": 4000}


def run(config: TabularConfig, folder: RunFolder, log: RunLog) -> Result:
    """Read the table, and compare the methods on it."""
    data = config.data
    if not (data.path or data.target or data.group) and data.source == "table":
        path = folder.path / "example.csv"
        write_text(path, example_table().to_csv(index=False))
        warn("No data.path was given, so this run uses a made-up table, example.csv in its folder.")
        data = data.model_copy(update={"path": [path], "target": TARGET, "group": [GROUP]})
    tables = open_tables(data)
    # The imports below are slow, so they come late: a bad table should fail quickly.
    from mixmix.tabular.dataset import load

    dataset = load(data, tables)
    del tables  # the raw text takes more memory than the parsed values
    from mixmix.experiments.tables.table_comparison import compare

    return compare(dataset, data, config, folder, log)


def example_table() -> pd.DataFrame:
    """Generate synthetic patients of three clinics, on which the groups conflict.

    A higher dose helps in the city, and harms in the village.
    """
    rng = np.random.default_rng(0)
    clinic = rng.permutation(np.repeat(list(_PATIENTS), list(_PATIENTS.values())))
    age = rng.normal(np.where(clinic == "village", 58, 52), 12).round()
    dose = rng.uniform(0, 40, len(clinic)).round()
    smoker = rng.choice(["never", "former", "current"], len(clinic))
    effect = np.select([clinic == "city", clinic == "town"], [-0.12, -0.05], 0.06)
    log_odds = 0.1 * (age - 54) + effect * (dose - 20) + 2 * (smoker == "current") - 0.4
    risk = 1 / (1 + np.exp(-log_odds))
    relapsed = np.where(rng.random(len(clinic)) < risk, "yes", "no")
    age[rng.random(len(clinic)) < 0.03] = np.nan
    return pd.DataFrame(
        {GROUP: clinic, "age": age, "dose": dose, "smoker": smoker, TARGET: relapsed}
    )

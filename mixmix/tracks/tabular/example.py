"""A made-up table, so that the tabular config runs with no download."""

from __future__ import annotations

import numpy as np
import pandas as pd

TARGET, GROUP = "relapsed", "clinic"
_PATIENTS = {"city": 28_000, "town": 8000, "village": 4000}


def example_table() -> pd.DataFrame:
    """Patients of three clinics. A higher dose helps in the city, and harms in the village."""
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

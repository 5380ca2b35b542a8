"""Benchmark tabular weights against the paper's KDE method, and a whole fit against XGBoost."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.neighbors import KernelDensity
from sklearn.preprocessing import scale
from xgboost import XGBClassifier

from benchmarks.measure import Row, in_new_process, median_seconds, peak_bytes
from mixmix import MixMaxClassifier, MixmixWarning
from mixmix.mixture import Learner, MixMaxRule, Mixture, Scores, solve_paper

TREES: dict[str, Any] = {"n_estimators": 100, "max_depth": 6, "learning_rate": 0.1, "n_jobs": 1}
KDE_SAMPLE = 25_000
"""About a tenth of the table. The KDE's time is quadratic, so the ratio grows with the rows."""


def rows(data: Path | None) -> Iterator[Row]:
    if not (file := next(data.rglob("acs_income*"), None) if data else None):
        yield Row("tables", "", "", "skipped: --data holds no acs_income table")
        return
    warnings.simplefilter("ignore", MixmixWarning)
    X, y, sex = income(file, KDE_SAMPLE)
    [kde] = median_seconds(lambda: kde_weights(X, y, sex), repeats=1)
    ours = float(np.median([seconds_to_weights(X, y, sex) for _ in range(3)]))
    yield Row(
        f"tabular weights, {KDE_SAMPLE:,} rows of the income table by sex",
        f"proxies, scikit-learn's exact KDE and Algorithm 1, {kde:.1f} s",
        f"{ours:.2f} s",
        f"{kde / ours:.0f}× faster",
    )

    X, y, sex = income(file)
    for what, params in (
        ("a default fit", {"n_jobs": 1}),
        ("a fit with a fixed number of trees", TREES),
    ):
        seconds, extra_bytes, rounds = in_new_process(default_fit, file, len(y), params)[0]
        plain = plain_seconds(X, y, rounds)
        yield Row(
            f"{what}, with its choice of weights, on all {len(y):,} rows",
            f"one plain XGBoost fit of {rounds} trees, {plain:.1f} s",
            f"{seconds:.1f} s and {extra_bytes / 1e6:.0f} MB for {rounds} rounds",
            f"{seconds / plain:.1f} plain fits",
        )


def income(file: Path, count: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load the income table, and return its features, labels and groups (by sex)."""
    table = pd.read_csv(file).sample(frac=1, random_state=0).iloc[:count]
    X = table.drop(columns=["PINCP", "STATE"], errors="ignore").to_numpy(np.float64)
    return X, table["PINCP"].to_numpy(int), table["SEX"].to_numpy() - 1


def kde_weights(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Mixture:
    points, log_likelihood, log_density = scale(X), [], []
    for in_group in groups == 0, groups == 1:
        probabilities = XGBClassifier(**TREES).fit(X[in_group], y[in_group]).predict_proba(X)
        log_likelihood.append(np.log(probabilities[np.arange(len(y)), y]))
        log_density.append(
            KernelDensity(bandwidth="scott").fit(points[in_group]).score_samples(points)
        )
    scores = Scores(np.transpose(log_likelihood), groups, log_density=np.transpose(log_density))
    return solve_paper(scores, step_size=0.1, steps=20)


def seconds_to_weights(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> float:
    """Return the seconds from the start of a fit until its callback first returns weights."""
    end_times = []

    class Timed(MixMaxRule):
        def on_stage_end(self, learner: Learner) -> Mixture:
            mixture = super().on_stage_end(learner)
            end_times.append(time.perf_counter())
            return mixture

    started = time.perf_counter()
    model = MixMaxClassifier(callback=Timed(), stages=1, select_by=None, random_state=0, **TREES)
    model.fit(X, y, groups)
    return end_times[0] - started


def plain_seconds(X: np.ndarray, y: np.ndarray, trees: int) -> float:
    model = XGBClassifier(**TREES | {"n_estimators": trees})
    return median_seconds(lambda: model.fit(X, y))[0]


def default_fit(file: Path, count: int, params: dict[str, Any]) -> tuple[float, int, int]:
    """Fit once. Return the seconds, the peak bytes beyond the input, and the boosting rounds."""
    X, y, sex = income(file, count)
    model = MixMaxClassifier(random_state=0, **params)
    Path("/proc/self/clear_refs").write_text("5")  # reset the peak after reading the file
    before = peak_bytes()
    [seconds] = median_seconds(lambda: model.fit(X, y, groups=sex), repeats=1)
    return seconds, peak_bytes() - before, model.estimator_.n_estimators

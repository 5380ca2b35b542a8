"""Compare MixingLaw with baseline predictors, on the runs that RegMix and olmix published.

--data holds runs/regmix and runs/olmix. The test runs are RegMix's own test files and every third
olmix run. They were not used to tune the law's priors.
"""

from __future__ import annotations

import json
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from mixmix import InputError, MixingLaw, MixmixWarning
from mixmix.law.peers import fit_log_linear, fit_trees
from reproduction.laws_peers import fit_benefit_and_harm
from reproduction.trials import Study

RUNS = {
    "regmix": (18, 32, 64, 128, 512),
    "dclm": (25, 50, 75),
    "full_recomputation": (65, 130, 195),
}
PANELS = {
    "RegMix, 17 domains, at 1M": ("regmix", "same"),
    "RegMix, from 1M to 1B": ("regmix", "1B"),
    "olmix, 24 domains": ("dclm", "same"),
    "olmix, 64 domains": ("full_recomputation", "same"),
}
METHODS = ("MixingLaw", "benefit and harm", "LightGBM", "log-linear")
LARGE_RUNS = (1, 2, 4, 8)


class Runs(NamedTuple):
    weights: pd.DataFrame
    losses: pd.DataFrame

    def take(self, rows: Any) -> Runs:
        return Runs(self.weights.iloc[rows], self.losses.iloc[rows])


def _read(data: Path, mixtures: str, metrics: str, key: str, skipped: int = 0) -> Runs:
    weights, losses = (
        pd.read_csv(data / "runs" / name, index_col=key).iloc[:, skipped:]
        for name in (mixtures, metrics)
    )
    return Runs(weights.div(weights.sum(axis=1), axis=0), losses.loc[weights.index])


def read_regmix(data: Path, part: str, size: str) -> Runs:
    mixtures, losses = (f"regmix/{part}_{what}_{size}.csv" for what in ("mixture", "pile_loss"))
    return _read(data, mixtures, losses, key="index")


@cache
def load(data: Path, table: str) -> tuple[Runs, dict[str, Runs], np.ndarray]:
    """Return the training runs, the test runs, and each domain's share of all tokens."""
    if table == "regmix":
        pool = read_regmix(data, "train", "1m")
        tests = {"same": read_regmix(data, "test", "1m"), "1B": read_regmix(data, "test", "1B")}
        return pool, tests, pool.weights.mean().to_numpy()
    runs = _read(data, f"olmix/{table}_ratios.csv", f"olmix/{table}_metrics.csv", "run", skipped=3)
    priors = json.loads((data / "runs" / "olmix" / f"{table}_priors.json").read_text())["priors"]
    sizes = pd.Series(priors["token_counts"])[runs.weights.columns].to_numpy()
    is_test = np.arange(len(runs.weights)) % 3 == 0
    return runs.take(~is_test), {"same": runs.take(is_test)}, sizes / sizes.sum()


def rank_agreement(predicted: np.ndarray, observed: np.ndarray) -> float:
    """Return Spearman's correlation, averaged over metrics. A constant prediction scores 0."""
    pairs = zip(predicted.T, observed.T, strict=True)
    return float(np.mean([spearmanr(p, o)[0] if np.ptp(p) else 0 for p, o in pairs]))


def law_trial(data: str, table: str, runs: int, method: str, seed: int) -> dict[str, Any]:
    pool, tests, sizes = load(Path(data), table)
    rng = np.random.default_rng(seed)
    drawn = pool.take(rng.permutation(len(pool.weights))[:runs])
    weights, losses = drawn.weights.to_numpy(), drawn.losses.to_numpy()
    outcome: dict[str, Any] = {}
    if method == "MixingLaw":
        with warnings.catch_warnings(action="ignore", category=MixmixWarning):
            law = MixingLaw(seed=seed).fit(*drawn)
        predict: Any = law.predict
        outcome["coverage"] = _coverage(law, tests["same"])
        if "1B" in tests:
            outcome["carried"] = [
                _calibration_scores(law, tests["1B"], count, rng) for count in LARGE_RUNS
            ]
    elif method == "benefit and harm":
        predict = fit_benefit_and_harm(weights, losses, sizes)
    else:
        predict = (fit_trees if method == "LightGBM" else fit_log_linear)(weights, losses, seed)
    for name, test in tests.items():
        outcome[name] = rank_agreement(predict(test.weights.to_numpy()), test.losses.to_numpy())
    return outcome


def _coverage(law: MixingLaw, test: Runs) -> float:
    low, high = law.predict_interval(test.weights)
    return float(((low <= test.losses) & (test.losses <= high)).to_numpy().mean())


def _calibration_scores(
    law: MixingLaw, large: Runs, count: int, rng: np.random.Generator
) -> list[float]:
    """Calibrate the law on `count` large runs and test it on the rest, averaging ten splits.

    Returns:
        The relative error, the rank correlation of the worst loss, and the interval coverage.
    """
    scores = []
    for _ in range(10):
        order = rng.permutation(len(large.weights))
        calibrated, test = law.calibrate(*large.take(order[:count])), large.take(order[count:])
        predicted, observed = calibrated.predict(test.weights), test.losses.to_numpy()
        worst = spearmanr(predicted.max(axis=1), observed.max(axis=1))[0]
        scores.append([abs(predicted / observed - 1).mean(), worst, _coverage(calibrated, test)])
    return np.mean(scores, axis=0).tolist()


def data_of(study: Study) -> Path:
    if study.data is None or not (study.data / "runs").is_dir():
        raise InputError("--data needs runs/regmix and runs/olmix: see docs/evidence/laws.md.")
    return study.data


def run(study: Study) -> None:
    data = str(data_of(study))

    def mean(table: str, runs: int, method: str, key: str) -> Any:
        seeds = study.seeds(quick=5 if table == "regmix" else 3, full=10)
        settings = {"data": data, "table": table, "runs": runs, "method": method}
        drawn = seeds[:1] if runs == 512 else seeds  # every seed would draw all 512 runs
        return np.mean([study.once(law_trial, **settings, seed=s)[key] for s in drawn], axis=0)

    figure, rows = Figure(figsize=(12, 3.3), layout="constrained"), []
    for axes, (title, (table, test)) in zip(figure.subplots(1, 4), PANELS.items(), strict=True):
        counts = RUNS[table]
        curves = [[mean(table, runs, method, test) for runs in counts] for method in METHODS]
        for method, curve, marker in zip(METHODS, curves, "osD^", strict=True):
            axes.plot(counts, curve, marker=marker, markersize=4, label=method)
        axes.set(title=title, xlabel="runs fitted on", xscale="log")
        axes.set_xticks(counts, list(map(str, counts)))
        axes.minorticks_off()
        for runs, *correlations in zip(counts, *curves, strict=True):
            covered = f"{mean(table, runs, METHODS[0], 'coverage'):.1%}" if test == "same" else ""
            rows.append([title, runs, *(f"{value:.3f}" for value in correlations), covered])
    figure.axes[0].set_ylabel("Spearman on unseen runs")
    figure.axes[0].legend(frameon=False, fontsize="small")
    study.figure("laws", figure)
    study.table("laws", ["table", "runs", *METHODS, "in the 90% interval"], rows)

    rows = [
        [runs, count, f"{error:.2%}", f"{worst:.3f}", f"{covered:.1%}"]
        for runs in (32, 512)
        for count, (error, worst, covered) in zip(
            LARGE_RUNS, mean("regmix", runs, METHODS[0], "carried"), strict=True
        )
    ]
    header = [
        "runs at 1M",
        "runs at 1B",
        "relative error",
        "Spearman of the worst loss",
        "in the 90% interval",
    ]
    study.table("laws-carried", header, rows)

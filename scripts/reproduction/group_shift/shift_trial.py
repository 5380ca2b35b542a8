"""Run every method on every group-shift case, and tabulate the worst group's loss and accuracy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import sem

from mixmix.errors import InputError
from reproduction.group_shift.shift_data import Case, splits
from reproduction.group_shift.shift_heads import dfr_scores, head_scores
from reproduction.group_shift.shift_training import train, worst_group
from reproduction.trials import Study

PULLOVER_COAT, SNEAKER_BOOT, REVIEWS = (2, 4), (7, 9), "task493_review_polarity_classification"
CASES = {
    **{f"pullover or coat, {n}": Case("pixels", PULLOVER_COAT, n) for n in (20, 100, 500)},
    "sneaker or boot, 50": Case("pixels", SNEAKER_BOOT, 50),
    "four classes, 100": Case("pixels", (1, 2, 3, 4), 100),
    "no spurious cue, 100": Case("pixels", PULLOVER_COAT, 100, is_spurious=False),
    "noisy labels, 200": Case("pixels", SNEAKER_BOOT, 200, noise=0.2),
    "the same, clean test labels": Case("pixels", SNEAKER_BOOT, 200, noise=0.2, clean_test=True),
    **{f"ResNet-50, {n}": Case("image features", PULLOVER_COAT, n) for n in (20, 100)},
    "MiniLM on reviews, 30": Case("text features", REVIEWS, 30),
}
"""No default was chosen on these cases. The number in a name is the rows of each rare group."""
GROUPDRO_GRID = list(product((0.01, 0.1), (0.0, 1.0, 3.0)))
"""Step sizes and adjustments."""
REFITTED = ("plain", "balanced")
"""Methods whose last layer is also refitted."""
COMPARISONS = (
    ("callback", "balanced"),
    ("callback", "GroupDRO"),
    *((f"{method} + head", f"{method} + DFR") for method in REFITTED),
)
FORMATS = {"loss": (1, 3), "accuracy": (100, 1)}
"""Each measure's scale and decimal places in the tables."""

Scores = dict[str, dict[str, float]]
"""Worst-group test score by arm and by measure."""


def run(study: Study) -> None:
    if study.data is None:
        raise InputError("Give --data the folder that docs/evidence/rare-groups.md describes.")
    seeds = study.seeds(quick=4, full=10)
    results = {name: [all_arms(study, case, s) for s in seeds] for name, case in CASES.items()}
    for measure in FORMATS:
        _publish(study, measure, results)


def all_arms(study: Study, case: Case, seed: int) -> Scores:
    """Score every arm. GroupDRO's settings are chosen on validation data, for each measure."""

    def trial(method: str, **groupdro: float) -> dict[str, Any]:
        settings = {"case": asdict(case), "data": str(study.data), "seed": seed}
        return study.once(shift_trial, **settings, method=method, **groupdro)

    methods = ("plain", "balanced", "subsampling", "callback")
    trials = {method: trial(method) for method in methods}
    arms = {method: trials[method]["test"] for method in methods}
    grid = [trial("GroupDRO", step_size=step, adjustment=c) for step, c in GROUPDRO_GRID]
    arms["GroupDRO"] = {
        measure: min(grid, key=lambda each: each["validation_cost"][measure])["test"][measure]
        for measure in FORMATS
    }
    for method, refit in product(REFITTED, ("DFR", "head")):
        arms[f"{method} + {refit}"] = trials[method][refit]
    return arms


def shift_trial(
    case: dict[str, Any], data: str, seed: int, method: str, **groupdro: float
) -> dict[str, Any]:
    """Train once, and test the checkpoint that validation prefers by each measure."""
    training, validation, test = splits(Case(**case), Path(data), seed)
    network, checkpoints = train(method, training, validation, seed, **groupdro)
    with torch.no_grad():
        last = worst_group(network(test.inputs), test)
        outcome: dict[str, Any] = {"test": {}, "validation_cost": {}, "last": last}
        for measure in FORMATS:
            outcome["validation_cost"][measure], state = checkpoints.best[measure]
            network.load_state_dict(state)
            outcome["test"][measure] = worst_group(network(test.inputs), test)[measure]
        if method in REFITTED:  # on the features of the most accurate checkpoint
            features = [s._replace(inputs=network.features(s.inputs)) for s in (validation, test)]
            outcome |= {"DFR": dfr_scores(*features), "head": head_scores(*features)}
    return outcome


def _publish(study: Study, measure: str, results: dict[str, list[Scores]]) -> None:
    """Write each arm's mean by case, and the paired differences with their standard errors."""
    scale, digits = FORMATS[measure]
    arms = list(next(iter(results.values()))[0])
    # Each entry is (seeds, arms). The last one holds each seed's mean over the cases.
    by_case = {
        name: scale * np.array([[scores[arm][measure] for arm in arms] for scores in by_seed])
        for name, by_seed in results.items()
    }
    by_case["**mean**"] = np.mean(list(by_case.values()), axis=0)

    def differences(scores: NDArray) -> Iterable[str]:
        for ours, theirs in COMPARISONS:
            paired = scores[:, arms.index(ours)] - scores[:, arms.index(theirs)]
            yield f"{paired.mean():+.{digits}f} ± {sem(paired):.{digits}f}".replace("-", "−")

    means = ([name, *(f"{m:.{digits}f}" for m in s.mean(0))] for name, s in by_case.items())
    study.table(f"group-shift-{measure}", [measure, *arms], means)
    header = [measure, *(f"{ours} − {theirs}" for ours, theirs in COMPARISONS)]
    rows = ([name, *differences(scores)] for name, scores in by_case.items())
    study.table(f"group-shift-{measure}-differences", header, rows)

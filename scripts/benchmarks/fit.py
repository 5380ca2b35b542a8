"""`mixmix fit` on published runs, against fitting LightGBM to each metric as RegMix does."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.measure import Row, median_seconds
from mixmix.law.peers import fit_trees
from mixmix.run_tables.layout import Layout
from mixmix.run_tables.reading import read_runs

TABLES = (
    ("regmix/train_mixture_1m.csv", "regmix/train_pile_loss_1m.csv", 32),
    ("olmix/full_recomputation_ratios.csv", "olmix/full_recomputation_metrics.csv", 512),
)
TIMED_METRICS = 10
"""LightGBM fits the metrics one by one, so it is timed on this many and scaled to all."""


def rows(data: Path | None) -> Iterator[Row]:
    for *names, count in TABLES if data else ():
        with TemporaryDirectory() as scratch:
            paths = [Path(scratch, name) for name in ("weights.csv", "losses.csv")]
            for name, path in zip(names, paths, strict=True):
                pd.read_csv(f"{data}/runs/{name}", dtype=str)[:count].to_csv(path, index=False)
            runs = read_runs(paths, Layout())
            weights, losses = runs.weights.to_numpy(), runs.losses.to_numpy()
            command = [sys.executable, "-m", "mixmix", "fit", *map(str, paths), "--out", scratch]
            trees, ours = median_seconds(
                partial(fit_trees, weights, losses[:, :TIMED_METRICS]),
                partial(subprocess.run, command, capture_output=True, check=True),
                repeats=1,
            )
        trees *= losses.shape[1] / TIMED_METRICS
        yield Row(
            "`mixmix fit`, with its cross-validation and report: {} runs × {} domains × ".format(
                *weights.shape
            )
            + f"{losses.shape[1]} metrics",
            f"one fit of LightGBM: {trees:.1f} s",
            f"{ours:.1f} s",
            f"{ours / trees:.1f}× the time",
        )

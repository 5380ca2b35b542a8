"""Benchmark mixing laws on a long log of checkpoints, and against LightGBM on published runs."""

from __future__ import annotations

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measure import Row, in_new_process, median_seconds
from mixmix import MixingLaw, MixmixWarning
from mixmix.law.peers import fit_trees
from mixmix.logs.log_options import Layout
from mixmix.logs.read_logs import read_runs

TABLES = (
    ("regmix/train_mixture_1m.csv", "regmix/train_pile_loss_1m.csv", 32),
    ("olmix/full_recomputation_ratios.csv", "olmix/full_recomputation_metrics.csv", 512),
)
TIMED_METRICS = 10
"""LightGBM fits one metric at a time, so time this many and extrapolate to the rest."""
RUNS, CHECKPOINTS, DOMAINS, METRICS = 500, 100, 17, 13


def rows(data: Path | None) -> Iterator[Row]:
    yield _log_row()
    if data:
        yield from _published_rows(data)


def _log_row() -> Row:
    last_seconds, _ = in_new_process(_seconds_to_fit, 1)
    all_seconds, peak = in_new_process(_seconds_to_fit, CHECKPOINTS)
    return Row(
        f"`MixingLaw` on a log: {RUNS} runs of 5 sizes and 2 lengths × {CHECKPOINTS} checkpoints × "
        f"{DOMAINS} domains × {METRICS} metrics",
        f"the last checkpoints alone: {last_seconds:.1f} s",
        f"{all_seconds:.1f} s and {peak / 1e9:.1f} GB",
        f"{all_seconds / last_seconds:.1f}× the time",
    )


def _seconds_to_fit(checkpoints: int) -> float:
    """Return the seconds to fit a law to a synthetic log and solve it for a larger run."""
    rng, runs = np.random.default_rng(0), np.repeat(np.arange(RUNS), checkpoints)
    weights = rng.dirichlet(np.ones(DOMAINS), RUNS)[runs]
    parameters, final_tokens = 7e7 * 2.0 ** (runs % 5), 4e9 * 3.0 ** (runs % 2)
    tokens = final_tokens * np.tile(np.arange(1, checkpoints + 1), RUNS) / checkpoints
    level = 1.7 + 406 / parameters**0.34 + 411 / tokens**0.28 + 0.2 * (1 - tokens / final_tokens)
    losses = level[:, None] * (weights @ rng.lognormal(size=(DOMAINS, METRICS))) ** -0.1
    losses += 0.01 * rng.normal(size=losses.shape)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        law = MixingLaw().fit(weights, losses, parameters=parameters, run_tokens=tokens, runs=runs)
        law.at(parameters=7e9, run_tokens=1e12).solve()
    return time.perf_counter() - started


def _published_rows(data: Path) -> Iterator[Row]:
    for *names, count in TABLES:
        with TemporaryDirectory() as scratch:
            paths = [Path(scratch, name) for name in ("weights.csv", "losses.csv")]
            for name, path in zip(names, paths, strict=True):
                pd.read_csv(f"{data}/runs/{name}", dtype=str)[:count].to_csv(path, index=False)
            runs = read_runs(paths, Layout())
            weights, losses = runs.weights.to_numpy(), runs.losses.to_numpy()
            command = [sys.executable, "-m", "mixmix", "fit", *map(str, paths), "--out", scratch]
            lightgbm_seconds, our_seconds = median_seconds(
                partial(fit_trees, weights, losses[:, :TIMED_METRICS]),
                partial(subprocess.run, command, capture_output=True, check=True),
                repeats=1,
            )
        lightgbm_seconds *= losses.shape[1] / TIMED_METRICS
        run_count, domain_count = weights.shape
        yield Row(
            "`mixmix fit`, with its cross-validation and report: "
            f"{run_count} runs × {domain_count} domains × {losses.shape[1]} metrics",
            f"one fit of LightGBM: {lightgbm_seconds:.1f} s",
            f"{our_seconds:.1f} s",
            f"{our_seconds / lightgbm_seconds:.1f}× the time",
        )

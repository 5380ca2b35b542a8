"""Benchmark MixMaxHead on wide features, against one fit of a logistic regression."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from benchmarks.measure import Row, in_new_process
from mixmix import MixMaxHead

ROWS, WIDTH, FACTORS = 50_000, 2048, 256


def network_like_features(classes: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return correlated, non-negative features, their labels, and a cue that is 90% spurious."""
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=ROWS)
    cues = (labels + (rng.random(ROWS) < 0.1)) % 2
    factors = rng.normal(size=(ROWS, FACTORS)) + 0.15 * rng.normal(size=(classes, FACTORS))[labels]
    factors[:, 0] += 4 * cues
    loadings = rng.normal(size=(FACTORS, WIDTH)) / np.arange(1, FACTORS + 1)[:, None] ** 0.5
    features = factors.astype(np.float32) @ loadings.astype(np.float32)
    return np.maximum(features, 0, out=features), labels, cues


def fit_seconds(classes: int, is_head: bool) -> float:
    features, labels, cues = network_like_features(classes)
    started = time.perf_counter()
    if is_head:
        MixMaxHead().fit(features, labels, groups=np.c_[labels, cues])
    else:
        LogisticRegression().fit(features, labels)
    return time.perf_counter() - started


def rows(data: Path | None) -> Iterator[Row]:
    for classes in (2, 10):
        theirs, their_peak = in_new_process(fit_seconds, classes, False)
        ours, our_peak = in_new_process(fit_seconds, classes, True)
        yield Row(
            f"a head on {ROWS:,} × {WIDTH:,}, {classes} classes, {2 * classes} groups",
            f"one default LogisticRegression: {theirs:.0f} s, {their_peak / 1e9:.1f} GB",
            f"{ours:.0f} s, {our_peak / 1e9:.1f} GB",
            f"{ours / theirs:.1f}× the time",
        )

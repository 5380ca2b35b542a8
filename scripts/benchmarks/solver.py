"""Benchmark the solver's speed against autograd, and its memory use on a memory-mapped matrix."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.lib.format import open_memmap
from numpy.typing import NDArray

from benchmarks.measure import Row, in_new_process, median_seconds
from mixmix import solve

STEP_SIZES = (1.0, 2.0, 4.0, 8.0)
MAX_STEPS = 150
TOLERANCE = 1e-6
"""Algorithm 1 stops when the gap, or the largest change in a weight, is at most this."""


def gaussian_scores(groups: NDArray, count: int, seed: int = 0) -> NDArray:
    """Return the log-likelihoods of points under overlapping 16-D Gaussians, one per group."""
    parameter_rng, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    means, scales = (
        0.5 * parameter_rng.normal(size=(count, 16)),
        parameter_rng.uniform(0.97, 1.03, count),
    )
    points = means[groups] + scales[groups, None] * rng.normal(size=(len(groups), 16))
    distances = (points**2).sum(1)[:, None] - 2 * points @ means.T + (means**2).sum(1)
    return -0.5 * distances / scales**2 - 16 * np.log(scales)


def algorithm_1(
    values: NDArray, groups: NDArray, step_size: float, limit: int
) -> tuple[int, float]:
    """Run the paper's Algorithm 1 with autograd, and return its step count and final gap.

    The count is `limit + 1` if it does not converge.
    """
    import torch

    scores, labels, count = torch.as_tensor(values), torch.as_tensor(groups), values.shape[1]
    sizes = labels.bincount()
    weights = torch.full((count,), 1 / count, dtype=scores.dtype)
    for step in range(1, limit + 1):
        weights.requires_grad_()
        row_losses = -(scores + weights.log()).logsumexp(1)
        losses = row_losses.new_zeros(count).index_add(0, labels, row_losses) / sizes
        objective = weights @ losses
        (gradient,) = torch.autograd.grad(objective, weights)
        gap, before = (losses.max() - objective).item(), weights.detach()
        weights = (before.log() + step_size * gradient).softmax(0).clamp(min=1e-300)
        if gap <= TOLERANCE or (weights - before).abs().max() <= TOLERANCE:
            return step, gap
    return limit + 1, gap


def solve_mapped(path: Path, rows: int) -> float:
    values = np.load(path, mmap_mode="r")[:rows]
    groups = np.arange(rows) % values.shape[1]
    return median_seconds(lambda: solve(values, groups))[0]


def rows(data: Path | None) -> Iterator[Row]:
    groups = np.random.default_rng(0).permutation(220_000) % 22
    values = gaussian_scores(groups, 22)
    steps, best, gap = MAX_STEPS, STEP_SIZES[0], np.inf
    for step_size in STEP_SIZES:
        steps_taken, final_gap = algorithm_1(values, groups, step_size, steps)
        if steps_taken <= steps:
            steps, gap, best = steps_taken, final_gap, step_size
    autograd_seconds, our_seconds = median_seconds(
        lambda: algorithm_1(values, groups, best, steps), lambda: solve(values, groups)
    )
    yield Row(
        "solve 220,000 × 22",
        f"Algorithm 1 on autograd, η = {best:g}: "
        f"{autograd_seconds:.1f} s, {steps} steps, gap {gap:.0e}",
        f"{our_seconds:.3f} s, gap {solve(values, groups).gap:.0e}",
        f"{autograd_seconds / our_seconds:.0f}×",
    )

    with TemporaryDirectory() as scratch:
        path, total, block = Path(scratch) / "scores.npy", 2_000_000, 50_000
        for start in range(0, total, block):
            matrix = open_memmap(path, "r+" if start else "w+", np.float32, (total, 100))
            matrix[start : start + block] = gaussian_scores(np.arange(block) % 100, 100, start)
        quarter, _ = in_new_process(solve_mapped, path, total // 4)
        whole, peak = in_new_process(solve_mapped, path, total)
        yield Row(
            "solve 2,000,000 × 100, float32, mapped",
            f"the matrix: {matrix.nbytes / 1e9:.2f} GB; a quarter of the rows: {quarter:.1f} s",
            f"{peak / 1e9:.2f} GB; {whole:.1f} s",
            f"{peak / matrix.nbytes:.2f} of its size; {whole / quarter:.1f}× the time",
        )

"""Reproduce the paper's two toy classification and two toy regression problems."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mixmix import solve, solve_paper
from reproduction.toy_problems import TOYS
from reproduction.trials import Study

SAMPLES = 10_000
STEPS = 100
STEP_SIZES = {"classification": 0.5, "regression": 1e-4}
"""The step sizes that the paper states."""


def toy(name: str, seed: int) -> dict[str, list[float]]:
    scores = TOYS[name].scores(SAMPLES, np.random.default_rng(seed))
    step_size = STEP_SIZES["regression" if TOYS[name].is_regression else "classification"]
    mixtures = {
        "Algorithm 1": solve_paper(scores, step_size=step_size, steps=STEPS),
        "converged solver": solve(scores),
    }
    if TOYS[name].is_regression:
        # The paper's step size is too small for a mean loss, but works for a summed loss.
        mixtures["Algorithm 1, η = 1"] = solve_paper(
            scores, step_size=step_size * SAMPLES, steps=STEPS
        )
    return {method: mixture.weights.tolist() for method, mixture in mixtures.items()}


def run(study: Study) -> None:
    seeds, x = study.seeds(quick=5, full=15), np.linspace(0, 1, 200)
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    rows = []
    for axes, (name, problem) in zip(figure.subplots(2, 2).flat, TOYS.items(), strict=True):
        outcomes = [study.once(toy, name=name, seed=seed) for seed in seeds]
        curves = problem.predictions(x)
        axes.plot(x, curves, color="0.7", label=["groups"] + ["_"] * (curves.shape[1] - 1))
        for method, style in zip(outcomes[0], ("--", "-", ":"), strict=False):
            weights = np.mean([outcome[method] for outcome in outcomes], axis=0)
            axes.plot(x, curves @ weights, style, label=method, linewidth=2)
            rows.append([name, method, ", ".join(f"{weight:.3f}" for weight in weights)])
        axes.set(title=name, xlabel="x", ylabel="y" if problem.is_regression else "P(y = 1)")
        axes.legend(frameon=False, fontsize="small")
    study.figure("toys", figure)
    study.table("toys", ["problem", "solver", f"mean weights of {len(seeds)} trials"], rows)

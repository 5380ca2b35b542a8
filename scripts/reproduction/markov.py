"""Reproduce the paper's experiments on Markov chains.

A mixture is scored by the exact loss of the best possible model for it, minus the optimal mixture's
loss. A trained model is scored by its worst test loss, minus the optimal mixture's worst loss. Grid
searches pick the setting with the lowest mean validation loss; the paper picked on test data.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mixmix import MixmixWarning
from mixmix.mixture import Vector
from reproduction import markov_trials as trials
from reproduction.trials import Study, spread

MAGNITUDES = (1.0, 3.0, 5.0, 7.0, 10.0)
SAMPLES = (50, 100, 200, 400, 800)
SMALL_SAMPLE = 200
HELD_OUT = 200
"""The samples per length that the paper holds out from proxy training, out of 800 or 500."""


class Line(NamedTuple):
    """One line in a figure: a trial function, the key of its result to plot, and its settings."""

    trial: Callable[..., dict[str, Any]]
    part: str
    settings: Mapping[str, Any] = {}


class Panel(NamedTuple):
    title: str
    lines: Mapping[str, Line]
    points: Sequence[Mapping[str, Any]]
    """The problem settings at each point on the x axis."""
    x: str
    measure: str = "worst"


def samples(study: Study) -> None:
    """Compare EMixMax with E²MixMax at each held-out split, for several sample sizes."""
    lines = {"EMixMax": Line(trials.emixmax, "paper", {"holdout": 0.0})}
    for share in (25, 50, 75):
        lines[f"E² {100 - share}:{share}"] = Line(trials.proxies, "paper", {"holdout": share / 100})
    lines["E² reuse"] = Line(trials.proxies, "paper", {"holdout": 0.0})
    lines["converged solver"] = Line(trials.proxies, "converged", {"holdout": 0.0})
    points = [{"magnitude": 1.0, "per_length": count} for count in SAMPLES]
    panels = [
        Panel("Worst-group loss above the optimum", lines, points, "per_length"),
        Panel("Objective below the optimum", lines, points, "per_length", "objective"),
    ]
    _present(study, "samples", panels, study.seeds(quick=5, full=45))


def reuse(study: Study) -> None:
    """Compare reusing the proxies' training data with holding some out, for each magnitude."""
    panels = [
        Panel(f"Mixtures, {count} per length", _mixmax(count), _magnitudes(count), "magnitude")
        for count in (800, 500)
    ]
    _present(study, "reuse", panels, study.seeds(quick=5, full=15))


def methods(study: Study) -> None:
    """Compare every method's mixture, and compare the proxy ensemble with GroupDRO's model."""
    panels = []
    for count in (800, 500):
        mixtures = {
            "balanced = natural": Line(trials.exact, "balanced"),
            "DoReMi": Line(trials.doremi, "weights"),
            "GroupDRO": Line(trials.groupdro, "weights"),
            **{name: line for name, line in _mixmax(count).items() if name != "E² reuse"},
        }
        models = {
            "balanced model": Line(trials.doremi, "reference"),
            "GroupDRO model": Line(trials.groupdro, "model"),
            "E² ensemble": Line(trials.proxies, "paper ensemble", {"holdout": HELD_OUT / count}),
            "converged ensemble": Line(trials.proxies, "converged ensemble", {"holdout": 0.0}),
        }
        panels += [
            Panel(f"Mixtures, {count} per length", mixtures, _magnitudes(count), "magnitude"),
            Panel(f"Models, {count} per length", models, _magnitudes(count), "magnitude"),
        ]
    _present(study, "methods", panels, study.seeds(quick=5, full=15))


def _mixmax(count: int) -> dict[str, Line]:
    return {
        "EMixMax": Line(trials.emixmax, "paper", {"holdout": HELD_OUT / count}),
        "E² held out": Line(trials.proxies, "paper", {"holdout": HELD_OUT / count}),
        "E² reuse": Line(trials.proxies, "paper", {"holdout": 0.0}),
        "converged solver": Line(trials.proxies, "converged", {"holdout": 0.0}),
    }


def _magnitudes(count: int) -> list[dict[str, Any]]:
    return [{"magnitude": magnitude, "per_length": count} for magnitude in MAGNITUDES]


def _grid(study: Study, line: Line, per_length: int) -> list[dict[str, Any]]:
    if line.trial in (trials.exact, trials.emixmax):
        return [{}]
    axes: dict[str, Sequence[float]] = {"rate": (0.01, 1e-3, 1e-4), "batch_size": (200, 100, 50)}
    if line.trial is trials.groupdro:
        axes["steps"] = (600, 300, 150)
    grid = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    if study.full:
        return grid
    # Twenty epochs of a small sample are too few steps at the largest batch size.
    sizes: tuple[int, ...] = (200, 50) if per_length <= SMALL_SAMPLE else (200,)
    if line.part.startswith("converged") and per_length > SMALL_SAMPLE:
        sizes = (100,)  # at 200, a proxy sometimes stalls and misleads the converged solver
    return [grid[0] | {"batch_size": size} for size in sizes]


def _excess(
    study: Study, line: Line, point: Mapping[str, Any], measure: str, seeds: range
) -> Vector:
    """Return each seed's distance from the optimum, at the best setting on validation data."""
    chains = {"magnitude": point["magnitude"]}
    problem = chains if line.trial is trials.exact else {**point, **line.settings}
    candidates = [
        [study.once(line.trial, seed=seed, **problem, **setting)[line.part] for seed in seeds]
        for setting in _grid(study, line, point.get("per_length", 0))
    ]
    chosen = min(candidates, key=lambda runs: np.mean([run["validation"] for run in runs]))
    best = [study.once(trials.exact, seed=seed, **chains)["optimum"] for seed in seeds]
    excess = np.array([run[measure] - top[measure] for run, top in zip(chosen, best, strict=True)])
    return -excess if measure == "objective" else excess


def _present(study: Study, name: str, panels: Sequence[Panel], seeds: range) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", MixmixWarning)  # the solution is sometimes a single chain
    figure = Figure(figsize=(10, 3.6 * len(panels) / 2), layout="constrained")
    rows: list[list[str]] = []
    for axes, panel in zip(np.ravel(figure.subplots(len(panels) // 2, 2)), panels, strict=True):
        x_values = [point[panel.x] for point in panel.points]
        rows.append([f"**{panel.title}**", *[""] * len(x_values)])
        for label, line in panel.lines.items():
            values = np.array([_excess(study, line, p, panel.measure, seeds) for p in panel.points])
            error = values.std(axis=1) / np.sqrt(max(len(seeds) - 1, 1))
            axes.errorbar(x_values, values.mean(axis=1), error, label=label, marker="o", capsize=2)
            rows.append([label, *map(spread, values)])
        axes.set(title=panel.title, xlabel=panel.x.replace("per_", "samples per "))
        axes.set(ylabel="nats per sequence from the optimum", xticks=x_values)
        axes.legend(frameon=False, fontsize="small")
    figure.suptitle(f"Mean and standard error of {len(seeds)} trials", fontsize="medium")
    study.figure(name, figure)
    study.table(name, [panel.x.replace("_", " "), *(f"{x:g}" for x in x_values)], rows)

"""Measure how close the shipped markov.yaml's weights come to the exact optimum."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from mixmix import Ensemble, MixmixWarning, Mixture, solve
from mixmix.data.markov_chains import ExactLosses
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.markov.markov_run import draw_data
from mixmix.experiments.methods import find_method
from mixmix.experiments.run_config import load_config
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.training.example_losses import as_scores, score_all
from reproduction.markov import MAGNITUDES
from reproduction.trials import Study, spread

MIXTURES = ("balanced", "mixmax", "mixmax on the true chains")
MODELS = ("mixmax's ensemble", "GroupDRO's model")


def run(study: Study) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", MixmixWarning)  # the solution is sometimes a single chain
    settings, seeds = load_config("markov.yaml").identity(), study.seeds(quick=10, full=45)
    columns = [
        [study.once(shipped, seed=seed, magnitude=magnitude, recipe=settings) for seed in seeds]
        for magnitude in MAGNITUDES
    ]

    def values(trials: list[dict[str, float]], name: str) -> np.ndarray:
        return np.array([trial[name] for trial in trials if name in trial])

    def gap_closed(trials: list[dict[str, float]], name: str) -> str:
        return f"{1 - values(trials, name).mean() / values(trials, 'balanced').mean():.1%}"

    def cell(trials: list[dict[str, float]], name: str) -> str:
        found = values(trials, name)
        return spread(found) if len(found) else ""

    rows = [[name, *(cell(c, name) for c in columns)] for name in (*MIXTURES, *MODELS)]
    rows += [
        [f"distance closed by {n}", *(gap_closed(c, n) for c in columns)] for n in MIXTURES[1:]
    ]
    behind = [(values(c, "mixmax") > values(c, "balanced")).sum() for c in columns]
    rows.append(["seeds on which mixmax is behind balanced", *map(str, behind)])
    study.table("defaults", ["magnitude", *(f"{m:g}" for m in MAGNITUDES)], rows)


def shipped(seed: int, magnitude: float, recipe: dict[str, Any]) -> dict[str, float]:
    """Return each method's worst-chain loss minus the optimum's. `recipe` is only a cache key."""
    flags = f"--seed {seed} --data.magnitude {magnitude} --trainer.enable_progress_bar false"
    config: Any = load_config("markov.yaml", flags.split())
    chains, data = draw_data(config.data, seed)
    exact = ExactLosses(list(chains.values()), config.data.max_length)
    with TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch), writes=True)
        experiment = Experiment(config, data, folder, RunLog(folder), cache=Path(scratch))
        proxies = experiment.proxies()
        found = solve(as_scores(proxies.score(data.train), data.names))
        ideal = solve(score_all(data.true_models, data.train, 4096))
        mixtures = (Mixture.balanced(data.names), found, ideal)
        worst = {
            n: exact.group_losses(m.weights).max() for n, m in zip(MIXTURES, mixtures, strict=True)
        }
        models: list[Any] = [Ensemble({name: proxies.load(name) for name in data.names}, found)]
        if magnitude == MAGNITUDES[0]:
            find_method("markov", "groupdro").train(experiment, config)
            models.append(experiment.load("groupdro"))
        for name, model in zip(MODELS, models, strict=False):
            worst[name] = max(experiment.test(model).by_group(data.names).values())
    best = exact.group_losses(exact.optimum().weights).max()
    return {name: float(loss - best) for name, loss in worst.items()}

"""Test whether a search with a sampled softmax finds the same weights as the full softmax."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from mixmix.corpus import prepare
from mixmix.errors import InputError
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.methods.mixmax_text.by_stages import staged_callback
from mixmix.experiments.run_config import load_config
from mixmix.experiments.text.text_comparison import data_of
from mixmix.files import default_cache
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from reproduction.trials import Study, spread

STEPS = 160
SETTINGS = f"--context 256 --batch_size 8 --proxy.steps {STEPS} --trainer.enable_progress_bar false"


def run(study: Study) -> None:
    if study.data is None:
        raise InputError("Give --data a folder that holds text/ and tokenizer/tokenizer.json.")
    seeds = study.seeds(quick=3, full=10)
    weights = {
        softmax: [
            study.once(search, data=str(study.data), seed=s, is_sampled=softmax == "sampled")
            for s in seeds
        ]
        for softmax in ("sampled", "full")
    }
    rows = [
        [domain, *(spread(run[domain] for run in runs) for runs in weights.values())]
        for domain in weights["full"][0]
    ]
    study.table("sampled", ["domain", *weights], rows)
    sampled, full = (np.array([list(run.values()) for run in runs]) for runs in weights.values())
    between_seeds = [np.abs(a - b).sum() / 2 for n, a in enumerate(full) for b in full[:n]]
    distances = [
        ["sampled and full, on one seed", spread(np.abs(sampled - full).sum(axis=1) / 2)],
        ["full on two seeds", spread(between_seeds or [np.nan])],
    ]
    study.table("sampled-distance", ["weights", "share of the tokens that differs"], distances)


def search(data: str, seed: int, is_sampled: bool) -> dict[str, Any]:
    """Train only the proxy of the staged search, and return the weights that it finds."""
    flags = [*SETTINGS.split(), "--seed", str(seed), "--proxy.sampled_softmax", str(is_sampled)]
    flags += ["--data.path", f"{data}/text", "--data.tokenizer", f"{data}/tokenizer/tokenizer.json"]
    config: Any = load_config("text.yaml", flags)
    splits = data_of(prepare(config.data, default_cache()), config, default_cache())
    with TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch), writes=True)
        experiment = Experiment(config, splits, folder, RunLog(folder), cache=Path(scratch))
        callback = staged_callback(experiment, config.mixmax, reference=None, on_proxy=True)
        return experiment.train("search", proxy=True, callback=callback).weights

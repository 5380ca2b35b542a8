"""Test whether weights found on small models help a model over five times their size."""

from __future__ import annotations

from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from mixmix.errors import InputError
from mixmix.experiments.run import train
from mixmix.experiments.run_config import load_config
from reproduction import stress_text
from reproduction.trials import Study, spread

SMALL = (
    "--proxy.model.type llama --proxy.model.hidden_size 20 --proxy.model.num_heads 2 "
    "--proxy.model.mlp_ratio 2"
)
ROWS = {
    "balanced": "--methods balanced",
    "adapting the large model": "--methods mixmax --mixmax.search final",
    "`mixmax`, by a law": "--methods mixmax --mixmax.search law",
    "`mixmax`, by stages": "--methods mixmax --mixmax.search stages",
    "`doremi`": "--methods doremi",
    "`regmix`": "--methods regmix",
    "`olmix`": "--methods olmix",
}
HARD_CASES = ("one scarce, 20 passes", "one scarce, 80 passes", "noise")
HEADER = (
    *("method", "worst test loss by seed", "mean over seeds", "share of adapting's gain"),
    *("mean test loss", "worst excess loss", "extra FLOPs"),
)


def run(study: Study) -> None:
    if study.data is None:
        raise InputError("Give --data the folder of a corpus.")
    seeds, cache = study.seeds(quick=3, full=10), str(study.out / "cache")
    results = {
        row: [
            study.once(transfer, corpus=str(study.data), cache=cache, words=f"{words} --seed {s}")
            for s in seeds
        ]
        for row, words in ROWS.items()
    }
    losses = {
        row: np.array([list(run["test_loss"].values()) for run in runs])
        for row, runs in results.items()
    }
    balanced, adapting = (losses[row].max(axis=1).mean() for row in list(ROWS)[:2])
    rows = [
        [
            row,
            ", ".join(f"{loss:.3f}" for loss in by_domain.max(axis=1)),
            spread(by_domain.max(axis=1)),
            f"{(balanced - by_domain.max(axis=1).mean()) / (balanced - adapting):.0%}",
            spread(by_domain.mean(axis=1)),
            spread((by_domain - losses["balanced"]).max(axis=1)),
            f"{results[row][0]['search_flops'] / results[row][0]['final_flops']:.0%}",
        ]
        for row, by_domain in losses.items()
    ]
    study.table("transfer", HEADER, rows)


def hard_cases(study: Study) -> None:
    """Test the search by law on some of the stress test's corpora. --data must hold text/."""
    rows = []
    for case in HARD_CASES:
        methods = ("balanced", ""), ("mixmax", ""), ("mixmax", SMALL)
        seeds = study.seeds(quick=1, full=10)
        runs = [
            stress_text.trials(study, stress_text.SEVEN, case, *method, seeds) for method in methods
        ]
        worst = [np.mean([stress_text.worst(t, stress_text.NOISE) for t in each]) for each in runs]
        rows.append([case, *(f"{loss:.3f}" for loss in worst)])
    study.table("transfer-hard", ["case", "balanced", "adapting", "by a law"], rows)


def transfer(corpus: str, cache: str, words: str) -> dict[str, Any]:
    with TemporaryDirectory() as scratch:
        flags = [*f"{SMALL} {words} --trainer.enable_progress_bar false".split()]
        flags += ["--data.path", corpus, "--cache", cache, "--out", scratch]
        (result,) = train(load_config("text.yaml", flags))[0].methods.values()
    return result.model_dump(include={"weights", "test_loss", "search_flops", "final_flops"})

"""Train a ladder: the same mixtures at several model sizes and run lengths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmix import InputError
from reproduction.trials import Study

RUNS_PER_TRIAL = 16
"""The number of runs that are trained in parallel and cached together."""


class Ladder(NamedTuple):
    domains: list[str]
    mixtures: int
    widths: tuple[int, ...]
    steps: tuple[int, ...]
    seed: int


LADDER = Ladder(
    ["english_novels", "gsm8k_math", "python_code", "spanish_quijote"],
    mixtures=16,
    widths=(8, 12, 18, 32),
    steps=(800, 2000),
    seed=3,
)
"""A ladder not used for tuning the law. If its results lead to a change, test on a new ladder."""


def train_ladder(study: Study, ladder: Ladder) -> pd.DataFrame:
    """Train the ladder, and return a table with one row per checkpoint of each run."""
    rng = np.random.default_rng(ladder.seed)
    mixtures = rng.dirichlet(np.ones(len(ladder.domains)), ladder.mixtures)
    return pd.concat(
        [
            train_rung(study, ladder, mixtures, width, steps)
            for width in ladder.widths
            for steps in ladder.steps
        ],
        ignore_index=True,
    )


def train_rung(
    study: Study, ladder: Ladder, mixtures: np.ndarray, width: int, steps: int
) -> pd.DataFrame:
    """Train the mixtures at one model size and run length. Return one row per checkpoint."""
    from reproduction.ladder_training import train_runs

    if study.data is None or not (study.data / "text").is_dir():
        raise InputError("--data must hold text/: see docs/evidence/worst-group.md.")
    rows = []
    for first in range(0, len(mixtures), RUNS_PER_TRIAL):
        batch = mixtures[first : first + RUNS_PER_TRIAL].tolist()
        trained = study.once(
            train_runs,
            data=str(study.data),
            domains=ladder.domains,
            mixtures=batch,
            width=width,
            steps=steps,
            seed=1000 * ladder.seed + first,
        )
        for tokens, by_mixture in zip(trained["tokens"], trained["losses"], strict=True):
            for mixture, (weights, losses) in enumerate(zip(batch, by_mixture, strict=True), first):
                rows.append(
                    {
                        "runs": f"{mixture}-{width}-{steps}",
                        "parameters": trained["parameters"],
                        "run_tokens": tokens,
                        "final_tokens": trained["tokens"][-1],
                        **{f"weight:{d}": w for d, w in zip(ladder.domains, weights, strict=True)},
                        **{f"loss:{d}": v for d, v in zip(ladder.domains, losses, strict=True)},
                    }
                )
    return pd.DataFrame(rows)

"""Beyond the paper: do weights from a small language model help one over five times its size?"""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mixmix.runs.config import load_config
from mixmix.runs.results import MethodResult
from mixmix.runs.train import train
from reproduction.trials import Study, spread

METHODS = ("mixmax", "balanced", "natural", "doremi", "groupdro")
SETTINGS = "--proxy.model.hidden_size 24 --proxy.model.num_heads 2 --curve_points 12"


def tokens_to_reach(method: MethodResult, loss: float) -> float:
    """The share of its tokens after which its worst validation loss is first at or below `loss`."""
    tokens, losses = np.array(method.curve).T
    if not (losses <= loss).any():
        return np.inf
    first = int((losses <= loss).argmax())
    around = [first, max(first - 1, 0)]
    return float(np.interp(loss, losses[around], tokens[around]) / tokens[-1])


def run(study: Study) -> None:
    words = [*SETTINGS.split(), "--methods", ",".join(METHODS)]
    words += ["--data.path", str(study.data)] if study.data else []
    runs = []
    for seed in study.seeds(quick=3, full=10):
        own = ["--seed", str(seed), "--out", str(study.out / f"transfer-{seed}")]
        runs.append(train(load_config("text.yaml", words + own))[0].methods)

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, rows = figure.subplots(), []
    goals = [np.array(methods["balanced"].curve)[-1, 1] for methods in runs]
    for name in METHODS:
        results = [methods[name] for methods in runs]
        tokens, losses = np.mean([result.curve or [] for result in results], axis=0).T
        axes.plot(tokens[len(tokens) // 3 :] / 1e6, losses[len(tokens) // 3 :], label=name)
        reached = map(tokens_to_reach, results, goals)
        rows.append(
            [
                name,
                ", ".join(f"{result.worst_loss:.3f}" for result in results),
                spread(result.worst_loss for result in results),
                spread(result.mean_loss for result in results),
                f"{(results[0].search_flops or 0) / (results[0].final_flops or 1):.0%}",
                ", ".join(f"{share:.0%}" if share <= 1 else "never" for share in reached),
            ]
        )
    axes.set(xlabel="million tokens", ylabel="worst domain's validation loss")
    axes.legend(frameon=False)
    study.figure("transfer", figure)
    header = ["method", "worst test loss by seed", "its mean", "mean test loss", "extra FLOPs"]
    study.table("transfer", [*header, "tokens to match balanced"], rows)

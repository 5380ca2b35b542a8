"""Test the stage rule on a corpus of real text. This experiment is not in the paper."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mixmix.experiments.run import train
from mixmix.experiments.run_config import load_config
from mixmix.runs.results import MethodResult
from reproduction.trials import Study, spread

HEADER = ("method", "worst test loss by seed", "mean over seeds", "mean test loss")


def _runs(study: Study) -> list[dict[str, MethodResult]]:
    corpus = ["--data.path", str(study.data)] if study.data else []
    runs = []
    for seed in study.seeds(quick=3, full=10):
        flags = ["--seed", str(seed), "--out", str(study.out / f"adapt-{seed}")]
        runs.append(train(load_config("text.yaml", corpus + flags))[0].methods)
    return runs


def _losses(results: list[MethodResult]) -> list[str]:
    return [
        ", ".join(f"{result.worst_loss:.3f}" for result in results),
        spread(result.worst_loss for result in results),
        spread(result.mean_loss for result in results),
    ]


def adapt(study: Study) -> None:
    """Run the shipped text.yaml, which adapts the weights during training."""
    runs = _runs(study)
    balanced_loss = runs[0]["balanced"].test_loss
    domains = sorted(balanced_loss, key=lambda domain: balanced_loss[domain])
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    weights, losses = figure.subplots(1, 2, sharey=True)
    for name, colour, offset in (("balanced", "0.65", -0.2), ("mixmax", "#0072b2", 0.2)):
        shares = np.mean([[run[name].weights[d] for d in domains] for run in runs], axis=0)
        loss = np.mean([[run[name].test_loss[d] for d in domains] for run in runs], axis=0)
        weights.barh(np.arange(len(domains)) + offset, 100 * shares, 0.4, color=colour, label=name)
        losses.plot(loss, range(len(domains)), "o", color=colour)
        losses.axvline(loss.max(), color=colour, linestyle=":")
    weights.set_yticks(range(len(domains)), domains, parse_math=False)
    weights.set(xlabel="share of the tokens, %")
    weights.legend(frameon=False, reverse=True, loc="lower right")
    losses.set(xlabel="test loss, nats per token (dotted: the worst domain)")
    for axes in (weights, losses):
        axes.spines[["top", "right"]].set_visible(False)
    study.figure("adapt", figure)
    study.table(
        "adapt", HEADER, [[name, *_losses([run[name] for run in runs])] for name in runs[0]]
    )

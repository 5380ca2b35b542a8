"""Beyond the paper: the staged rule on a corpus of real text."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mixmix.runs.results import MethodResult
from mixmix.tracks.config import load_config
from mixmix.tracks.train import train
from reproduction.trials import Study, spread

METHODS = "mixmax,balanced,natural,doremi,groupdro"
SETTINGS = "--proxy.model.hidden_size 24 --proxy.model.num_heads 2 --curve_points 12"
HEADER = ("method", "worst test loss by seed", "its mean", "mean test loss")


def tokens_to_reach(method: MethodResult, loss: float) -> float:
    """The share of its tokens after which its worst validation loss is first at or below `loss`."""
    tokens, losses = np.array(method.curve).T
    if not (losses <= loss).any():
        return np.inf
    first = int((losses <= loss).argmax())
    around = [first, max(first - 1, 0)]
    return float(np.interp(loss, losses[around], tokens[around]) / tokens[-1])


def _runs(study: Study, name: str, words: list[str]) -> list[dict[str, MethodResult]]:
    corpus = ["--data.path", str(study.data)] if study.data else []
    runs = []
    for seed in study.seeds(quick=3, full=10):
        own = ["--seed", str(seed), "--out", str(study.out / f"{name}-{seed}")]
        runs.append(train(load_config("text.yaml", words + corpus + own))[0].methods)
    return runs


def _losses(results: list[MethodResult]) -> list[str]:
    return [
        ", ".join(f"{result.worst_loss:.3f}" for result in results),
        spread(result.worst_loss for result in results),
        spread(result.mean_loss for result in results),
    ]


def adapt(study: Study) -> None:
    """text.yaml as it is shipped: the weights move while the model trains."""
    runs = _runs(study, "adapt", [])
    domains = sorted(runs[0]["balanced"].test_loss, key=runs[0]["balanced"].test_loss.__getitem__)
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


def transfer(study: Study) -> None:
    """Do weights from a small model help one over five times its size?"""
    words = f"{SETTINGS} --methods {METHODS} --groupdro.step_size 0.1"
    runs = _runs(study, "transfer", words.split())
    slower = _runs(study, "groupdro", f"{SETTINGS} --methods groupdro".split())
    for methods, other in zip(runs, slower, strict=True):
        methods["groupdro, η = 0.1"] = methods.pop("groupdro")
        methods["groupdro, η = 0.01"] = other["groupdro"]
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, rows = figure.subplots(), []
    goals = [np.array(methods["balanced"].curve)[-1, 1] for methods in runs]
    for name in runs[0]:
        results = [methods[name] for methods in runs]
        tokens, losses = np.mean([result.curve or [] for result in results], axis=0).T
        axes.plot(tokens[len(tokens) // 3 :] / 1e6, losses[len(tokens) // 3 :], label=name)
        reached = map(tokens_to_reach, results, goals)
        rows.append(
            [
                name,
                *_losses(results),
                f"{(results[0].search_flops or 0) / (results[0].final_flops or 1):.0%}",
                ", ".join(f"{share:.0%}" if share <= 1 else "never" for share in reached),
            ]
        )
    axes.set(xlabel="million tokens", ylabel="worst domain's validation loss")
    axes.legend(frameon=False)
    study.figure("transfer", figure)
    study.table("transfer", [*HEADER, "extra FLOPs", "tokens to match balanced"], rows)

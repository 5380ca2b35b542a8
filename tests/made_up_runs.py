"""Synthetic tables of training runs, from a known law whose form mixmix does not fit."""

import numpy as np
import pandas as pd

DOMAINS = ["books", "code", "maths", "web"]
TRANSFER = np.array(
    [[1, 0.02, 0.02, 0.3], [0.02, 1, 0.2, 0.05], [0.03, 0.25, 1, 0.05], [0.3, 0.03, 0.02, 1]]
)
LEVELS = np.array([1.6, 1.0, 1.3, 1.5])


def true_losses(weights):
    weights = np.asarray(weights)
    return LEVELS + (weights @ TRANSFER.T + 0.01) ** -0.25 - 0.03 * np.log(weights + 0.02)


def make_runs(count, seed=0, noise=0.005):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(len(DOMAINS), 0.8), count)
    losses = true_losses(weights) + noise * rng.normal(size=weights.shape)
    return pd.DataFrame(weights, columns=DOMAINS), pd.DataFrame(
        losses, columns=[f"{domain}_loss" for domain in DOMAINS]
    )


def grid(steps=40):
    """Return every mixture whose weights are multiples of 1 / steps."""
    counts = np.indices([steps + 1] * (len(DOMAINS) - 1)).reshape(len(DOMAINS) - 1, -1).T
    counts = counts[counts.sum(axis=1) <= steps]
    return np.c_[counts, steps - counts.sum(axis=1)] / steps


def losses_at(weights, parameters, tokens, final_tokens=None):
    """Return Chinchilla-style losses, in which code gains most from model size.

    Losses are up to 8% higher before the learning rate has decayed.
    """
    by_size = np.array([0.2, 0.4, 0.3, 0.2]) * (parameters / 1e7) ** -0.3
    undecayed = 1 + 0.04 * (1 + np.cos(np.pi * tokens / (final_tokens or tokens)))
    return true_losses(weights) * (0.5 + by_size + 0.2 * (tokens / 1e9) ** -0.3) * undecayed


def make_ladder(rungs, checkpoints=1, seed=0, noise=0.003):
    """Return the weights, losses and other `fit` arguments. A rung is (runs, params, tokens)."""
    rng, rows = np.random.default_rng(seed), []
    for count, parameters, final in rungs:
        for weights in rng.dirichlet(np.full(len(DOMAINS), 0.8), count):
            run = f"run-{len(rows) // checkpoints}"
            for tokens in final * np.arange(1, checkpoints + 1) / checkpoints:
                losses = losses_at(weights, parameters, tokens, final) + noise * rng.normal(size=4)
                rows.append((weights, losses, parameters, tokens, final, run))
    weights, losses, *rest = map(np.array, zip(*rows, strict=True))
    return (
        pd.DataFrame(weights, columns=DOMAINS),
        pd.DataFrame(losses, columns=[f"{domain}_loss" for domain in DOMAINS]),
        dict(zip(["parameters", "run_tokens", "final_tokens", "runs"], rest, strict=True)),
    )


def make_log(count=16):
    """Return a clean table of named runs."""
    weights, losses = make_runs(count)
    names = [f"mix-{number:02}" for number in range(count)]
    return pd.concat([weights.round(4), losses.round(4)], axis=1).assign(run=names)


def checkpoints(log, column="step", steps=(250, 500, 1000)):
    """Expand `log` to one row per run and step. The last step has the original losses."""
    losses = log.filter(like="_loss")
    rows = [
        log.assign(**{column: step}, **(losses * (0.8 + 0.2 * (steps[-1] / step) ** 0.4)))
        for step in steps
    ]
    return pd.concat(rows, ignore_index=True)

"""Draw Markov chains, compare the methods on them, and set each beside the exact optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mixmix.data.groups import Groups
from mixmix.data.markov import ExactLosses, MarkovChain
from mixmix.files import write_json
from mixmix.mixture import Bounds, Mixture, Scores, solve, solve_paper
from mixmix.runs.folder import RunFolder
from mixmix.runs.language.lab import Lab
from mixmix.runs.language.methods import Outcome, compare
from mixmix.runs.language.proxy_cache import CachedProxies
from mixmix.runs.language.task import Task
from mixmix.runs.log import RunLog
from mixmix.runs.markov.config import ChainsConfig, MarkovConfig
from mixmix.runs.results import Optimum, Result
from mixmix.training.ensemble import Ensemble
from mixmix.training.scoring import as_scores, score_all

Chains = dict[str, MarkovChain]


def run(config: MarkovConfig, folder: RunFolder, log: RunLog) -> Result:
    chains, task = draw_task(config.data, config.seed)
    Bounds(task.names, config.mixmax.floors, config.mixmax.caps)
    solver = partial(solve, floors=config.mixmax.floors, caps=config.mixmax.caps)
    paper = partial(solve_paper, step_size=config.paper.step_size, steps=config.paper.steps)
    mixmax = partial(_from_chains, chains) if config.mixmax.evidence == "chains" else _from_proxies
    methods = compare(
        Lab(config, task, folder, log),
        {
            "mixmax": partial(mixmax, "mixmax", solver, config.mixmax.holdout),
            "mixmax-paper": partial(_from_proxies, "mixmax-paper", paper, config.paper.holdout),
        },
    )

    exact = ExactLosses(list(chains.values()), config.data.max_length)

    def exact_loss(mixture: Mixture) -> dict[str, float]:
        return dict(zip(task.names, exact.group_losses(mixture.weights).tolist(), strict=True))

    for method in methods.values():
        method.exact_loss = exact_loss(Mixture(method.weights))
    best = Mixture(exact.optimum().weights, task.names)
    if folder.writes:
        groups = {
            name: {"start": chain.start.tolist(), "transitions": chain.transitions.tolist()}
            for name, chain in chains.items()
        }
        facts = {"groups": groups, "max_length": config.data.max_length}
        write_json(folder.path / "chains.json", facts)
    return Result(
        track="markov",
        unit="sequences",
        loss_unit="nats per sequence",
        group_sizes=dict(zip(task.names, task.train.sizes, strict=True)),
        methods=methods,
        optimum=Optimum(weights=best.as_dict(), exact_loss=exact_loss(best)),
        provenance={"data": config.data.model_dump(), "proxy": config.training(proxy=True)},
    )


def draw_task(settings: ChainsConfig, seed: int) -> tuple[Chains, Task]:
    """The chains depend on the seed and magnitude alone, not on how much is sampled from them."""
    for_chains, for_training, for_test = np.random.default_rng(seed).spawn(3)
    chains = {
        f"chain_{number}": MarkovChain.random(settings.states, settings.magnitude, for_chains)
        for number in range(settings.chains)
    }

    def sample(per_length: int, rng: np.random.Generator) -> Groups:
        return Groups(
            {n: c.sample(per_length, settings.max_length, rng) for n, c in chains.items()}
        )

    train = sample(settings.train_per_length, for_training)
    return chains, Task(
        train=train,
        validation=train,
        test=sample(settings.test_per_length, for_test),
        fingerprints={name: train.select({name: None}).fingerprint() for name in chains},
        vocab_size=settings.states + 2,  # a start token, and a spare to match the paper's models
        context=settings.max_length,
        test_sizes=lambda tokens, groups: np.ones_like(tokens),
    )


Solver = Callable[[Scores], Mixture]


def _from_proxies(name: str, solver: Solver, holdout: float, lab: Lab) -> Outcome:
    proxies = CachedProxies(lab, lab.folder.model("proxies"), holdout).fit()
    scored = proxies.score(proxies.data.validation, lab.config.batch_size)
    names = lab.task.names
    mixture = solver(as_scores(scored, names))
    details = {
        "gap": mixture.gap,
        "ensemble_test_loss": lab.test(Ensemble(proxies.models, mixture)).by_group(names),
        "proxy_loss": {
            proxy: {group: float(s.loss[s.group == g].mean()) for g, group in enumerate(names)}
            for proxy, s in scored.items()
        },
    }
    return Outcome(lab.train(name, mixture), other_flops=proxies.flops, details=details)


def _from_chains(chains: Chains, name: str, solver: Solver, holdout: float, lab: Lab) -> Outcome:
    mixture = solver(true_scores(chains, lab.data(holdout=holdout).validation))
    return Outcome(lab.train(name, mixture), details={"gap": mixture.gap})


def true_scores(chains: Chains, sample: Groups) -> Scores:
    return score_all({name: chain.log_likelihood for name, chain in chains.items()}, sample, 4096)

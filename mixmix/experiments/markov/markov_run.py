"""Sample Markov chains, and compare the methods on them with the exact optimum."""

from __future__ import annotations

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.markov_chains import ExactLosses, MarkovChain
from mixmix.experiments.language_comparison import compare
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.markov.markov_config import ChainsConfig, MarkovConfig
from mixmix.files import write_json
from mixmix.mixture import Mixture
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import Optimum, Result

Chains = dict[str, MarkovChain]


def run(config: MarkovConfig, folder: RunFolder, log: RunLog) -> Result:
    chains, data = draw_data(config.data, config.seed)
    methods = compare(Experiment(config, data, folder, log, cache=folder.model("proxies")))
    exact = ExactLosses(list(chains.values()), config.data.max_length)

    def exact_loss(mixture: Mixture) -> dict[str, float]:
        return dict(zip(data.names, exact.group_losses(mixture.weights).tolist(), strict=True))

    for method in methods.values():
        method.exact_loss = exact_loss(Mixture(method.weights))
    best = Mixture(exact.optimum().weights, data.names)
    if folder.writes:
        groups = {
            name: {"start": chain.start.tolist(), "transitions": chain.transitions.tolist()}
            for name, chain in chains.items()
        }
        record = {"groups": groups, "max_length": config.data.max_length}
        write_json(folder.path / "chains.json", record)
    return Result(
        track="markov",
        unit="sequences",
        loss_unit="nats per sequence",
        group_sizes=dict(zip(data.names, data.train.sizes, strict=True)),
        methods=methods,
        optimum=Optimum(weights=best.as_dict(), exact_loss=exact_loss(best)),
        provenance={"data": config.data.model_dump(), "proxy": config.training(proxy=True)},
    )


def draw_data(settings: ChainsConfig, seed: int) -> tuple[Chains, LanguageData]:
    """Draw random Markov chains, and sample training and test sequences from each.

    The chains have a random stream of their own, so the sample sizes do not change them.
    """
    for_chains, for_training, for_test = np.random.default_rng(seed).spawn(3)
    chains = {
        f"chain_{number}": MarkovChain.random(settings.states, settings.magnitude, for_chains)
        for number in range(settings.chains)
    }

    def sample(per_length: int, rng: np.random.Generator) -> GroupedData:
        return GroupedData(
            {n: c.sample(per_length, settings.max_length, rng) for n, c in chains.items()}
        )

    train = sample(settings.train_per_length, for_training)
    return chains, LanguageData(
        train=train,
        validation=train,
        test=sample(settings.test_per_length, for_test),
        fingerprints={name: train.select({name: None}).fingerprint() for name in chains},
        vocab_size=settings.states + 2,  # a start token, and a spare to match the paper's models
        context=settings.max_length,
        true_models={name: chain.log_likelihood for name, chain in chains.items()},
        test_sizes=lambda tokens, groups: np.ones_like(tokens),
    )

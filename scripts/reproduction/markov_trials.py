"""Single trials of the paper's sequence task. Each returns what its figures need."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer

from mixmix import (
    CausalLM,
    DoReMi,
    Ensemble,
    GroupDRO,
    MixMaxDataModule,
    Mixture,
    ProxyTrainer,
    solve,
    solve_paper,
)
from mixmix.data.groups import GroupedData
from mixmix.data.markov_chains import ExactLosses
from mixmix.data.ranks import Ranks
from mixmix.experiments.markov.markov_config import ChainsConfig
from mixmix.experiments.markov.markov_run import draw_data
from mixmix.training.example_losses import score, score_all
from mixmix.training.proxies import QUIET

EPOCHS = 20
ALGORITHM_1: dict[str, Any] = {"step_size": 2.0, "steps": 10}
ADVERSARY_STEP = 0.1

Outcome = dict[str, Any]


class Problem:
    """Three Markov chains and their samples. The validation sample is used only for tuning."""

    def __init__(self, seed: int, magnitude: float, per_length: int) -> None:
        settings = ChainsConfig(magnitude=magnitude, train_per_length=per_length)
        self.seed = seed
        self.chains, self.splits = draw_data(settings, seed)
        self.exact = ExactLosses(list(self.chains.values()), settings.max_length)
        rng = np.random.default_rng([seed, 1])
        self.validation = GroupedData(
            {n: c.sample(200, settings.max_length, rng) for n, c in self.chains.items()}
        )

    def data(self, batch_size: int, holdout: float = 0.0) -> MixMaxDataModule:
        train = self.splits.train
        return MixMaxDataModule(train, batch_size=batch_size, holdout=holdout, seed=self.seed)

    def evaluate_weights(self, mixture: Mixture) -> Outcome:
        """Score a mixture by the losses of the best possible model for it."""
        losses, held_out = self.exact.group_losses(mixture.weights), self.validation
        scores = score_all(self.splits.true_models, held_out, 4096)
        sampled = np.bincount(scores.groups, -np.log(np.exp(scores.values) @ mixture.weights))
        return {
            "weights": mixture.weights.tolist(),
            "worst": losses.max(),
            "objective": mixture.weights @ losses,
            "validation": (sampled / held_out.sizes).max(),
        }

    def evaluate_model(self, model: Any) -> Outcome:
        def worst(groups: GroupedData) -> float:
            scored = score(model, groups, 1000, Ranks())
            return (np.bincount(scored.group, scored.loss) / groups.sizes).max()

        return {"worst": worst(self.splits.test), "validation": worst(self.validation)}

    def model(self, learning_rate: float) -> CausalLM:
        torch.manual_seed(self.seed)
        shape: dict[str, Any] = {"hidden_size": 6, "num_heads": 2, "intermediate_size": 8}
        return CausalLM.gptneo(6, 12, learning_rate=learning_rate, **shape)

    def fit(self, module: LightningModule, batch_size: int, **length: Any) -> None:
        trainer = Trainer(enable_progress_bar=False, **QUIET | length)
        trainer.fit(module, datamodule=self.data(batch_size))


problem_of = lru_cache(maxsize=1)(Problem)


def exact(seed: int, magnitude: float) -> Outcome:
    problem = problem_of(seed, magnitude, 1)
    return {
        "optimum": problem.evaluate_weights(problem.exact.optimum()),
        "balanced": problem.evaluate_weights(Mixture.balanced(problem.chains)),
    }


def emixmax(seed: int, magnitude: float, per_length: int, holdout: float) -> Outcome:
    problem = problem_of(seed, magnitude, per_length)
    scores = score_all(problem.splits.true_models, problem.data(1, holdout).validation, 4096)
    return {"paper": problem.evaluate_weights(solve_paper(scores, **ALGORITHM_1))}


def proxies(
    seed: int, magnitude: float, per_length: int, holdout: float, rate: float, batch_size: int
) -> Outcome:
    problem = problem_of(seed, magnitude, per_length)
    data = problem.data(batch_size, holdout)
    trainer = ProxyTrainer(
        lambda: problem.model(rate), max_epochs=EPOCHS, enable_progress_bar=False
    )
    scores = trainer.fit(data).scores(data)
    outcome = {}
    for name, mixture in {
        "paper": solve_paper(scores, **ALGORITHM_1),
        "converged": solve(scores),
    }.items():
        outcome[name] = problem.evaluate_weights(mixture)
        outcome[f"{name} ensemble"] = problem.evaluate_model(Ensemble(trainer.models, mixture))
    return outcome


def groupdro(
    seed: int, magnitude: float, per_length: int, rate: float, batch_size: int, steps: int
) -> Outcome:
    problem = problem_of(seed, magnitude, per_length)
    module = GroupDRO(problem.model(rate), ADVERSARY_STEP)
    problem.fit(module, batch_size, max_steps=steps)
    return {
        "weights": problem.evaluate_weights(module.mixture),
        "model": problem.evaluate_model(module),
    }


def doremi(seed: int, magnitude: float, per_length: int, rate: float, batch_size: int) -> Outcome:
    problem = problem_of(seed, magnitude, per_length)
    reference = problem.model(rate)
    problem.fit(reference, batch_size, max_epochs=EPOCHS)
    module = DoReMi(problem.model(rate), reference, ADVERSARY_STEP)
    problem.fit(module, batch_size, max_epochs=EPOCHS)
    return {
        "weights": problem.evaluate_weights(module.mixture),
        "reference": problem.evaluate_model(reference),
    }

"""Single fine-tuning runs and searches, and their losses on the targets."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import torch
from transformers import (
    AutoModelForCausalLM,
    PrinterCallback,
    TrainingArguments,
    default_data_collator,
)

from mixmix import MixmixWarning
from mixmix.hf import MixMaxTrainer
from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy
from reproduction.finetune_setup import QUIET
from reproduction.targets.corpus import (
    SIZES,
    TARGET_EXAMPLES,
    TARGETS,
    TEST_EXAMPLES,
    Corpus,
    Examples,
    corpus_for,
)

BATCH, STEPS = 16, 128


class QuickTrainer(MixMaxTrainer):
    """Computes the usual loss with a fused output layer, since full logits are slow on a CPU."""

    def compute_loss(self, model: Any, inputs: Any, *_: Any, **__: Any) -> torch.Tensor:
        return answer_losses(model, inputs).mean()


def answer_losses(model: Any, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    tokens, labels = batch["input_ids"].to(model.device), batch["labels"][:, 1:].to(model.device)
    hidden = model.base_model(tokens[:, :-1], use_cache=False)[0]
    head, mask = model.get_output_embeddings().weight, labels >= 0
    return linear_cross_entropy(hidden[mask], head, None, labels[mask], LogitMap(), True)


@contextmanager
def new_trainer(
    model: str,
    sources: dict[str, Examples],
    rate: float,
    seed: int,
    steps: int,
    trainer_class: type[MixMaxTrainer] = QuickTrainer,
    **settings: Any,
) -> Iterator[MixMaxTrainer]:
    with (
        TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=MixmixWarning),
    ):
        schedule = {"learning_rate": rate, "max_steps": steps, "warmup_steps": 0.05}
        sizes = {"per_device_train_batch_size": BATCH, "per_device_eval_batch_size": BATCH}
        trainer = trainer_class(
            AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32),
            TrainingArguments(folder, seed=seed, **QUIET, **schedule, **sizes),
            default_data_collator,
            sources,
            unit="examples",
            **settings,
        )
        trainer.remove_callback(PrinterCallback)
        yield trainer


def on_fixed_weights(
    model: str,
    corpus: Corpus,
    weights: dict[str, float],
    rate: float,
    seed: int,
    steps: int,
    **settings: Any,
) -> AbstractContextManager[MixMaxTrainer]:
    """Build a trainer with fixed weights on the sources in `weights`, holding nothing out."""
    sources = {name: rows for name, rows in corpus.sources().items() if name in weights}
    fixed: dict[str, Any] = {"weights": weights, "adapt": False, "holdout": 0, "examples": 1}
    return new_trainer(model, sources, rate, seed, max(steps, 1), **fixed | settings)


def fine_tuned(
    data: str,
    model: str,
    weights: dict[str, float],
    rate: float,
    seed: int,
    steps: int = STEPS,
    judged_on: list[str] | None = None,
) -> dict[str, Any]:
    """Train on fixed example shares, and evaluate on the targets in `judged_on` (default: all)."""
    corpus = corpus_for(data, model)
    with on_fixed_weights(model, corpus, weights, rate, seed, steps) as trainer:
        if steps:
            trainer.train()
        return evaluate(trainer.model, corpus, judged_on or list(TARGETS), seed)


def evaluate(model: Any, corpus: Corpus, names: list[str], seed: int) -> dict[str, Any]:
    """Return each target's mean validation ("steer") loss, and the loss of each test example."""
    model.eval()
    outcome: dict[str, Any] = {"steer": {}, "test": {}}
    for name in names:
        if name in TARGETS:
            steer = corpus.target(name, "steer", TARGET_EXAMPLES, seed)
            outcome["steer"][name] = example_losses(model, steer).mean().item()
            test = corpus.target(name, "test", TEST_EXAMPLES)
        else:
            test = corpus.examples(name, "test", TEST_EXAMPLES)
        outcome["test"][name] = example_losses(model, test).round(decimals=4).tolist()
        if name == "topics":
            outcome["accuracy"] = _accuracy(model, test, corpus.labels)
    return outcome


@torch.no_grad()
def example_losses(model: Any, examples: Examples) -> torch.Tensor:
    batches = (examples[start : start + 100] for start in range(0, len(examples), 100))
    losses = [answer_losses(model, default_data_collator(rows)) for rows in batches]
    return torch.cat(losses).view(len(examples), -1).mean(1).double().cpu()


@torch.no_grad()
def _accuracy(model: Any, examples: Examples, labels: list[int]) -> float:
    tokens = default_data_collator(examples)["input_ids"]
    logits = model(tokens[:, :-1].to(model.device), logits_to_keep=1).logits[:, 0, labels].cpu()
    return (torch.tensor(labels)[logits.argmax(1)] == tokens[:, -1]).float().mean().item()


def searched(
    data: str,
    model: str,
    target: str,
    rate: float,
    seed: int,
    count: int = TARGET_EXAMPLES,
    steps: int = STEPS,
) -> dict[str, Any]:
    """Return the weights that `target=` finds when it uses all of `count` target examples."""
    corpus = corpus_for(data, model)
    settings: dict[str, Any] = {
        "target": corpus.target(target, "steer", count, seed),
        "examples": count,
    }
    with new_trainer(model, corpus.sources(), rate, seed, steps, holdout=0, **settings) as trainer:
        found = trainer.find_mixture()
    return {"weights": rounded(found.as_dict())}


def without_target(
    data: str, model: str, with_junk: bool, settings: dict[str, Any], rate: float, seed: int
) -> dict[str, Any]:
    """Train with no target, and return the clean sources' test losses and the realised shares."""
    corpus = corpus_for(data, model)
    with new_trainer(model, corpus.sources(with_junk), rate, seed, STEPS, **settings) as trainer:
        trainer.train()
    return evaluate(trainer.model, corpus, list(SIZES), seed) | {"shares": trainer.shares()}


def rounded(weights: dict[str, float]) -> dict[str, float]:
    """Round the weights, so that floating-point noise does not change a trial's cache key."""
    return {name: round(share, 4) for name, share in weights.items()}

"""Fine-tune once with a remedy for forgetting, and measure the gain and the forgetting."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, inject_adapter_in_model
from transformers import AutoModelForCausalLM

from mixmix.files import read_json
from mixmix.training.keep.generation import Writer
from reproduction.targets.corpus import TEST_EXAMPLES, Corpus, corpus_for
from reproduction.targets.far_corpus import FAR, far_corpus_for
from reproduction.targets.runs import STEPS, example_losses, on_fixed_weights

EXAMPLES_PER_KIND, FRESH_SAMPLES = 100, 96


def guarded(
    data: str,
    model: str,
    target: str,
    kinds: list[str],
    weights: dict[str, float],
    rate: float,
    seed: int,
    steps: int = STEPS,
    lora_rank: int = 0,
    shrunk_to: tuple[float, ...] = (),
    **keeping: Any,
) -> dict[str, Any]:
    """Fine-tune, and return the test loss on the target and the mean loss on `kinds` of text.

    Args:
        shrunk_to: Also evaluate the model with its parameter update scaled by each of these.
    """
    corpus = far_corpus_for(data, model, target) if target in FAR else corpus_for(data, model)
    with on_fixed_weights(model, corpus, weights, rate, seed, steps, **keeping) as trainer:
        if lora_rank:
            torch.manual_seed(seed)
            lora = LoraConfig(r=lora_rank, lora_alpha=2 * lora_rank, target_modules="all-linear")
            inject_adapter_in_model(lora, trainer.model)
        if steps:
            trainer.train()
        if keeping:
            (result,) = read_json(Path(trainer.args.output_dir, "result.json"))["methods"].values()
    tuned = trainer.model.eval()
    outcome: dict[str, Any] = _losses(tuned, corpus, target, kinds)
    if keeping:
        fresh = _drift(tuned, model, corpus.prompt + corpus.answer)
        outcome["drift"] = {"reported": max(trainer.drift.values()), "fresh": fresh}
        outcome["checks"] = result["drift"]["checks"]
    tuned_state = {name: value.clone() for name, value in tuned.state_dict().items()}
    for share in shrunk_to:
        start = _pretrained(model, tuned.device).state_dict()
        tuned.load_state_dict({name: start[name].lerp(tuned_state[name], share) for name in start})
        outcome[f"{share:g}"] = _losses(tuned, corpus, target, kinds)
    return outcome


def _losses(model: Any, corpus: Corpus, target: str, kinds: list[str]) -> dict[str, float]:
    tests = {
        "target": corpus.target(target, "test", TEST_EXAMPLES),
        "others": [
            row for kind in kinds for row in corpus.examples(kind, "test", EXAMPLES_PER_KIND)
        ],
    }
    return {name: example_losses(model, rows).mean().item() for name, rows in tests.items()}


@cache
def _pretrained(model: str, device: torch.device) -> Any:
    return AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32).to(device).eval()


@cache
def _fresh_samples(start: Any, length: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Sample unseen texts from the pretrained model. Return their tokens and a loss mask."""
    generator = torch.Generator().manual_seed(2**40)
    writer = Writer(start, None, FRESH_SAMPLES, generator, lambda _: None)
    samples = writer.own_texts(FRESH_SAMPLES, length)
    tokens = torch.tensor([sample.tokens[:-1] for sample in samples])
    positions = torch.arange(1, tokens.shape[1] + 1)
    return tokens, torch.stack([positions >= sample.prompt for sample in samples])


@torch.no_grad()
def _drift(tuned: Any, model: str, length: int) -> float:
    """Return the exact per-token KL divergence from the pretrained model to the tuned one."""
    start = _pretrained(model, tuned.device)
    tokens, mask = _fresh_samples(start, length)
    divergences = []
    for rows in tokens.to(tuned.device).split(8):
        log_p, log_q = (each(rows).logits.log_softmax(2) for each in (start, tuned))
        divergences.append((log_p.exp() * (log_p - log_q)).sum(2))
    return torch.cat(divergences)[mask].mean().item()

"""Compare MixMax with concatenation and even weights when fine-tuning on four chat sources.

Every arm trains on the same number of packed rows, and so on the same number of tokens.
"""

from __future__ import annotations

import os
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, set_seed
from trl import SFTConfig, SFTTrainer

from mixmix.hf import MixMaxSFTTrainer
from reproduction.finetune_setup import LENGTH, QUIET, chat_sources, pretrain
from reproduction.trials import Study, spread

SMOLLM2 = os.environ.get("SMOLLM2", "HuggingFaceTB/SmolLM2-135M-Instruct")
ARMS: dict[str, dict[str, Any]] = {
    "concatenation": {},
    "even rows": {"adapt": False, "weights": "balanced", "unit": "examples"},
    "even tokens": {"adapt": False, "weights": "balanced"},
    "mixmax, raw losses": {"adapt": True},
    "mixmax, progress": {"adapt": True, "reference": "start"},
}
TEST, HELD_OUT = 20, 16
"""The number of test and validation examples per source."""


def smollm2(study: Study) -> None:
    """Compare the arms on SmolLM2, with LoRA on its last ten layers."""
    size = {"steps": 600 if study.full else 20, "rows": 2, "stages": 20 if study.full else 4}
    _compare(study, "finetune", SMOLLM2, study.seeds(1, 5), is_real=True, **size)


def reference(study: Study) -> None:
    """Compare the arms on a small model, trained long enough for the weights to converge."""
    folder = study.out / "pretrained"
    if study.data and not (folder / "tokenizer.json").exists():
        chat_sources(study.data)
        pretrain(study.data, folder)
    size = {"steps": 160, "rows": 4, "stages": 20}
    _compare(study, "finetune-reference", str(folder), study.seeds(2, 10), is_real=False, **size)


def _compare(study: Study, name: str, model: str, seeds: range, **size: Any) -> None:
    sources = chat_sources(study.data)
    trial = partial(study.once, fine_tuned, data=str(study.data), path=model, **size)
    untrained = trial(arm=None, seed=0)
    by_seed = [{arm: trial(arm=arm, seed=seed) for arm in ARMS} for seed in seeds]
    runs = {"before": [untrained]} | {arm: [each[arm] for each in by_seed] for arm in ARMS}
    tokens = np.array(untrained["tokens"])
    losses = {arm: np.array([run["losses"] for run in runs[arm]]) for arm in runs}
    means = {arm: each.sum(2) / tokens.sum(1) for arm, each in losses.items()}
    best = np.min([each.mean(0) for each in means.values()], axis=0)
    rows = [
        [
            arm,
            *(spread(column) for column in each.T),
            spread(each.mean(1)),
            f"{(each.mean(0) - best).max():.3f}",
            _difference(losses[arm], losses["concatenation"], tokens)
            if arm in list(ARMS)[1:]
            else "",
        ]
        for arm, each in means.items()
    ]
    header = ["", *sources, "mean", "largest gap to the best", "mean minus concatenation's"]
    study.table(name, header, rows)


def fine_tuned(
    data: str,
    path: str,
    *,
    arm: str | None,
    seed: int,
    is_real: bool,
    steps: int,
    rows: int,
    stages: int,
) -> dict[str, Any]:
    """Train one arm, or nothing if `arm` is None, and return each test example's summed loss."""
    started = time.process_time()
    set_seed(seed)
    tokenizer = AutoTokenizer.from_pretrained(path)
    model = AutoModelForCausalLM.from_pretrained(path, dtype="bfloat16" if is_real else "float32")
    # The small model is used for tuning, so it must not see SmolLM2's test examples.
    first = 0 if is_real else TEST
    parts = {"test": (first, first + TEST), "held out": (first + TEST, first + TEST + HELD_OUT)}
    shuffled = {name: source.shuffle(seed=0) for name, source in chat_sources(Path(data)).items()}
    test, held_out = (
        {name: source.select(range(*part)) for name, source in shuffled.items()}
        for part in parts.values()
    )
    train = {name: source.skip(first + TEST + HELD_OUT) for name, source in shuffled.items()}
    lora = LoraConfig(target_modules="all-linear", lora_alpha=16, exclude_modules=r".*\.1?\d\..*")
    with tempfile.TemporaryDirectory() as out:
        args = SFTConfig(
            out,
            **QUIET,
            max_steps=steps,
            learning_rate=2e-3,
            seed=seed,
            packing=True,
            eval_packing=False,
            max_length=LENGTH,
            per_device_train_batch_size=rows,
            per_device_eval_batch_size=1 if is_real else HELD_OUT,
            bf16=is_real,
            gradient_checkpointing=False,
            pad_to_multiple_of=None,
        )
        common = {"processing_class": tokenizer, "peft_config": lora if is_real else None}
        trainer = MixMaxSFTTrainer(
            model,
            args,
            train_dataset=train,
            eval_dataset=held_out | {f"test {name}": source for name, source in test.items()},
            every=steps // stages if arm and arm.startswith("mixmax") else None,
            examples=HELD_OUT // 2 if is_real else HELD_OUT,
            **common,
            **ARMS.get(arm or "", {}),
        )
        outcome: dict[str, Any] = {}
        if arm == "concatenation":
            _stock_trainer(trainer).train()
        elif arm:
            trainer.train()
            outcome = {"weights": trainer.mixture.as_dict(), "shares": trainer.shares()}
        scored = [_score(trainer.model, trainer.eval_dataset[f"test {name}"]) for name in test]
    losses, tokens = np.array(scored).transpose(2, 0, 1).tolist()
    return outcome | {"losses": losses, "tokens": tokens, "seconds": time.process_time() - started}


def _stock_trainer(mixed: Any) -> SFTTrainer:
    """Build TRL's own SFTTrainer for the same model, on the concatenated packed rows."""
    mixed.args.dataset_kwargs = {"skip_prepare_dataset": True}
    joined = datasets.concatenate_datasets(list(mixed.train_dataset.values()))
    tokenizer = mixed.processing_class
    return SFTTrainer(mixed.model, mixed.args, train_dataset=joined, processing_class=tokenizer)


@torch.no_grad()
def _score(model: Any, examples: datasets.Dataset) -> list[tuple[float, int]]:
    scored = []
    for example in examples:
        ids, labels = (torch.tensor([example[key]]) for key in ("input_ids", "labels"))
        tokens = int((labels[:, 1:] != -100).sum())
        scored.append((model.eval()(input_ids=ids, labels=labels).loss.item() * tokens, tokens))
    return scored


def _difference(ours: np.ndarray, theirs: np.ndarray, tokens: np.ndarray) -> str:
    """Format the difference in mean loss, with a 95% bootstrap interval over seeds and examples."""
    gaps = ours - theirs
    rng, draws = np.random.default_rng(0), []
    for _ in range(2000):
        gap = gaps[rng.integers(len(gaps), size=len(gaps))].mean(0)
        drawn = rng.integers(tokens.shape[1], size=tokens.shape)
        sums = [np.take_along_axis(each, drawn, 1).sum(1) for each in (gap, tokens)]
        draws.append((sums[0] / sums[1]).mean())
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{(gaps.mean(0).sum(1) / tokens.sum(1)).mean():+.3f} ({low:+.3f} to {high:+.3f})"

"""Single fine-tuning runs for a target with right answers, and their exact-match scores."""

from __future__ import annotations

import io
import json
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    DataCollatorWithFlattening,
    PrinterCallback,
    Trainer,
    TrainingArguments,
    set_seed,
)

from mixmix import MixmixWarning
from mixmix.hf import MixMaxTrainer
from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy
from reproduction.finetune_setup import QUIET
from reproduction.right_answers.tasks import Case, Pair, data_for, tokenised, tokenizer_of

BATCH = 8
_collate = DataCollatorWithFlattening()  # padding would waste a fifth of the time


class FusedLoss:
    """Computes the usual loss with a fused output layer, since full logits are slow on a CPU."""

    def compute_loss(self, model: Any, inputs: Any, *_: Any, **__: Any) -> torch.Tensor:
        hidden, labels = _answer_states(model, inputs)
        head = model.get_output_embeddings().weight
        return linear_cross_entropy(hidden, head, None, labels, LogitMap(), True).mean()


class Stock(FusedLoss, Trainer):
    pass


class Ours(FusedLoss, MixMaxTrainer):
    pass


def with_mixmix(
    data: str, model: str, case: Case, rate: float, steps: int, seed: int
) -> dict[str, Any]:
    """Run `train_on_target=True` with every other setting at its default."""
    found = data_for(data, Case(*case), seed)
    sources = {name: tokenised(model, pairs) for name, pairs in found.sources.items()}
    settings = {"target": tokenised(model, found.target), "train_on_target": True}
    started = time.process_time()
    with new_trainer(Ours, load(model, seed), sources, rate, steps, seed, **settings) as trainer:
        trainer.find_mixture()
        searching = time.process_time() - started
        trainer._target.prepare = lambda *_: None  # skip the verdict's baselines: we have our own
        trainer.train()
        result = json.loads(Path(trainer.args.output_dir, "result.json").read_text())
    ours = result["methods"]["mixmax"]
    return {
        "test": are_right(trainer.model, model, found.test),
        "seconds": [searching, time.process_time() - started],
        **{key: ours[key] for key in ("weights", "search", "recipe")},
    }


def with_stock_trainer(
    data: str, model: str, case: Case, stages: list[tuple[str, float, float]], seed: int
) -> dict[str, Any]:
    """Train transformers' own Trainer in stages, and score the model after each.

    A stage is (the name of a source or "target", passes, learning rate).
    """
    found, network, outcome = data_for(data, Case(*case), seed), load(model, seed), []
    for name, passes, rate in stages:
        rows = tokenised(model, found.target if name == "target" else found.sources[name])
        steps = round(passes * len(rows) / BATCH)
        with new_trainer(Stock, network, rows, rate, steps, seed) as trainer:
            trainer.train()
        parts = {"test": found.test, "spare": found.spare}
        outcome.append({key: are_right(network, model, pairs) for key, pairs in parts.items()})
    return {"stages": outcome}


@contextmanager
def new_trainer(
    kind: Any, network: Any, rows: Any, rate: float, steps: int, seed: int, **settings: Any
) -> Iterator[Any]:
    with (
        TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=MixmixWarning),
        redirect_stdout(io.StringIO()),
    ):
        schedule = {"learning_rate": rate, "max_steps": steps, "warmup_steps": 0.1}
        args = TrainingArguments(
            folder, seed=seed, per_device_train_batch_size=BATCH, **QUIET, **schedule
        )
        tokenizer = tokenizer_of(network.name_or_path)
        trainer = kind(network, args, _collate, rows, processing_class=tokenizer, **settings)
        trainer.remove_callback(PrinterCallback)
        yield trainer


@torch.no_grad()
def are_right(network: Any, model: str, pairs: list[Pair]) -> list[int]:
    """Return 1 for each example whose answer, with its end token, is what greedy decoding gives."""
    rows, right = tokenised(model, pairs), []
    for start in range(0, len(rows), BATCH):
        batch = rows[start : start + BATCH]
        hidden, labels = _answer_states(network.eval(), _collate(batch))
        matches = network.get_output_embeddings()(hidden).argmax(1) == labels
        lengths = [sum(label >= 0 for label in row["labels"]) for row in batch]
        right += [int(answer.all()) for answer in matches.split(lengths)]
    return right


def load(model: str, seed: int) -> Any:
    """Load a chat model in bf16 with LoRA, or any other in float32 with frozen embeddings."""
    set_seed(seed)
    is_chat = bool(tokenizer_of(model).chat_template)
    network = AutoModelForCausalLM.from_pretrained(
        model, dtype=torch.bfloat16 if is_chat else torch.float32, attn_implementation="eager"
    )
    if is_chat:
        return get_peft_model(network, LoraConfig(target_modules="all-linear", lora_alpha=16))
    network.get_input_embeddings().requires_grad_(False)
    network.get_output_embeddings().requires_grad_(False)
    return network


def _answer_states(network: Any, batch: Any) -> tuple[torch.Tensor, torch.Tensor]:
    tokens, labels, positions = (
        batch[key].to(network.device) for key in ("input_ids", "labels", "position_ids")
    )
    hidden = network.get_decoder()(tokens, position_ids=positions, use_cache=False)[0]
    labels = labels[:, 1:]
    return hidden[:, :-1][labels >= 0], labels[labels >= 0]

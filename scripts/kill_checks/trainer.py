"""A MixMaxTrainer job: one run that adapts its weights, then one with `target` and `keep`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import torch
import wandb
from transformers import LlamaConfig, LlamaForCausalLM, TrainingArguments

from mixmix.files import write_json
from mixmix.hf import MixMaxTrainer

PRELOAD = ["transformers.integrations.integration_utils"]
RUNS = ("adapting", "target")


def run(folder: Path, steps: int) -> int:
    os.environ.update(MIXMIX_CACHE=str(folder / "cache"), WANDB_DIR=str(folder))
    for name in RUNS:
        if not (folder / f"{name}.json").exists():
            _train(folder, name, steps)
    return 0


def outcome(folder: Path) -> dict[str, Any]:
    return {name: json.loads((folder / f"{name}.json").read_text()) for name in RUNS}


def _train(folder: Path, name: str, steps: int) -> None:
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=32, num_hidden_layers=1, attention_dropout=0.1, **shape)
    arguments = TrainingArguments(
        str(folder / name),
        max_steps=steps,
        per_device_train_batch_size=3,
        gradient_accumulation_steps=2,
        learning_rate=0.01,
        save_steps=3,
        save_total_limit=2,
        logging_steps=1,
        report_to="wandb",
        dataloader_num_workers=1,
        disable_tqdm=True,
        use_cpu=True,
        ddp_backend="gloo" if os.environ["WORLD_SIZE"] != "1" else None,
    )
    trainer = MixMaxTrainer(
        model=LlamaForCausalLM(config),
        args=arguments,
        train_dataset={"few": _rows(4, 200), "some": _rows(12, 200), "many": _rows(32, 200)},
        **({"target": _rows(8, 24), "keep": True} if name == "target" else {"every": 4}),
    )
    trainer.train(resume_from_checkpoint=any(folder.glob(f"{name}/checkpoint-*")))
    trainer.accelerator.wait_for_everyone()
    if trainer.is_world_process_zero():
        wandb.finish()
        result = {
            "weights": [stage.as_dict() for stage in (*trainer.history, trainer.mixture)],
            "drift": trainer.drift,
            "shares": trainer.shares(),
            "losses": [entry["loss"] for entry in trainer.state.log_history if "loss" in entry],
            "model": [weight.double().sum().item() for weight in trainer.model.parameters()],
        }
        write_json(folder / f"{name}.json", result)


def _rows(vocab_size: int, count: int) -> list[dict[str, torch.Tensor]]:
    return [{"input_ids": row, "labels": row} for row in torch.randint(vocab_size, (count, 12))]

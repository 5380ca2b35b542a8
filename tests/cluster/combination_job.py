"""Run rows of the table in docs/evidence/combinations.md: `combination_job.py FOLDER ROW ...`."""

import json
import os
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import datasets
import torch
from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    DataCollatorForSeq2Seq,
    TrainerCallback,
    TrainingArguments,
)
from trl import DPOConfig, DPOTrainer, SFTConfig

from cluster import strategies
from cluster.test_combinations import ROWS
from fine_tuning import QUIET, blend, model, tokenizer
from mixmix import InputError
from mixmix.hf import MixMaxSFTTrainer, MixMaxTrainer, MixMaxTrainerMixin
from mixmix.training.keep import loss_weight, teacher

STEPS, VOCABULARY = 6, 2100  # large enough for fused and tiled output layers


class MixMaxDPOTrainer(MixMaxTrainerMixin, DPOTrainer):
    pass


class Stopping(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = state.global_step >= STEPS


TRAINERS = {
    "Trainer": (MixMaxTrainer, TrainingArguments),
    "SFT": (MixMaxSFTTrainer, SFTConfig),
    "DPO": (MixMaxDPOTrainer, DPOConfig),
}


def examples(row, alphabet, count, seed):
    rows = blend(seed, **{alphabet: count})
    if row.trainer != "DPO":  # with 16 tokens, the samples of `keep` fill all their batches
        return rows.map(lambda one: {key: [*ids, 1] for key, ids in one.items()})
    answers = tokenizer().batch_decode([ids[3:9] for ids in rows["input_ids"]])
    pairs = [{"prompt": "q ", "chosen": answer, "rejected": "j " * 6} for answer in answers]
    return datasets.Dataset.from_list(pairs)


def arguments_of(row, processes):
    """Return the training arguments. One process accumulates the batches of all the ranks."""
    is_torchs = processes == "FSDP2" and row.checkpointing == "yes"
    placement = {
        "one": strategies.one,
        "DDP": strategies.ddp,
        "FSDP2": partial(strategies.fsdp2, activation_checkpointing=is_torchs),
        "ZeRO-3": partial(strategies.zero3, 2 if "stage 2" in row.also else 3),
    }[processes]()
    batches = 2 if "accumulation" in row.also else 1
    arguments = {
        # Only a long run has its drift measured unasked.
        "max_steps": 2000 if (row.target, row.keep) == ("no", "no") else STEPS,
        "per_device_train_batch_size": 48,
        "per_device_eval_batch_size": 48,
        "gradient_accumulation_steps": batches * (strategies.RANKS if processes == "one" else 1),
        # Adam and clipping would hide a gradient of the wrong size.
        "optim": "sgd",
        "max_grad_norm": 0,
        "learning_rate": 0.1,
        "lr_scheduler_type": "constant",
        "logging_steps": 1,
        "bf16": row.precision == "bf16",
        "activation_checkpointing": row.checkpointing != "no" and not is_torchs,
        "activation_checkpointing_kwargs": {"use_reentrant": row.checkpointing == "reentrant"},
    }
    if "compiled" in row.also and processes != "one":
        arguments |= {"torch_compile": True, "torch_compile_backend": "eager"}
    if "static graph" in row.also:
        arguments["ddp_static_graph"] = True
    return QUIET | arguments | placement


def train(row, processes, folder):
    kind, config = TRAINERS[row.trainer]
    args = config(str(folder), **arguments_of(row, processes))
    start = str(folder.parents[1] / ("tied" if "tied" in row.also else "untied"))
    network = AutoModelForCausalLM.from_pretrained(start)
    if row.weights == "LoRA":
        torch.manual_seed(0)
        adapter = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear")
        network = get_peft_model(network, adapter)
    settings = {"keep": row.keep == "yes", "callbacks": [Stopping()]}
    if row.target != "no":
        settings["target"] = examples(row, "cd", 40, 2)
    if row.target == "search model":
        settings["search_model"] = start
    if row.trainer == "Trainer":
        settings["data_collator"] = DataCollatorForSeq2Seq(tokenizer())
    sources = {name: examples(row, name, 600, 1) for name in ("ab", "cd")}
    words = settings["processing_class"] = tokenizer()
    words.chat_template = None  # answers differ in length, and are averaged within each batch
    trainer = kind(model=network, args=args, train_dataset=sources, **settings)
    trainer.train()
    assert row.keep == "no" or trainer._stages.keeper._logit_map, "keep did not work in tiles"
    history = trainer.state.log_history
    return {
        "losses": [entry["loss"] for entry in history if "loss" in entry],
        "held out": [
            entry[f"held_out_loss/{n}"]
            for entry in history
            for n in sources
            if f"held_out_loss/{n}" in entry
        ],
        "weights": list(trainer.mixture.weights),
        "drift": list(trainer.drift.values()) if row.keep == "yes" else [],
    }


def run_rank(row, processes, folder):
    """Train, and write the outcome or the refusal to FOLDER/RANK.json."""
    os.environ["MIXMIX_CACHE"] = str(folder / "cache")
    os.environ["USE_HUB_KERNELS"] = "NO"  # on a GPU, transformers would download them
    loss_weight.MIN_WEIGHT = loss_weight.MAX_WEIGHT = 1.0
    teacher.TILE_LOGITS = 40 * VOCABULARY
    calls = []
    if row.result != "trains":
        torch.nn.modules.module.register_module_forward_pre_hook(lambda *_: calls.append(1))
    try:
        outcome = train(row, processes, folder)
    except InputError as error:
        outcome = {"refusal": str(error), "calls": len(calls)}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{os.getenv('RANK', '0')}.json").write_text(json.dumps(outcome))


if __name__ == "__main__":
    home, numbers = Path(sys.argv[1]), list(map(int, sys.argv[2:]))
    if not strategies.GPUS and find_spec("deepspeed"):
        import deepspeed  # noqa: F401  (once, and not in each rank)
    datasets.disable_progress_bars()
    shape = {"vocab_size": VOCABULARY, "initializer_range": 0.2}
    for name in ("tied", "untied"):
        for part in (model(tie_word_embeddings=name == "tied", **shape), tokenizer()):
            part.save_pretrained(home / name)
    for number in numbers:
        row = ROWS[number]
        for processes in {row.processes, "one" if row.result == "trains" else row.processes}:
            print(f"\n{row}: {processes}", flush=True)
            job = partial(run_rank, row, processes, home / str(number) / processes)
            strategies.launch(job, None if processes == "one" else strategies.RANKS, seconds=120)

"""Run MixMaxTrainer jobs on two CPU ranks: `sharded_job.py FOLDER STRATEGY ...`."""

import json
import os
import sys
from functools import partial
from pathlib import Path

from transformers import AutoModelForCausalLM, DataCollatorForSeq2Seq, TrainingArguments

from cluster import strategies
from fine_tuning import QUIET, blend, letters, model, tokenizer
from mixmix.hf import MixMaxTrainer

STEPS = 12
KEEPING = {"keep": {"own": True, "texts": blend(ij=60)}, "max_drift": 0.05}


def share_held(module):
    """Return the fraction of the module's parameters that this rank holds."""
    held = whole = 0
    for weight in module.parameters():
        part = weight.to_local() if hasattr(weight, "to_local") else weight
        held += getattr(weight, "ds_tensor", part).numel()
        whole += getattr(weight, "ds_numel", weight.numel())
    return held / whole


def run_rank(folder, strategy):
    os.environ.update(MIXMIX_CACHE=str(folder / "cache"))
    placement, start = getattr(strategies, strategy)(), str(folder.parent / "model")

    def train(name, checkpoint=None, **settings):
        arguments = QUIET | {"max_steps": STEPS, "logging_steps": 1, "optim": "adamw_torch"}
        arguments |= {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
        arguments |= {"save_strategy": "steps", "save_steps": STEPS // 2}
        args = TrainingArguments(str(folder / name), **arguments | placement)
        trainer = MixMaxTrainer(
            model=AutoModelForCausalLM.from_pretrained(start),
            args=args,
            data_collator=DataCollatorForSeq2Seq(tokenizer()),
            train_dataset=letters(),
            **settings,
        )
        trainer.train(checkpoint)
        outcome = {
            "held": share_held(trainer.model),
            "weights": trainer.mixture.as_dict(),
            "losses": [entry["loss"] for entry in trainer.state.log_history if "loss" in entry],
            "drift": trainer.drift,
        }
        (folder / f"{name}-{args.process_index}.json").write_text(json.dumps(outcome))

    for_target = {"target": blend(cd=40), "search_model": start, **KEEPING}
    train("adapting", adapt=True, every=3)
    train("target", **for_target)
    train("resumed", str(folder / "target" / f"checkpoint-{STEPS // 2}"), **for_target)


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    for part in (model(), tokenizer()):
        part.save_pretrained(Path(folder, "model"))
    for strategy in names:
        strategies.launch(partial(run_rank, Path(folder, strategy), strategy), ranks=2)

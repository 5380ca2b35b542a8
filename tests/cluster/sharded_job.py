"""Run MixMaxTrainer jobs on two CPU ranks: `sharded_job.py FOLDER STRATEGY ...`."""

import json
import multiprocessing
import os
import socket
import sys
from importlib import import_module
from pathlib import Path

import torch
from accelerate import DistributedType, PartialState
from accelerate.state import AcceleratorState
from transformers import AutoModelForCausalLM, DataCollatorForSeq2Seq, TrainingArguments

from fine_tuning import QUIET, blend, letters, model, tokenizer
from mixmix.hf import MixMaxTrainer

STEPS = 12
KEEPING = {"keep": {"own": True, "texts": blend(ij=60)}, "max_drift": 0.05}


def ddp():
    return {"ddp_backend": "gloo"}


def fsdp2():
    """Return the FSDP2 arguments, and patch accelerate so that it keeps the plugin on a CPU."""
    original = AcceleratorState.__init__

    def keeping_the_plugin(state, *arguments, fsdp_plugin=None, **named):
        original(state, *arguments, fsdp_plugin=fsdp_plugin, **named)
        if fsdp_plugin:
            vars(state).update(distributed_type=DistributedType.FSDP, fsdp_plugin=fsdp_plugin)
            PartialState().distributed_type = DistributedType.FSDP  # each later state copies it

    AcceleratorState.__init__ = keeping_the_plugin
    return {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": "SHARDED_STATE_DICT"}}


def zero3():
    """Return the ZeRO-3 arguments. `use_cpu` is off, or accelerate would not start DeepSpeed."""
    # build_shm_op needs a C++ compiler. Use import_module, because the attribute
    # `deepspeed.comm.torch` is torch itself.
    import_module("deepspeed.comm.torch").build_shm_op = lambda: None
    PartialState._prepare_backend = lambda *_: ("gloo", DistributedType.MULTI_CPU)
    stage = {"stage": 3, "stage3_param_persistence_threshold": 0}
    stage |= {"reduce_bucket_size": 4096, "stage3_prefetch_bucket_size": 4096}
    config = {
        "zero_optimization": stage,
        "train_micro_batch_size_per_gpu": "auto",
        "gradient_accumulation_steps": "auto",
        "gradient_clipping": "auto",
    }
    return {"use_cpu": False, "deepspeed": config}


def share_held(module):
    """Return the fraction of the module's parameters that this rank holds."""
    held = whole = 0
    for weight in module.parameters():
        part = weight.to_local() if hasattr(weight, "to_local") else weight
        held += getattr(weight, "ds_tensor", part).numel()
        whole += getattr(weight, "ds_numel", weight.numel())
    return held / whole


def run_rank(folder, strategy, variables):
    os.environ.update(variables, MIXMIX_CACHE=str(folder / "cache"))
    placement, start = globals()[strategy](), str(folder.parent / "model")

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
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def launch(folder, strategy):
    """Run two ranks with torchrun's variables. Fork them, since imports take longer than jobs."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    ranks = [
        multiprocessing.get_context("fork").Process(
            target=run_rank, args=(folder, strategy, shared | {"RANK": rank, "LOCAL_RANK": rank})
        )
        for rank in "01"
    ]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(600)
        rank.kill()


if __name__ == "__main__":
    folder, *strategies = sys.argv[1:]
    for part in (model(), tokenizer()):
        part.save_pretrained(Path(folder, "model"))
    for strategy in strategies:
        launch(Path(folder, strategy), strategy)

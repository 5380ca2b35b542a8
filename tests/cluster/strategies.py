"""Start the ranks of a Trainer job, and give the training arguments of each strategy."""

import multiprocessing
import os
import socket
import time
from importlib import import_module
from multiprocessing.connection import wait

import torch
from accelerate import DistributedType, PartialState
from accelerate.state import AcceleratorState
from transformers import training_args

os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"  # so that counting GPUs leaves forking possible
GPUS = torch.cuda.device_count() if os.getenv("MIXMIX_TEST_GPUS") else 0
RANKS = min(GPUS, 2) or 2


def one():
    return {"use_cpu": not GPUS}


def ddp():
    return one() | {"ddp_backend": "nccl" if GPUS else "gloo"}


def fsdp2(**config):
    """Return the FSDP2 arguments. On a CPU, patch accelerate to do what it does on a GPU."""
    original = AcceleratorState.__init__

    def keeping_the_plugin(state, *arguments, fsdp_plugin=None, **named):
        original(state, *arguments, fsdp_plugin=fsdp_plugin, **named)
        if fsdp_plugin:
            if state._mixed_precision != "no":
                fsdp_plugin.set_mixed_precision(state._mixed_precision)
            vars(state).update(distributed_type=DistributedType.FSDP, fsdp_plugin=fsdp_plugin)
            PartialState().distributed_type = DistributedType.FSDP  # each later state copies it

    if not GPUS:
        AcceleratorState.__init__ = keeping_the_plugin
    config |= {"version": 2, "state_dict_type": "SHARDED_STATE_DICT"}
    return one() | {"fsdp": True, "fsdp_config": config}


def zero3(stage=3):
    """Return DeepSpeed's arguments. `use_cpu` is off, or accelerate would not start DeepSpeed."""
    # build_shm_op needs a C++ compiler. Use import_module, because the attribute
    # `deepspeed.comm.torch` is torch itself.
    import_module("deepspeed.comm.torch").build_shm_op = lambda: None
    if not GPUS:
        PartialState._prepare_backend = lambda *_: ("gloo", DistributedType.MULTI_CPU)
        training_args.is_torch_bf16_gpu_available = lambda: True
    sizes = ["reduce_bucket_size", "allgather_bucket_size", "stage3_prefetch_bucket_size"]
    zero = {"stage": stage, "stage3_param_persistence_threshold": 0, **dict.fromkeys(sizes, 4096)}
    config = {
        "zero_optimization": zero,
        "bf16": {"enabled": "auto"},
        "train_micro_batch_size_per_gpu": "auto",
        "gradient_accumulation_steps": "auto",
        "gradient_clipping": "auto",
    }
    return {"use_cpu": False, "deepspeed": config}


def launch(job, ranks=None, seconds=600):
    """Call `job` on `ranks` processes with torchrun's variables, or on one plain process.

    They are forked, since imports take longer than jobs. If one fails, the others are stopped.
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    shared |= {"WORLD_SIZE": str(ranks), "LOCAL_WORLD_SIZE": str(ranks)}

    def run(rank):
        if ranks:
            os.environ.update(shared, RANK=str(rank), LOCAL_RANK=str(rank))
        else:  # the Trainer would use every GPU that it sees
            first_gpu = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
            os.environ["CUDA_VISIBLE_DEVICES"] = first_gpu
        job()
        if torch.distributed.is_initialized():
            torch.distributed.barrier()
            torch.distributed.destroy_process_group()

    fork, deadline = multiprocessing.get_context("fork"), time.monotonic() + seconds
    processes = [fork.Process(target=run, args=(rank,)) for rank in range(ranks or 1)]
    for process in processes:
        process.start()
    while running := [process.sentinel for process in processes if process.is_alive()]:
        if any(one.exitcode for one in processes) or not wait(running, deadline - time.monotonic()):
            break
    for process in processes:
        process.kill()
        process.join()

"""Simulate an accelerator on a CPU build of torch, and count host-device synchronisations.

Its tensors hold real values. Like a GPU's, they cannot be mixed with CPU tensors. Run this as a
script, because registering the device cannot be undone.
"""

import json
import sys
import traceback
import warnings
from collections import Counter

import torch
from lightning import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from helpers import small_lm, tiny_lm, trainer
from mixmix import DoReMi, GroupDRO, InputError, MixMaxCallback, MixMaxDataModule
from mixmix.training.side_by_side import SideBySide

NAME = "standin"
torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.bfloat16]
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE, aten = torch.device(NAME, 0), torch.ops.aten
MAY_MIX = {aten.copy_.default, aten.index.Tensor}
SHAPE_DEPENDS_ON_VALUES = ("nonzero", "unique", "masked_select")
waits = []


def wait():
    frames = [f for f in traceback.extract_stack() if "second_device" not in f.filename]
    ours = [f for f in frames if "/mixmix/" in f.filename] or frames
    waits.append(f"{ours[-1].name} -> {frames[-1].name}")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.held = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def dispatch(operation, args, kwargs):
    tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    remote = [x for x in tensors if isinstance(x, Remote)]
    asked = kwargs.get("device") and torch.device(kwargs["device"]).type
    if not remote and asked != NAME:
        return operation(*args, **kwargs)
    on_host = [x for x in tensors if x.ndim and not isinstance(x, Remote)]
    if remote and on_host and operation not in MAY_MIX:
        raise RuntimeError(f"{operation} was given tensors on two devices")
    is_masking = operation is aten.index.Tensor and any(x.dtype == torch.bool for x in tensors[1:])
    reads = operation is aten._local_scalar_dense.default or asked == "cpu" or is_masking
    if reads or any(word in str(operation) for word in SHAPE_DEPENDS_ON_VALUES):
        wait()
    held_args, held_kwargs = pytree.tree_map_only(Remote, lambda x: x.held, (args, kwargs))
    result = operation(*held_args, **held_kwargs | ({"device": "cpu"} if asked else {}))
    schema = operation._schema
    if schema.is_mutable and schema.returns and schema.returns[0].alias_info:
        return kwargs.get("out", args[0])
    if asked == "cpu":
        return result
    if any(getattr(x, "dtype", None) == torch.float64 for x in pytree.tree_leaves(result)):
        raise TypeError(f"{operation} made float64, which some devices lack")
    return pytree.tree_map_only(torch.Tensor, Remote, result)


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


class FromPython(TorchFunctionMode):
    """Builds `torch.tensor` results on the CPU and moves them, since they bypass dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and NAME in str(kwargs.get("device")):
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is aten._has_compatible_shallow_copy_type:
            return False
        return function(*args, **kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Strategy(SingleDeviceStrategy):
    def teardown(self):
        pass


class OrdinarySteps(Callback):
    """Collects the device syncs from the start of the second batch to the start of the fourth."""

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == 1:
            waits.clear()
        if index == 3:
            self.waits = Counter(waits)


def fit(module, *callbacks, vocabulary=6):
    rows = torch.randint(vocabulary, (16, 9), generator=torch.Generator().manual_seed(0))
    data, steps = MixMaxDataModule({"a": rows, "b": rows % 2}, batch_size=4), OrdinarySteps()
    strategy = Strategy(DEVICE, accelerator=Accelerator())
    settings = {"max_steps": 5, "gradient_clip_val": 1.0, "accelerator": "auto"}
    trainer(strategy=strategy, callbacks=[*callbacks, steps], **settings).fit(
        module, datamodule=data
    )
    assert next(module.parameters()).device == DEVICE
    return dict(steps.waits)


def llama(**settings):
    return small_lm("llama", **{"vocab_size": 6, "optimizer": "muon"} | settings)


def unfused(module):
    module.configure_optimizers = lambda: torch.optim.AdamW(module.parameters(), foreach=False)
    return module


def module_proxies():
    proxies, seen = {name: llama() for name in "ab"}, set()
    proxies["a"].model.register_forward_hook(lambda model, *_: seen.add(model.device))
    found = fit(llama(), MixMaxCallback(every=5, proxies=proxies))
    assert seen == {DEVICE} and proxies["a"].model.device.type == "cpu"
    return found


def function_proxies():
    there, here = llama().to(DEVICE), lambda rows: -rows.numpy().sum(1)
    proxies = {"a": lambda rows: -there.losses(rows)[0].sum(1), "b": here}
    return fit(llama(), MixMaxCallback(every=5, proxies=proxies))


def sampled():
    module = llama(vocab_size=11_000)
    module.samples_softmax = True
    return fit(module, vocabulary=11_000)


def error_message(module, **settings):
    try:
        fit(module, **settings)
    except InputError as error:
        return str(error)


class SyncEveryBatch(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.batch_loss.item()


CASES = {
    "control": lambda: fit(llama(), SyncEveryBatch()),
    "callback": lambda: fit(llama(), MixMaxCallback(every=4, examples=2)),
    "gptneo": lambda: fit(unfused(small_lm("gpt_neo", vocab_size=6))),
    "fused output layer": lambda: fit(llama(vocab_size=2100), vocabulary=2100),
    "sampled softmax": sampled,
    "side by side": lambda: fit(unfused(SideBySide([tiny_lm(), tiny_lm()]))),
    "groupdro": lambda: fit(GroupDRO(llama())),
    "doremi": lambda: fit(DoReMi(llama(), llama())),
    "module proxies": module_proxies,
    "function proxies": function_proxies,
    "unknown token": lambda: error_message(llama(), vocabulary=9),
    "diverged": lambda: error_message(llama(learning_rate=1e30)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with FromPython(), Factories(), torch.autograd.set_multithreading_enabled(False):
        json.dump({name: case() for name, case in CASES.items()}, sys.stdout)

"""The framework: Lightning modules, the stage driver and its adapters, proxies and baselines."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "gptneo": {"FusedAttention": "mixmix.kernels.gptneo:FusedAttention"},
    "linear": {"FastLinear": "torch.nn:Linear"},
    "cross_entropy": {"LogitMap": "mixmix.kernels.cross_entropy:LogitMap"},
    "muon": {"Muon": "mixmix.kernels.muon:Muon"},
}
"""The classes that a module which release 0.2 pickled may hold, by their old address."""


class _OldAddress(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not (address := _MOVED[self.__name__.rpartition(".")[2]].get(name)):
            raise AttributeError(name)
        module, _, name = address.partition(":")
        return getattr(import_module(module), name)


sys.modules.update({f"{__name__}.{name}": _OldAddress(f"{__name__}.{name}") for name in _MOVED})

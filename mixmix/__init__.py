"""Find how much of each data source to train on.

Public names are imported on first use, so `import mixmix` is fast and does not load torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mixmix import old_addresses
from mixmix.version import __version__ as __version__

if TYPE_CHECKING:
    from mixmix.data.datamodule import MixMaxDataModule as MixMaxDataModule
    from mixmix.data.sampler import MixMaxSampler as MixMaxSampler
    from mixmix.errors import InputError as InputError
    from mixmix.errors import MixmixWarning as MixmixWarning
    from mixmix.head.classifier import MixMaxHead as MixMaxHead
    from mixmix.law import MixingLaw as MixingLaw
    from mixmix.mixture import Mixture as Mixture
    from mixmix.mixture import Scores as Scores
    from mixmix.mixture import solve as solve
    from mixmix.mixture import solve_paper as solve_paper
    from mixmix.mixture import solve_target as solve_target
    from mixmix.mixture.schedule import Schedule as Schedule
    from mixmix.pools.in_memory import select as select
    from mixmix.tabular.estimators import MixMaxClassifier as MixMaxClassifier
    from mixmix.tabular.estimators import MixMaxRegressor as MixMaxRegressor
    from mixmix.tabular.scoring import WorstGroupScorer as WorstGroupScorer
    from mixmix.training.callback import MixMaxCallback as MixMaxCallback
    from mixmix.training.callback import StageCallback as StageCallback
    from mixmix.training.causal_lm import CausalLM as CausalLM
    from mixmix.training.doremi import DoReMi as DoReMi
    from mixmix.training.ensemble import Ensemble as Ensemble
    from mixmix.training.groupdro import GroupDRO as GroupDRO
    from mixmix.training.loop import MixMaxController as MixMaxController
    from mixmix.training.metrics import GroupMean as GroupMean
    from mixmix.training.metrics import WorstGroup as WorstGroup
    from mixmix.training.module import MixMaxModule as MixMaxModule
    from mixmix.training.proxies import ProxyTrainer as ProxyTrainer

_MODULE_OF_NAME = {
    "CausalLM": "training.causal_lm",
    "DoReMi": "training.doremi",
    "Ensemble": "training.ensemble",
    "GroupDRO": "training.groupdro",
    "GroupMean": "training.metrics",
    "InputError": "errors",
    "MixMaxCallback": "training.callback",
    "MixMaxClassifier": "tabular.estimators",
    "MixMaxController": "training.loop",
    "MixMaxDataModule": "data.datamodule",
    "MixMaxHead": "head.classifier",
    "MixMaxModule": "training.module",
    "MixMaxRegressor": "tabular.estimators",
    "MixMaxSampler": "data.sampler",
    "MixingLaw": "law",
    "MixmixWarning": "errors",
    "Mixture": "mixture",
    "ProxyTrainer": "training.proxies",
    "Schedule": "mixture.schedule",
    "Scores": "mixture",
    "StageCallback": "training.callback",
    "WorstGroup": "training.metrics",
    "WorstGroupScorer": "tabular.scoring",
    "select": "pools.in_memory",
    "solve": "mixture",
    "solve_paper": "mixture",
    "solve_target": "mixture",
}
__all__ = list(_MODULE_OF_NAME)

old_addresses.install()


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module 'mixmix' has no attribute {name!r}")
    return getattr(import_module(f"mixmix.{_MODULE_OF_NAME[name]}"), name)


def __dir__() -> list[str]:
    return __all__

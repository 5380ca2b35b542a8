"""Use MixMax with transformers' Trainer and TRL's trainers. Requires the extra `mixmix[hf]`."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mixmix.hf.trainer import MixMaxTrainer, MixMaxTrainerMixin

if TYPE_CHECKING:
    from mixmix.hf.sft import MixMaxSFTTrainer

__all__ = ["MixMaxSFTTrainer", "MixMaxTrainer", "MixMaxTrainerMixin"]


def __getattr__(name: str) -> Any:
    """Import `MixMaxSFTTrainer` lazily, so that TRL is loaded only when it is needed."""
    if name != "MixMaxSFTTrainer":
        raise AttributeError(f"module 'mixmix.hf' has no attribute {name!r}")
    if find_spec("trl") is None:
        raise ImportError('MixMaxSFTTrainer needs TRL: pip install "mixmix[hf]".')
    from mixmix.hf.sft import MixMaxSFTTrainer

    return MixMaxSFTTrainer

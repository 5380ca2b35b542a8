"""MixMax in TRL's SFTTrainer."""

from __future__ import annotations

from trl import SFTTrainer

from mixmix.hf.trainer import MixMaxTrainerMixin


class MixMaxSFTTrainer(MixMaxTrainerMixin, SFTTrainer):
    """`trl.SFTTrainer`, with the further arguments of `MixMaxTrainerMixin`.

    Each dataset is templated, tokenised and packed by itself, so each may have its own format.
    """

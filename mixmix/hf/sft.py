"""Add dataset mixing to TRL's SFTTrainer."""

from __future__ import annotations

from trl import SFTTrainer

from mixmix.hf.trainer import MixMaxTrainerMixin


class MixMaxSFTTrainer(MixMaxTrainerMixin, SFTTrainer):
    """`trl.SFTTrainer` with dataset mixing. It also takes the arguments of `MixMaxTrainerMixin`.

    Each dataset is templated, tokenised and packed separately, so their formats may differ.
    """

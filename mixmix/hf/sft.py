"""Add dataset mixing to TRL's SFTTrainer."""

from __future__ import annotations

from trl import SFTTrainer

from mixmix.hf.trainer import MixMaxTrainerMixin


class MixMaxSFTTrainer(MixMaxTrainerMixin, SFTTrainer):
    """`trl.SFTTrainer` with dataset mixing. It also takes the arguments of `MixMaxTrainerMixin`.

    The datasets' forms may differ. Their conversations are all rendered and scored by one rule,
    and each dataset is packed separately.
    """

"""Named datasets, sampled by the current mixture."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lightning import LightningDataModule

from mixmix.data.groups import Collate
from mixmix.data.loaders import EvaluationLoader, TrainingLoader
from mixmix.data.mixer import Groups, Mixer, Unit, Weights
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Mixture

STREAM_EPOCH = 1000
"""The batches in an epoch, where some group has no length."""


class MixMaxDataModule(Mixer, LightningDataModule):
    """Samples groups by the current weights, and each group without replacement.

    A batch is the pair `(data, groups)`. Set `mixture` at any time: it holds from the next batch.

    Args:
        train: a dataset for each group, by name: map-style, iterable, or of Hugging Face.
        validation: the same groups' held-out data. By default it is split off `train`.
        test: the same groups' test data, for `Trainer.test`.
        batch_size: examples per batch over all ranks together.
        weights: the first mixture. By default balanced. "natural" follows the groups' sizes,
            "temperature" their cube roots, and "unimax" is as even as four passes allow.
        unit: what the weights are shares of: "examples", as by default, or the "tokens" that
            count in a language model's loss.
        holdout: the share of `train` to split off. With 0, training data is reused as evidence.
        batches_per_epoch: by default as many as the training data would fill, or 1,000 if a
            group has no length.
        collate_fn: turns a list of examples into `data`, as in a DataLoader.
        num_workers: processes that load training batches ahead.
        seed: decides the split and the order of examples.

    Raises:
        InputError: if a group is empty, the splits or the weights name other groups, or a setting
            is out of range.
    """

    _left_by_callback: Mixture | None = None

    def __init__(
        self,
        train: Groups,
        validation: Groups | None = None,
        test: Mapping[str, Any] | None = None,
        *,
        batch_size: int = 32,
        weights: Weights = "balanced",
        unit: Unit | None = None,
        holdout: float = 0.1,
        batches_per_epoch: int | None = None,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            train,
            validation,
            batch_size=batch_size,
            weights=weights,
            unit=unit,
            holdout=holdout,
            collate_fn=collate_fn,
            num_workers=num_workers,
            seed=seed,
        )
        self.test = None if test is None else self._same_groups(test, collate_fn, "test")
        self._examples_per_epoch = None if self.train.unsized else sum(self.train.sizes)
        self.batches_per_epoch = batches_per_epoch

    @property
    def batches_per_epoch(self) -> int:
        """The length of an epoch. Unless it is set, it follows the batch size."""
        if given := vars(self)["batches_per_epoch"]:  # where release 0.1 pickled it
            return given
        examples = self._examples_per_epoch
        return math.ceil(examples / self.batch_size) if examples else STREAM_EPOCH

    @batches_per_epoch.setter
    def batches_per_epoch(self, batches: int | None) -> None:
        if batches is not None and batches < 1:
            raise InputError(f"batches_per_epoch is {batches}; it must be 1 or more.")
        vars(self)["batches_per_epoch"] = batches

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer" and any(
            kind.__module__.startswith("pytorch_lightning") for kind in type(value).__mro__
        ):
            raise InputError(
                "mixmix is built on the package lightning. Import Trainer and LightningModule "
                "from lightning, and not from pytorch_lightning."
            )
        super().__setattr__(name, value)

    def note_adapted(self) -> None:
        self._left_by_callback = self.mixture

    def train_dataloader(self) -> TrainingLoader:
        if getattr(self.trainer, "overfit_batches", 0):
            raise InputError(
                "overfit_batches needs every epoch to repeat, and this data module always draws "
                "on. To overfit, give it a few examples of each group and holdout=0."
            )
        is_new_fit = self.trainer is not None and not self.trainer.global_step
        if is_new_fit and self.mixture is self._left_by_callback:
            self._left_by_callback = None
            warn(
                "This fit begins on the weights that the last fit's callback left. For others, "
                'set them first, as in data.mixture = "balanced", or make a new data module.'
            )
        if self.trainer is not None:
            self.plan(self._batches_in(self.trainer) * self.batch_size)
        ranks = Ranks.of(self.trainer)
        return TrainingLoader(
            self.train, self.stream, self.batches_per_epoch, self.num_workers, ranks
        )

    def _batches_in(self, trainer: Any) -> float:
        """The Trainer's own estimate would ask for the loader that is being made."""
        steps, epochs = (
            math.inf if n in (None, -1) else n for n in (trainer.max_steps, trainer.max_epochs)
        )
        return min(steps * trainer.accumulate_grad_batches, epochs * self.batches_per_epoch)

    def val_dataloader(self) -> EvaluationLoader:
        return EvaluationLoader(self.validation, self.batch_size, Ranks.of(self.trainer))

    def test_dataloader(self) -> EvaluationLoader:
        if self.test is None:
            raise InputError("This data module has no test data. Give it `test`.")
        return EvaluationLoader(self.test, self.batch_size, Ranks.of(self.trainer))

    def predict_dataloader(self) -> EvaluationLoader:
        """The test data, or else the validation data."""
        groups = self.test or self.validation
        return EvaluationLoader(groups, self.batch_size, Ranks.of(self.trainer))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Only a fit that is resumed needs the data that it began on.
        is_evaluating = self.trainer and self.trainer.state.fn in ("validate", "test", "predict")
        if not (is_evaluating and self._difference(state_dict)):
            super().load_state_dict(state_dict)

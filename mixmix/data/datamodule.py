"""Provide the Lightning data module that samples named datasets by their mixture weights."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lightning import LightningDataModule
from numpy.typing import ArrayLike
from torch.utils.data import Dataset

from mixmix.data.groups import Collate
from mixmix.data.loaders import EvaluationLoader, TrainingLoader
from mixmix.data.mixer import Groups, Mixer, Unit, Weights
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Mixture

STREAM_EPOCH = 1000
"""Default number of batches per epoch when some group has no length."""


class MixMaxDataModule(Mixer, LightningDataModule):
    """Sample groups by the current weights, and the examples of each without replacement.

    A batch is the pair `(data, groups)`. Set `mixture` at any time: it applies from the next batch.

    Args:
        train: a dataset for each group, by name. Map-style, iterable and Hugging Face datasets
            work. With `groups`, it is one map-style dataset, and so are `validation` and `test`.
        validation: held-out data for the same groups. By default it is split off `train`.
        test: test data for the same groups, for `Trainer.test`.
        groups: each row's group. Give the name of a column, a label for each row of `train`, or a
            mapping from "train", "validation" and "test" to their labels. Labels with several
            columns, such as the class and an attribute, make a group of each combination.
        batch_size: examples per batch, summed over all ranks.
        weights: the initial mixture, as a mapping or a name. "balanced" weights the groups equally,
            "natural" by size, "temperature" by the cube root of size, and "unimax" as equally as
            possible within four passes over each group.
        unit: "examples" (the default) to make the weights shares of examples, or "tokens" to make
            them shares of the tokens that count in a language model's loss.
        holdout: the fraction of `train` to split off for validation. With 0, the training data is
            also used for validation.
        batches_per_epoch: the length of an epoch. By default as many batches as the training data
            fills, or 1,000 if a group has no length.
        collate_fn: turns a list of examples into `data`, as in a DataLoader.
        num_workers: the number of processes that prefetch training batches.
        seed: the seed for the split and the order of examples.

    Raises:
        InputError: if a group is empty, the splits or the weights name different groups, or a
            setting is out of range.
    """

    _left_by_callback: Mixture | None = None

    def __init__(
        self,
        train: Groups | Dataset,
        validation: Groups | Dataset | None = None,
        test: Groups | Dataset | None = None,
        *,
        groups: str | ArrayLike | Mapping[str, str | ArrayLike] | None = None,
        batch_size: int = 32,
        weights: Weights = "balanced",
        unit: Unit | None = None,
        holdout: float = 0.1,
        batches_per_epoch: int | None = None,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        splits: list[Any] = [train, validation, test]
        if groups is not None:
            from mixmix.data.group_column import split_by_group  # pandas is slow to import

            splits = split_by_group(splits, groups, collate_fn)
        super().__init__(
            splits[0],
            splits[1],
            batch_size=batch_size,
            weights=weights,
            unit=unit,
            holdout=holdout,
            collate_fn=collate_fn,
            num_workers=num_workers,
            seed=seed,
        )
        self.test = None if test is None else self._held_out_groups(splits[2], collate_fn, "test")
        self._examples_per_epoch = None if self.train.unsized else sum(self.train.sizes)
        self.batches_per_epoch = batches_per_epoch

    @property
    def batches_per_epoch(self) -> int:
        """Number of batches in an epoch. Unless set, it is derived from the batch size."""
        if given := vars(self)["batches_per_epoch"]:  # the key in pickles of release 0.1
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
        # Lets the next fit warn if it starts from the weights that a callback left.
        self._left_by_callback = self.mixture

    def train_dataloader(self) -> TrainingLoader:
        if getattr(self.trainer, "overfit_batches", 0):
            raise InputError(
                "overfit_batches is not supported, because this data module draws new batches in "
                "every epoch. To overfit, give it a few examples of each group and holdout=0."
            )
        is_new_fit = self.trainer is not None and not self.trainer.global_step
        if is_new_fit and self.mixture is self._left_by_callback:
            self._left_by_callback = None
            warn(
                "This fit starts from the mixture weights that the previous fit ended with. To "
                'start from other weights, set them first, as in data.mixture = "balanced", or '
                "make a new data module."
            )
        if self.trainer is not None:
            self.plan(self._batches_in(self.trainer) * self.batch_size)
        ranks = Ranks.of(self.trainer)
        return TrainingLoader(
            self.train, self.stream, self.batches_per_epoch, self.num_workers, ranks
        )

    def _batches_in(self, trainer: Any) -> float:
        """Return the number of batches that `trainer` will run, or infinity if it has no limit.

        The Trainer's own estimate cannot be used, as it would request the loader being built.
        """
        steps, epochs = (
            math.inf if n in (None, -1) else n for n in (trainer.max_steps, trainer.max_epochs)
        )
        limit, whole = trainer.limit_train_batches, self.batches_per_epoch
        per_epoch = min(limit, whole) if isinstance(limit, int) else int(limit * whole)
        accumulated = trainer.accumulate_grad_batches
        if steps == math.inf or not per_epoch % accumulated:
            return min(steps * accumulated, epochs * per_epoch)
        # An epoch's last step takes only the batches that are left.
        whole_epochs, more_steps = divmod(steps, math.ceil(per_epoch / accumulated))
        return min(whole_epochs * per_epoch + more_steps * accumulated, epochs * per_epoch)

    def val_dataloader(self) -> EvaluationLoader:
        return EvaluationLoader(self.validation, self.batch_size, Ranks.of(self.trainer))

    def test_dataloader(self) -> EvaluationLoader:
        if self.test is None:
            raise InputError("This data module has no test data. Pass `test=` when creating it.")
        return EvaluationLoader(self.test, self.batch_size, Ranks.of(self.trainer))

    def predict_dataloader(self) -> EvaluationLoader:
        """Return a loader of the test data, or of the validation data if there is none."""
        groups = self.test or self.validation
        return EvaluationLoader(groups, self.batch_size, Ranks.of(self.trainer))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Only resuming a fit needs the original data. Evaluation ignores a mismatched state.
        is_evaluating = self.trainer and self.trainer.state.fn in ("validate", "test", "predict")
        if not (is_evaluating and self._state_mismatch(state_dict)):
            super().load_state_dict(state_dict)

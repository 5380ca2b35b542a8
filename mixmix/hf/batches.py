"""A Trainer's datasets, collator and arguments as a sampler."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import datasets

from mixmix.data.datamodule import STREAM_EPOCH
from mixmix.data.groups import Batch, GroupedData
from mixmix.data.loaders import TrainingLoader
from mixmix.data.mixer import Unit, Weights, split
from mixmix.data.ranks import Ranks
from mixmix.data.sampler import MixMaxSampler
from mixmix.errors import InputError, warn
from mixmix.mixture.budget import NAMED_WEIGHTS
from mixmix.runs.weights import read_weights

HOLDOUT, MAX_HELD_OUT = 0.1, 256


class TrainerSampler(MixMaxSampler):
    handed_over: deque[Batch]
    """The batches of this step that are yet to be trained on."""

    def __init__(
        self,
        trainer: Any,
        train: Mapping[str, Any],
        held_out: Mapping[str, Any],
        weights: Weights | Path | None,
        unit: Unit,
        holdout: float | None,
    ) -> None:
        args = trainer.args
        # Ranks that each hold a part of one model read the same batches.
        together = trainer.get_tp_size() * trainer.get_cp_size() * trainer.get_sp_size()
        self._own_ranks = Ranks(args.process_index // together, args.world_size // together)
        self.is_shifted = trainer._loss_shifts_labels
        seed = args.seed if args.data_seed is None else args.data_seed
        groups = grouped(trainer, train)
        _check_columns(trainer, groups)
        shares = {
            name: _default_holdout(groups, name) if holdout is None else holdout
            for name in groups.names
            if name not in held_out
        }
        groups, split_off = split(groups, shares, seed)
        given = grouped(trainer, held_out).datasets if held_out else {}
        super().__init__(
            groups,
            split_off.replaced(given),
            batch_size=args.train_batch_size * self._own_ranks.size,
            weights=None if weights is None else read_any_weights(weights, unit),
            unit=unit,
            num_workers=args.dataloader_num_workers,
            seed=seed,
        )

    def plan_for(self, args: Any) -> None:
        """Work out the run's length as the Trainer will."""
        per_step = self.batch_size * args.gradient_accumulation_steps
        by_epochs = math.ceil(args.num_train_epochs * self.steps_per_epoch(per_step))
        self.plan((args.max_steps if args.max_steps > 0 else by_epochs) * per_step)

    def steps_per_epoch(self, examples_per_step: int) -> int:
        train = self.train
        return STREAM_EPOCH if train.unsized else math.ceil(sum(train.sizes) / examples_per_step)

    @property
    def ranks(self) -> Ranks:
        return self._own_ranks


class Epoch:
    """What the Trainer iterates over: whole steps, as many as the data would fill."""

    def __init__(self, sampler: TrainerSampler, accumulation: int) -> None:
        sampler.handed_over = self._handed_over = deque[Batch](maxlen=accumulation)
        train, per_step = sampler.train, sampler.batch_size * accumulation
        steps = sampler.steps_per_epoch(per_step)
        self.dataset = range(steps * per_step)  # the Trainer asks for its length
        self._loader = TrainingLoader(
            train, sampler.stream, steps * accumulation, sampler.num_workers, sampler.ranks
        )

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        for batch in self._loader:
            self._handed_over.append(batch)
            yield batch.data


def read_any_weights(weights: Weights | Path, unit: Unit) -> Weights:
    """The weights as they are, or those of the weights.json or the run that they name."""
    if not isinstance(weights, str | Path) or weights in NAMED_WEIGHTS:
        return weights
    if not Path(weights).exists():
        raise InputError(
            f"weights is {str(weights)!r}; use {', '.join(map(repr, NAMED_WEIGHTS))}, a mapping, "
            "or the path of a weights.json."
        )
    saved = read_weights(Path(weights))
    if (saved.unit == "tokens") != (unit == "tokens"):
        warn(f"{weights} holds shares of {saved.unit}, which are used here as shares of {unit}.")
    return saved.weights


def grouped(trainer: Any, sources: Mapping[str, Any]) -> GroupedData:
    kept = {
        name: trainer._remove_unused_columns(each) if isinstance(each, datasets.Dataset) else each
        for name, each in sources.items()
    }
    return GroupedData(kept, trainer._get_collator_with_removed_columns(trainer.data_collator))


def _check_columns(trainer: Any, groups: GroupedData) -> None:
    """Collators go by a batch's first example, so a column that only some have would be lost."""
    trainer._set_signature_columns_if_needed()
    firsts = {name: dataset[0] for name, dataset in groups.sampled().datasets.items()}
    for column in trainer._signature_columns:
        has = {name: isinstance(row, Mapping) and column in row for name, row in firsts.items()}
        if any(has.values()) and not all(has.values()):
            raise InputError(
                f"Dataset {max(has, key=has.__getitem__)!r} has the column {column!r}, and "
                f"{min(has, key=has.__getitem__)!r} does not. Give it to all of them, or to none."
            )


def _default_holdout(groups: GroupedData, name: str) -> float:
    if name in groups.streams:
        return HOLDOUT
    return min(HOLDOUT, (MAX_HELD_OUT - 0.5) / groups.size_of(name))  # it is rounded up

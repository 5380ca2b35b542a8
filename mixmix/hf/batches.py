"""Build the mixture sampler and training loader from a Trainer's datasets and arguments."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from accelerate.utils import send_to_device

from mixmix.data.datamodule import STREAM_EPOCH
from mixmix.data.groups import Batch, GroupedData
from mixmix.data.loaders import TrainingLoader
from mixmix.data.mixer import Unit, Weights, split
from mixmix.data.ranks import Ranks
from mixmix.data.sampler import MixMaxSampler
from mixmix.data.stream import Draw
from mixmix.errors import InputError, warn
from mixmix.hf.length_grouping import TrainerStream
from mixmix.hf.loader import ParentLoader, batch_format
from mixmix.hf.named_datasets import Named
from mixmix.hf.parent import inherits_from
from mixmix.hf.token_rows import copy_keys
from mixmix.mixture.budget import NAMED_WEIGHTS
from mixmix.runs.weights import read_weights
from mixmix.training.devices import seeded

HOLDOUT = 0.1
MAX_DEFAULT_HELD_OUT = 256
"""Maximum examples that the default split holds out of a source that is not streamed."""
ROUND_STEPS = 200
"""Maximum steps in a length-sorting window.

transformers sorts 50 steps' worth of examples at a time, in runs of 200 steps or more.
"""


class DataSettings(NamedTuple):
    """Arguments of `MixMaxTrainerMixin` that control how the data is split and sampled."""

    weights: Weights | None
    unit: Unit
    holdout: float | None
    single_source_batches: bool | None
    may_select: bool
    """True if a target may choose the rows, because the user has named no source or very many."""
    release: str = "0.4"
    """Release whose way of splitting and batching applies. A resumed run keeps its own."""


class TrainerSampler(MixMaxSampler):
    """Samples a Trainer's examples by mixture weight.

    The parent Trainer's loader still decides how examples are read, grouped and collated.
    """

    stream: TrainerStream
    _stream_kind = TrainerStream

    def __init__(
        self, loader: ParentLoader, train: Named, held_out: Named, settings: DataSettings
    ) -> None:
        trainer, args, release = loader.trainer, loader.trainer.args, settings.release
        self._trainer, self.loader, self.release = trainer, loader, release
        # Ranks in one tensor-parallel or context-parallel group read the same batches.
        group_size = trainer.get_tp_size() * trainer.get_cp_size()
        self._own_ranks = Ranks(args.process_index // group_size, args.world_size // group_size)
        self.is_shifted = trainer._loss_shifts_labels
        self.is_packed = bool(getattr(args, "packing", False))
        seed = args.seed if args.data_seed is None else args.data_seed
        groups = loader.grouped(train, "source")
        loader.labels.check_eval_sets(skipped=train)
        self._layout = loader.layout(groups, self.ranks.size)
        self._laid_out_for, collate = trainer._train_batch_size, groups.collate
        steady = loader.without_own_seed(collate)
        groups = groups.collated_by(steady)
        can_share_batches = self._inspect_first_batches(groups, settings.single_source_batches)

        self.needs_held_out = self.has_loss or args.eval_strategy != "no" or bool(settings.holdout)
        holdout = settings.holdout if self.needs_held_out else 0
        shares = {
            name: _default_holdout(groups, name) if holdout is None else holdout
            for name in groups.names
            if name not in held_out
        }
        sets = groups.datasets
        keys = {name: copy_keys(sets[name]) for name in shares if shares[name] and release > "0.3"}
        groups, validation = split(groups, shares, seed, keys)
        validation = validation.replaced(
            loader.grouped(held_out, "held-out set").datasets if held_out else {}
        )
        options: dict[str, Any] = {"weights": settings.weights, "unit": settings.unit, "seed": seed}
        super().__init__(groups, validation, **options)
        if loader.groups_rows and (labelled_rows := self._rows_with_labels()):
            super().__init__(groups.select(labelled_rows), validation, **options)
        self.train = self.train.collated_by(collate)
        self.steady = steady
        """Collator for scoring, whose random masks depend only on torch's seed."""

        self.stream.keeps_sources_apart = not can_share_batches
        self.stream.is_in_order, self.stream.ranks = self._layout.is_in_order, self.ranks.size
        if self._layout.grouping != "none":
            self.stream.arrange = self._arranged
        self.handed_over = deque[Batch]()
        """Batches of the current step that the Trainer has fetched but not yet trained on."""
        self.sync_with_arguments()

    @property
    def ranks(self) -> Ranks:
        return self._own_ranks

    @property
    def examples_per_step(self) -> float:
        # With Ulysses sequence parallelism, a group of ranks trains on each rank's batch in turn.
        batches = self._layout.batches * self._trainer.get_sp_size()
        return self.batch_size * self._trainer.args.gradient_accumulation_steps / batches

    @property
    def steps_per_epoch(self) -> int:
        if self.train.unsized:
            return STREAM_EPOCH
        size = sum(self.train.sizes)
        if self._layout.grouping == "repeats":  # TRL drops the last incomplete generation batch
            size = max(size - size % self.batch_size, self.batch_size)
        return math.ceil(size / self.examples_per_step)

    def sync_with_arguments(self) -> None:
        """Update the batch size and the planned run length from the current training arguments."""
        args = self._trainer.args
        if self.train.unsized and args.max_steps <= 0:
            raise InputError(f"Dataset {self.train.unsized[0]!r} has no length, so set max_steps.")
        if self._laid_out_for != self._trainer._train_batch_size:  # a batch-size search changes it
            self._laid_out_for = self._trainer._train_batch_size
            self._layout = self.loader.layout(self.train, self.ranks.size)
        self.batch_size, self.num_workers = self._layout.examples, args.dataloader_num_workers
        by_epochs = math.ceil(args.num_train_epochs * self.steps_per_epoch)
        steps = args.max_steps if args.max_steps > 0 else by_epochs
        self.plan(steps * self.examples_per_step)

    def plan(self, examples: float) -> None:
        super().plan(examples)
        self.stream.planned_examples = examples

    def sort_within(self, steps: int) -> None:
        """Limit the window in which examples are sorted by length to `steps` optimiser steps.

        New weights apply only from the next window, so a window must not be longer than a stage.
        """
        if self._layout.grouping == "sorts":
            steps = min(steps, ROUND_STEPS, self.steps_per_epoch)
            self.stream.round_draws = steps * self._trainer.args.gradient_accumulation_steps

    def _arranged(self, draw: Draw) -> list[list[int]]:
        """Group the drawn examples with the parent's sampler, and return each batch's indices."""
        examples = self.train.collated_by(list)[draw].data
        with seeded(hash((self.seed, *draw.rows.tolist()))):
            return self.loader.batches(examples)

    def _inspect_first_batches(self, groups: GroupedData, single_source: bool | None) -> bool:
        """Return True if the sources can share a batch, judging by the first example of each.

        Also sets `has_labels` and `has_loss`.
        """
        first_examples = {name: dataset[0] for name, dataset in groups.sampled().datasets.items()}
        rows = {name: row for name, row in first_examples.items() if isinstance(row, Mapping)}
        self._trainer._set_signature_columns_if_needed()
        model_columns = set(self._trainer._signature_columns)
        columns = {name: model_columns.intersection(rows.get(name, ())) for name in first_examples}
        with seeded(0):
            batches = {
                name: groups.collate([dict(example) if name in rows else example])
                for name, example in first_examples.items()
            }

        first = groups.names[0]
        values = batches[first].values() if isinstance(batches[first], Mapping) else batches[first]
        self.has_labels = _have_labels(batches)
        self.has_loss = self._layout.grouping != "repeats" and any(map(torch.is_tensor, values))
        """True if the trainer's loss measures how well a source is learned.

        False for a trainer that generates its own completions, such as GRPO.
        """

        if single_source is None and inherits_from(self._trainer, "sentence_transformers"):
            single_source = self.loader.groups_rows or None
        formats = {name: (columns[name], batch_format(batches[name])) for name in first_examples}
        fits = partial(self.loader.can_collate, groups.collate, first_examples[first])
        odd = (n for n in formats if formats[n] != formats[first] or not fits(first_examples[n]))
        different = next(odd, None)
        if different is None or single_source:
            return not single_source
        cause = f"Datasets {first!r} and {different!r} differ in their columns or their format"
        if single_source is False:
            raise InputError(
                f"{cause}, so they cannot share a batch. Set single_source_batches=True."
            )
        warn(
            f"{cause}, so each batch is of one source only. To mix the datasets within a batch, "
            "give them the same columns and shapes."
        )
        return False

    def _rows_with_labels(self) -> dict[str, Any] | None:
        """Return each source's rows that have an unmasked label, or None if all rows have one.

        A fully masked row adds no tokens to its source's share, so such rows would fill the
        batches.
        """
        tokens, kept = self.stream.tokens, dict.fromkeys(self.names)
        for group, name in enumerate(self.names):
            if tokens is not None and (rows := tokens.rows_that_count(group)) is not None:
                kept[name], size = rows, self.train.size_of(name)
                warn(
                    f"{size - len(rows):,} of the {size:,} rows of {name!r} have no label that "
                    "counts in the loss, and are left out. Truncation may have cut off its answers."
                )
        return kept if any(rows is not None for rows in kept.values()) else None


class Epoch:
    """Training loader for one epoch, which has as many whole steps as all the sources fill."""

    def __init__(self, sampler: TrainerSampler, args: Any, sequence_ranks: int) -> None:
        accumulation, self._device = args.gradient_accumulation_steps, args.device
        sampler.handed_over = self._handed_over = deque[Batch](maxlen=accumulation)
        steps = sampler.steps_per_epoch
        batches = math.ceil(steps / sequence_ranks) * accumulation
        # The Trainer reads only the length of `dataset`.
        self.dataset = range(round(steps * sampler.examples_per_step))
        self._loader = TrainingLoader(
            sampler.train, sampler.stream, batches, sampler.num_workers, sampler.ranks
        )

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        for batch in self._loader:
            self._handed_over.append(batch)
            is_on_cpu = self._device.type == "cpu"
            yield batch.data if is_on_cpu else send_to_device(batch.data, self._device)


def read_any_weights(weights: Weights | Path, unit: Unit) -> Weights:
    """Load weights from a weights.json or run folder. Return any other `weights` unchanged."""
    if not isinstance(weights, str | Path) or weights in NAMED_WEIGHTS:
        return weights
    if not Path(weights).exists():
        raise InputError(
            f"weights is {str(weights)!r}; use {', '.join(map(repr, NAMED_WEIGHTS))}, a mapping, "
            "or the path of a weights.json."
        )
    saved = read_weights(Path(weights))
    if (saved.unit == "tokens") != (unit == "tokens"):
        warn(
            f"The weights in {weights} are shares of {saved.unit}, but this trainer applies them "
            f"as shares of {unit}."
        )
    return saved.for_training


def _have_labels(batches: Mapping[str, Any]) -> bool:
    labelled = [
        name
        for name, batch in batches.items()
        if isinstance(batch, Mapping) and batch.get("labels") is not None
    ]
    unlabelled = [name for name in batches if name not in labelled]
    if labelled and unlabelled:
        raise InputError(
            f"Dataset {labelled[0]!r} has 'labels', and {unlabelled[0]!r} does not. Give every "
            "dataset labels, or none of them."
        )
    return not unlabelled


def _default_holdout(groups: GroupedData, name: str) -> float:
    if name in groups.streams:
        return HOLDOUT
    return min(HOLDOUT, (MAX_DEFAULT_HELD_OUT - 0.5) / groups.size_of(name))  # `split` rounds up

"""A Trainer's datasets, collator and arguments as a sampler."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Mapping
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
from mixmix.hf.loader import ParentLoader, form_of
from mixmix.hf.named_datasets import Named
from mixmix.hf.parent import is_from
from mixmix.mixture.budget import NAMED_WEIGHTS
from mixmix.runs.weights import read_weights
from mixmix.training.devices import seeded

HOLDOUT, MAX_HELD_OUT = 0.1, 256
ROUND_STEPS = 200
"""The most whose examples are sorted together. transformers sorts 50 steps of every 200 or more."""


class DataSettings(NamedTuple):
    """The mixin's arguments of the same names."""

    weights: Weights | None
    unit: Unit
    holdout: float | None
    single_source_batches: bool | None


class TrainerSampler(MixMaxSampler):
    """Chooses the examples. The parent's loader says how they are read, grouped and collated."""

    stream: TrainerStream
    _stream_kind = TrainerStream

    def __init__(
        self,
        trainer: Any,
        loader: ParentLoader,
        train: Named,
        held_out: Named,
        settings: DataSettings,
    ) -> None:
        args, self._trainer, self.loader = trainer.args, trainer, loader
        # Ranks that each hold a part of one model, or of one context, read the same batches.
        together = trainer.get_tp_size() * trainer.get_cp_size()
        self._own_ranks = Ranks(args.process_index // together, args.world_size // together)
        self.is_shifted = trainer._loss_shifts_labels
        self.is_packed = bool(getattr(args, "packing", False))
        seed = args.seed if args.data_seed is None else args.data_seed
        groups = loader.grouped(train)
        self._layout = loader.layout(groups, self.ranks.size)
        self._laid_out_for, collate = trainer._train_batch_size, groups.collate
        groups = groups.collated_by(steady := loader.steady(collate))
        are_alike = self._inspect_first_batches(groups, settings.single_source_batches)

        self.needs_held_out = self.has_loss or args.eval_strategy != "no" or bool(settings.holdout)
        holdout = settings.holdout if self.needs_held_out else 0
        shares = {
            name: _default_holdout(groups, name) if holdout is None else holdout
            for name in groups.names
            if name not in held_out
        }
        groups, validation = split(groups, shares, seed)
        validation = validation.replaced(loader.grouped(held_out).datasets if held_out else {})
        given: dict[str, Any] = {"weights": settings.weights, "unit": settings.unit, "seed": seed}
        super().__init__(groups, validation, **given)
        if loader.groups_rows and (teaching := self._rows_with_labels()):
            super().__init__(groups.select(teaching), validation, **given)
        self.train, self.steady = self.train.collated_by(collate), steady

        self.stream.keeps_sources_apart = not are_alike
        self.stream.is_in_order, self.stream.ranks = self._layout.is_in_order, self.ranks.size
        if self._layout.grouping != "none":
            self.stream.arrange = self._arranged
        self.handed_over = deque[Batch]()
        """The batches of this step that are yet to be trained on."""
        self.follow_arguments()

    @property
    def ranks(self) -> Ranks:
        return self._own_ranks

    @property
    def examples_per_step(self) -> float:
        # Under Ulysses, the ranks that share a sequence train on each one's batch in turn.
        batches = self._layout.batches * self._trainer.get_sp_size()
        return self.batch_size * self._trainer.args.gradient_accumulation_steps / batches

    @property
    def steps_per_epoch(self) -> int:
        if self.train.unsized:
            return STREAM_EPOCH
        size = sum(self.train.sizes)
        if self._layout.grouping == "repeats":  # whole rounds, as in TRL
            size = max(size - size % self.batch_size, self.batch_size)
        return math.ceil(size / self.examples_per_step)

    def follow_arguments(self) -> None:
        """Work out the batch and the run's length as the Trainer will."""
        args = self._trainer.args
        if self.train.unsized and args.max_steps <= 0:
            raise InputError(f"Dataset {self.train.unsized[0]!r} has no length, so set max_steps.")
        if self._laid_out_for != self._trainer._train_batch_size:  # a search may change it
            self._laid_out_for = self._trainer._train_batch_size
            self._layout = self.loader.layout(self.train, self.ranks.size)
        self.batch_size, self.num_workers = self._layout.examples, args.dataloader_num_workers
        by_epochs = math.ceil(args.num_train_epochs * self.steps_per_epoch)
        self.plan((args.max_steps if args.max_steps > 0 else by_epochs) * self.examples_per_step)

    def plan(self, examples: float) -> None:
        super().plan(examples)
        self.stream.planned_examples = examples

    def sort_within(self, steps: int) -> None:
        """New weights hold from the next round, so a round is no longer than a stage."""
        if self._layout.grouping == "sorts":
            steps = min(steps, ROUND_STEPS, self.steps_per_epoch)
            self.stream.round_draws = steps * self._trainer.args.gradient_accumulation_steps

    def _arranged(self, draw: Draw) -> list[list[int]]:
        examples = self.train.collated_by(list)[draw].data
        with seeded(hash((self.seed, *draw.rows.tolist()))):
            return self.loader.batches(examples)

    def _inspect_first_batches(self, groups: GroupedData, is_single: bool | None) -> bool:
        """Note what a batch holds, and return whether one may mix the sources."""
        firsts = {name: dataset[0] for name, dataset in groups.sampled().datasets.items()}
        rows = {name: row for name, row in firsts.items() if isinstance(row, Mapping)}
        self._trainer._set_signature_columns_if_needed()
        read = set(self._trainer._signature_columns)
        columns = {name: read.intersection(rows.get(name, ())) for name in firsts}
        with seeded(0):
            batches = {
                n: groups.collate([dict(rows[n]) if n in rows else firsts[n]]) for n in firsts
            }

        first = groups.names[0]
        values = batches[first].values() if isinstance(batches[first], Mapping) else batches[first]
        self.has_labels = _have_labels(batches)
        self.has_loss = self._layout.grouping != "repeats" and any(map(torch.is_tensor, values))
        """False for a trainer that writes its own answers. Its loss says nothing of a source."""

        if is_single is None and is_from(self._trainer, "sentence_transformers"):
            is_single = self.loader.groups_rows or None
        forms = {name: (columns[name], form_of(batches[name])) for name in firsts}
        unlike = next((name for name in forms if forms[name] != forms[first]), None)
        if unlike is None or is_single:
            return not is_single
        cause = f"Datasets {first!r} and {unlike!r} differ in their columns or their format"
        if is_single is False:
            raise InputError(f"{cause}, so they cannot share a batch. Allow single_source_batches.")
        warn(f"{cause}, so each batch is of one source. To mix them, give them the same columns.")
        return False

    def _rows_with_labels(self) -> dict[str, Any] | None:
        """Rows that teach nothing cost their source nothing, and would crowd out the others."""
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
    """What the Trainer iterates over: whole steps, as many as the data would fill."""

    def __init__(self, sampler: TrainerSampler, args: Any, sequence_ranks: int) -> None:
        accumulation, self._device = args.gradient_accumulation_steps, args.device
        sampler.handed_over = self._handed_over = deque[Batch](maxlen=accumulation)
        steps = sampler.steps_per_epoch
        batches = math.ceil(steps / sequence_ranks) * accumulation
        # The Trainer asks for its length.
        self.dataset = range(round(steps * sampler.examples_per_step))
        self._loader = TrainingLoader(
            sampler.train, sampler.stream, batches, sampler.num_workers, sampler.ranks
        )

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        for batch in self._loader:
            self._handed_over.append(batch)
            is_home = self._device.type == "cpu"
            yield batch.data if is_home else send_to_device(batch.data, self._device)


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


def _have_labels(batches: Mapping[str, Any]) -> bool:
    has = {
        name: isinstance(batch, Mapping) and batch.get("labels") is not None
        for name, batch in batches.items()
    }
    if any(has.values()) and not all(has.values()):
        raise InputError(
            f"Dataset {max(has, key=has.__getitem__)!r} has 'labels', and "
            f"{min(has, key=has.__getitem__)!r} does not. Give them to all, or to none."
        )
    return all(has.values())


def _default_holdout(groups: GroupedData, name: str) -> float:
    if name in groups.streams:
        return HOLDOUT
    return min(HOLDOUT, (MAX_HELD_OUT - 0.5) / groups.size_of(name))  # it is rounded up

"""Combine named datasets with the stream that samples them, independently of any trainer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mixmix.data.groups import Collate, GroupedData
from mixmix.data.loss_tokens import LossTokens
from mixmix.data.overlap import split_keeping_copies
from mixmix.data.stream import MixtureStream
from mixmix.data.streamed import UNKNOWN_SIZE, Streamed
from mixmix.errors import InputError, warn
from mixmix.files import check_version
from mixmix.mixture.budget import NAMED_WEIGHTS, Budget
from mixmix.mixture.mixture import Mixture, mixture_over
from mixmix.mixture.schedule import Schedule

FORMAT_VERSION = 1

Groups = Mapping[str, Any] | GroupedData
Unit = Literal["examples", "tokens"]
Weights = Mixture | Mapping[str, float] | str | Schedule


class Mixer:
    """Base class of `MixMaxDataModule` and `MixMaxSampler`, which document its arguments."""

    is_shifted = True
    schedule: Schedule | None = None
    _planned_examples: float | None = None
    _is_unimax = False
    _stream_kind = MixtureStream

    def __init__(
        self,
        train: Groups,
        validation: Groups | None,
        *,
        batch_size: int,
        weights: Weights | None,
        unit: Unit | None,
        holdout: float,
        collate_fn: Collate | None,
        num_workers: int,
        seed: int,
    ) -> None:
        super().__init__()
        if unit not in (None, "examples", "tokens"):
            raise InputError(f"unit is {unit!r}; choose 'tokens' or 'examples'.")
        self.train = train if isinstance(train, GroupedData) else GroupedData(train, collate_fn)
        self.names = self.train.names
        if validation is None:
            holdouts = dict.fromkeys(self.names, holdout)
            self.train, self.validation = split(self.train, holdouts, seed)
        else:
            self.validation = self._held_out_groups(validation, collate_fn, "validation")
        self.num_workers = num_workers
        self.seed = seed
        # Scales each group's loss wherever groups are compared, such as by its tokens per byte.
        self.loss_scale = np.ones(len(self.names))

        has_token_counts = all(
            hasattr(each, "loss_tokens") for each in self.train.datasets.values()
        )
        is_in_tokens = unit == "tokens" or (unit is None and has_token_counts)
        tokens = LossTokens(self.train, self.is_shifted) if is_in_tokens else None
        streams = self.train.streams
        sizes = {n: None if n in streams else self.train.size_of(n) for n in self.names}
        self.stream = self._stream_kind(sizes, np.zeros(len(sizes)), 1, seed, tokens)
        # Default to equal examples: equal tokens would fill batches with the shortest answers.
        if weights is None:
            weights = Mixture(self.stream.example_sizes, self.names)
        self.mixture = weights
        self.batch_size = batch_size

    @property
    def mixture(self) -> Mixture:
        """Weights by which the next batch is drawn. They may be set at any time."""
        return Mixture(self.stream.weights, self.names) if self.schedule else self._mixture

    @mixture.setter
    def mixture(self, weights: Weights) -> None:
        if isinstance(weights, Schedule):
            phases = weights.over(self.names, self._read_weights)
            self.stream.phases = phases._replace(starts=phases.starts * self.budget.examples)
            self.stream.follow_phases()
            self.schedule, self._is_unimax = weights, False
            return
        self._mixture = self._read_weights(weights)
        self.schedule = self.stream.phases = None
        self.stream.weights = self._mixture.weights
        self._is_unimax = isinstance(weights, str) and weights == "unimax"

    @property
    def budget(self) -> Budget:
        # Until a trainer calls `plan`, the run is assumed to last one epoch.
        sizes = np.array(self.train.sizes, float)
        examples = self._planned_examples or sizes[sizes < UNKNOWN_SIZE].sum() or 1
        return Budget(self.names, examples, sizes, self.stream.example_sizes)

    def plan(self, examples: float) -> None:
        # UniMax's weights and a schedule's phases depend on the length of the run.
        self._planned_examples = examples if 0 < examples < math.inf else None
        if self.schedule or self._is_unimax:
            self.mixture = self.schedule or "unimax"

    @property
    def batch_size(self) -> int:
        """Examples per batch, summed over all ranks. It may be set between epochs."""
        return self.stream.batch_size

    @batch_size.setter
    def batch_size(self, examples: int) -> None:
        if examples < 1:
            raise InputError(f"batch_size is {examples}; it must be 1 or more.")
        self.stream.batch_size = examples

    def steps_of_schedule(self) -> dict[float, dict[str, float]] | None:
        # The weights by the share of the run at which they begin, as results record them.
        if not self.schedule:
            return None
        steps = self.schedule.over(self.names, self._read_weights).in_steps()
        return {start: Mixture(weights, self.names).as_dict() for start, _, weights in steps}

    def shares(self) -> dict[str, float]:
        """Report how much of the data drawn so far came from each group.

        Returns:
            Each group's share by name, in the unit of the weights (examples or tokens).
        """
        shares = self.stream.amounts / max(self.stream.amounts.sum(), 1)
        return dict(zip(self.names, shares.tolist(), strict=True))

    def passes(self) -> dict[str, float]:
        """Report how many passes (epochs) have been made over each group.

        Returns:
            Each group's passes by name. An iterable of unknown length has 0.
        """
        sizes = np.array(self.train.sizes)
        passes = np.where(sizes == UNKNOWN_SIZE, 0, self.stream.counts / sizes)
        return dict(zip(self.names, passes.tolist(), strict=True))

    def state_dict(self) -> dict[str, Any]:
        state = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity(),
            "mixture": self.mixture.to_state(),
            "stream": self.stream.state_dict(),
        }
        if streams := self.train.streams:
            state["sources"] = {name: source.state_dict() for name, source in streams.items()}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if mismatch := self._state_mismatch(state_dict):
            raise InputError(
                f"The checkpoint was saved with {mismatch}. Resume with the same data and settings."
            )
        self.mixture = self.schedule or Mixture.from_state(state_dict["mixture"])
        self.stream.load_state_dict(state_dict["stream"])
        for name, source in self.train.streams.items():
            source.load_state_dict(state_dict["sources"][name])

    def _read_weights(self, weights: Weights) -> Mixture:
        if not isinstance(weights, str):
            return mixture_over(self.names, weights)
        if weights not in NAMED_WEIGHTS:
            raise InputError(
                f"weights is {weights!r}; use {', '.join(map(repr, NAMED_WEIGHTS))} or a mapping."
            )
        if weights in ("natural", "temperature") and (unsized := self.train.unsized):
            raise InputError(
                f"Group {unsized[0]!r} has no length, so it has no natural share (weight by size). "
                "Use 'balanced' weights or a mapping."
            )
        return self.budget.named(weights)

    def _state_mismatch(self, state: Mapping[str, Any]) -> str | None:
        """Describe the first mismatch between a saved state and this data, or return None."""
        check_version(Path("The checkpoint"), state.get("format_version"), FORMAT_VERSION)
        saved = {"unit": "examples"} | state["identity"]
        for key, current in self._identity().items():
            if saved[key] != current:
                return f"{key} {saved[key]}, not {current}"
        return None

    def _identity(self) -> dict[str, Any]:
        """Return the properties of the data that must be unchanged to resume from a checkpoint."""
        streams = self.train.streams
        sizes = [None if name in streams else self.train.size_of(name) for name in self.names]
        unit = self.stream.unit
        return {"groups": list(self.names), "sizes": sizes, "seed": self.seed, "unit": unit}

    def _held_out_groups(self, datasets: Groups, collate: Collate | None, what: str) -> GroupedData:
        """Load the held-out split named `what`, checking that it has the training data's groups."""
        groups = datasets if isinstance(datasets, GroupedData) else GroupedData(datasets, collate)
        if unpaired := set(groups.names) ^ set(self.names):
            raise InputError(
                f"Group {min(unpaired)!r} must be in both the training and the {what} data, but is "
                "in only one of them."
            )
        return groups.select(dict.fromkeys(self.names)).in_memory()


def split(
    groups: GroupedData,
    holdouts: Mapping[str, float],
    seed: int,
    keys: Mapping[str, Any] | None = None,
) -> tuple[GroupedData, GroupedData]:
    """Split each group into (training, validation) data by its fraction in `holdouts`.

    With a fraction of 0, the group's data is in both.

    Args:
        keys: for some groups, a key for each row that is equal for copies, which then stay on one
            side. For an iterable group, a function from an example to its key.
    """
    train_rows, held_rows = dict.fromkeys(groups.names), dict.fromkeys(groups.names)
    train_streams, held_lists = {}, {}
    for name, holdout in holdouts.items():
        if not 0 <= holdout < 1:
            raise InputError(f"holdout is {holdout}; it must be at least 0 and below 1.")
        dataset, size = groups.datasets[name], groups.size_of(name)
        row_keys = (keys or {}).get(name)
        if holdout and size == 1:
            warn(f"Group {name!r} has one example, so it is used for training and validation.")
        if holdout and isinstance(dataset, Streamed):
            train_streams[name], held_lists[name] = dataset.split(holdout, row_keys)
        elif holdout:
            order = np.random.default_rng(seed).permutation(size)
            count = min(math.ceil(holdout * size), size - 1)
            train_rows[name], held_rows[name] = np.sort(order[count:]), np.sort(order[: count or 1])
            if row_keys is None or size == 1:
                continue
            if (is_held := split_keeping_copies(order, row_keys, count)).any():
                train_rows[name] = np.flatnonzero(~is_held)
                held_rows[name] = np.flatnonzero(is_held)
            else:
                warn(
                    f"Every row of {name!r} has copies, so its held-out rows are also in its "
                    "training data. Remove the duplicates, or give it held-out data of its own."
                )
    train = groups.select(train_rows).replaced(train_streams)
    validation = groups.select(held_rows).replaced(held_lists).sampled()
    return train, validation

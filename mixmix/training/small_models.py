"""Train many small models, each on its own mixture, in as few Lightning fits as possible."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.training.devices import local_device, seeded

Shares = Mapping[str, float]
"""Weight of each group that a model trains on. A group's proxy has `{group: 1}`."""


@dataclass(frozen=True)
class Job:
    """One Lightning fit, which trains a single model or several tiny proxies side by side."""

    mixtures: dict[str, Shares]
    """Training mixture of each model in the job, by model name."""
    rank: int | None
    """Rank that runs the job alone, or None if all ranks run it together."""

    def placement(self, accelerator: str) -> dict[str, Any]:
        """Return the Trainer arguments that confine a single-rank job to this rank's device."""
        if self.rank is None:
            return {}
        index = local_device(accelerator).index
        return {"devices": 1 if index is None else [index], "num_nodes": 1, "strategy": "auto"}

    def datamodule(self, data: Mixer) -> MixMaxDataModule:
        """Build the data module that feeds this job, from the groups that its models train on.

        The models share each batch, so a batch has `data.batch_size` examples for each model.
        """
        weights = {g: w for mixture in self.mixtures.values() for g, w in mixture.items()}
        first = data.train.select(dict.fromkeys(next(iter(self.mixtures.values()))))
        return MixMaxDataModule(
            data.train.select(dict.fromkeys(weights)),
            holdout=0,
            weights=weights,
            batch_size=data.batch_size * len(self.mixtures),
            batches_per_epoch=math.ceil(sum(first.sizes) / data.batch_size),
            num_workers=data.num_workers,
            seed=data.seed,
        )


def train_small_models(
    mixtures: Mapping[str, Shares],
    data: Mixer,
    *,
    model: Callable[[str], Any],
    fit: Callable[[Job, Any], object],
    trainer: Mapping[str, Any],
    spread: bool,
    seed: int,
    is_trained: Callable[[str], bool] = lambda name: False,
) -> Iterator[tuple[Job, dict[str, Any]]]:
    """Run this rank's training jobs, and yield each job with its trained models by name.

    Args:
        mixtures: each model's training mixture, by model name.
        data: the data of all groups.
        model: function that returns the module to train for a model name.
        fit: function that runs a job's Lightning fit on a module.
        trainer: the Trainer arguments that `fit` uses.
        spread: divide the models among the ranks, instead of training each on all ranks.
        is_trained: function that says whether the named model is already trained.
    """
    jobs = _plan_jobs(mixtures, data, model(next(iter(mixtures))), trainer, spread)
    # Redo a partly finished job in full, so that an interruption never changes the results.
    missing = [job for job in jobs if not all(map(is_trained, job.mixtures))]
    for job in Ranks.of().broadcast(missing):
        if job.rank in (None, Ranks.of().rank):
            models = {name: model(name) for name in job.mixtures}
            module = _as_one_module(list(models.values()))
            with seeded(seed), _restore_rank_afterwards():
                fit(job, module)
            yield job, models


def _as_one_module(models: Sequence[Any]) -> Any:
    if len(models) == 1:
        return models[0]
    from mixmix.training.side_by_side import SideBySide  # it imports transformers

    return SideBySide(models)


def _plan_jobs(
    mixtures: Mapping[str, Shares],
    data: Mixer,
    example: Any,
    trainer: Mapping[str, Any],
    spread: bool,
) -> list[Job]:
    """Plan one job per model, or one per rank if the models can be trained side by side."""
    names, ranks = list(mixtures), Ranks.of().size
    workers = ranks if spread and len(names) > 1 else 1
    is_on_one_device = workers > 1 or (ranks == 1 and trainer.get("devices", 1) == 1)
    if is_on_one_device and _can_train_side_by_side(mixtures, data, example, trainer):
        parts = [names[rank::workers] for rank in range(min(workers, len(names)))]
    else:
        parts = [[name] for name in names]
    return [
        Job({name: mixtures[name] for name in part}, number % workers if workers > 1 else None)
        for number, part in enumerate(parts)
    ]


def _can_train_side_by_side(
    mixtures: Mapping[str, Shares], data: Mixer, example: Any, trainer: Mapping
) -> bool:
    groups = [group for mixture in mixtures.values() for group in mixture]
    epochs = {math.ceil(size / data.batch_size) for size in data.train.sizes}
    widths = {getattr(dataset, "shape", ())[1:] for dataset in data.train.datasets.values()}
    return (
        len(groups) == len(set(groups)) == len(mixtures)  # each has one group to itself
        and data.train.are_arrays  # side by side, `labels` and `position_ids` would be lost
        and len(widths) == 1
        and (len(epochs) == 1 or "max_epochs" not in trainer)
        and getattr(example, "is_tiny", False)
        and _uses_default_training(example)
    )


def _uses_default_training(module: Any) -> bool:
    """Return True if the module uses CausalLM's unmodified loss and AdamW, as `SideBySide` does."""
    from mixmix.training.causal_lm import CausalLM

    hooks = ("forward", "losses", "training_step", "configure_optimizers")
    is_plain = all(getattr(type(module), hook) is getattr(CausalLM, hook) for hook in hooks)
    return is_plain and module.schedule.optimizer == "adamw"


@contextmanager
def _restore_rank_afterwards() -> Iterator[None]:
    """Restore Lightning's record of this rank, which a one-device Trainer resets to zero."""
    rank = vars(rank_zero_only)["rank"]
    try:
        yield
    finally:
        vars(rank_zero_only)["rank"] = rank

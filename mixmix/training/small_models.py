"""Training many small models, each on its own mixture, in as few Lightning fits as will do."""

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
from mixmix.training.devices import own_device, seeded

Shares = Mapping[str, float]
"""A share for each group that a model trains on. A group's proxy has `{group: 1}`."""


@dataclass(frozen=True)
class Job:
    """One Lightning fit: a model, or several tiny proxies side by side."""

    mixtures: dict[str, Shares]
    """What each of its models trains on, by the model's name."""
    rank: int | None
    """The rank that does it alone, or None if all do it together."""

    def placement(self, accelerator: str) -> dict[str, Any]:
        """The Trainer arguments that confine it to this rank's device, if it is this rank's."""
        if self.rank is None:
            return {}
        index = own_device(accelerator).index
        return {"devices": 1 if index is None else [index], "num_nodes": 1, "strategy": "auto"}

    def datamodule(self, data: Mixer) -> MixMaxDataModule:
        """The part of `data` that the job trains on. Each model gets batches of the usual size."""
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
    """Do this rank's jobs, and yield each with its trained models by name.

    Args:
        mixtures: what each model trains on, by the model's name.
        data: holds every group.
        model: the module to train under a name.
        fit: runs a job's Lightning fit on a module.
        trainer: the arguments of their Trainer.
        spread: give each rank its own models.
        is_trained: whether a model is there already.
    """
    jobs = _plan(mixtures, data, model(next(iter(mixtures))), trainer, spread)
    # A job is redone whole or not at all, so that its results never depend on a kill.
    missing = [job for job in jobs if not all(map(is_trained, job.mixtures))]
    for job in Ranks.of().broadcast(missing):
        if job.rank in (None, Ranks.of().rank):
            models = {name: model(name) for name in job.mixtures}
            module = _as_one_module(list(models.values()))
            with seeded(seed), _keeping_rank():
                fit(job, module)
            yield job, models


def _as_one_module(models: Sequence[Any]) -> Any:
    if len(models) == 1:
        return models[0]
    from mixmix.training.side_by_side import SideBySide  # it imports transformers

    return SideBySide(models)


def _plan(
    mixtures: Mapping[str, Shares],
    data: Mixer,
    example: Any,
    trainer: Mapping[str, Any],
    spread: bool,
) -> list[Job]:
    """One job per model, unless they are proxies that are tiny enough to train side by side."""
    names, ranks = list(mixtures), Ranks.of().size
    workers = ranks if spread and len(names) > 1 else 1
    is_on_one_device = workers > 1 or (ranks == 1 and trainer.get("devices", 1) == 1)
    if is_on_one_device and _can_share_steps(mixtures, data, example, trainer):
        parts = [names[rank::workers] for rank in range(min(workers, len(names)))]
    else:
        parts = [[name] for name in names]
    return [
        Job({name: mixtures[name] for name in part}, number % workers if workers > 1 else None)
        for number, part in enumerate(parts)
    ]


def _can_share_steps(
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
        and _trains_as_usual(example)
    )


def _trains_as_usual(module: Any) -> bool:
    """Side by side, models are trained by CausalLM's own loss under AdamW."""
    from mixmix.training.causal_lm import CausalLM

    hooks = ("forward", "losses", "training_step", "configure_optimizers")
    is_plain = all(getattr(type(module), hook) is getattr(CausalLM, hook) for hook in hooks)
    return is_plain and module.schedule.optimizer == "adamw"


@contextmanager
def _keeping_rank() -> Iterator[None]:
    """A one-device Trainer declares its process to be rank zero, even inside a larger job."""
    rank = vars(rank_zero_only)["rank"]
    try:
        yield
    finally:
        vars(rank_zero_only)["rank"] = rank

"""One model per group, and every group scored by every one of them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_only

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import Groups
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Scores
from mixmix.training.scoring import Scored, as_scores, score

Job = tuple[str, ...]
"""The groups whose proxies one fit trains."""

QUIET: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "limit_val_batches": 0,
}


class ProxyTrainer:
    """Trains a proxy on each group's training data, and scores the held-out data with them all.

    Args:
        factory: makes a new module whose `losses` are negative log-likelihoods. By default a small
            GPTNeo that fits the data's tokens.
        spread: in a job of several ranks, give each rank its own proxies to train. Otherwise all
            ranks train each proxy together.
        **trainer: arguments for each proxy's Lightning Trainer. By default one epoch on one
            device.
    """

    def __init__(
        self,
        factory: Callable[[], LightningModule] | None = None,
        *,
        spread: bool = True,
        **trainer: Any,
    ) -> None:
        self.factory = factory
        self.spread = spread
        length: dict[str, Any] = {} if "max_steps" in trainer else {"max_epochs": 1}
        self.trainer = QUIET | length | trainer
        if spread:
            self.trainer.setdefault("devices", 1)
        self.models: MutableMapping[str, Any] = {}
        self.fits = 0
        self._feeds: dict[Job, MixMaxDataModule] = {}
        self._fed_from: Groups | None = None

    def fit(self, data: MixMaxDataModule) -> ProxyTrainer:
        """Train the proxies. Called again, it trains them further."""
        self.factory = self.factory or _gptneo_for(data)
        world = Ranks.of()
        if self.spread and world.size == 1 and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            warn(
                "The ranks have not met yet, so each trains every proxy. To share the work, "
                "leave the fit to MixMaxCallback(proxies=...)."
            )
        if data.train is not self._fed_from:
            self._feeds, self._fed_from = {}, data.train
        workers = world if self.spread else Ranks()
        # A job is redone whole or not at all, so that its results never depend on a kill.
        jobs = self._plan(data, workers.size)
        jobs = world.gather([j for j in jobs if self.fits or set(j) - set(self.models)])[0]
        for start in range(0, len(jobs), workers.size):
            current, trained = jobs[start : start + workers.size], {}
            if workers.rank < len(current):
                trained = self._train(current[workers.rank], data, alone=workers.size > 1)
            if workers.size > 1:
                states = workers.gather({name: m.state_dict() for name, m in trained.items()})
                trained = {n: self._new(data.seed, s) for part in states for n, s in part.items()}
            for job in current:
                self._keep(job, trained)
        self.fits += 1
        return self

    def scores(self, data: MixMaxDataModule) -> Scores:
        """Every proxy's log-likelihood of every held-out example."""
        return as_scores(self.score(data.validation, data.batch_size), data.names)

    def score(self, groups: Groups, batch_size: int) -> dict[str, Scored]:
        """Each proxy's losses on any examples, such as a target set."""
        if not self.fits:
            raise InputError("There are no proxies yet. Call fit(data) first.")
        return {name: self._score(name, groups, batch_size) for name in self.models}

    def _score(self, proxy: str, groups: Groups, batch_size: int) -> Scored:
        model = self.models[proxy].to(own_device(self.trainer.get("accelerator", "auto")))
        scored = score(model, groups, batch_size, Ranks.of())
        model.cpu()
        return scored

    def _plan(self, data: MixMaxDataModule, workers: int) -> list[Job]:
        """One job per proxy, unless the proxies are tiny enough to be trained side by side."""
        epochs = {math.ceil(size / data.batch_size) for size in data.train.sizes}
        widths = {getattr(dataset, "shape", ())[1:] for dataset in data.train.datasets.values()}
        is_alone = self.spread if Ranks.of().size > 1 else self.trainer.get("devices", 1) == 1
        can_share_steps = (
            is_alone
            and len(widths) == 1
            and (len(epochs) == 1 or "max_epochs" not in self.trainer)
            and not self.trainer.get("gradient_clip_val")  # it would clip their joint norm
            and getattr(self._new(data.seed), "is_tiny", False)
        )
        if not can_share_steps:
            return [(name,) for name in data.names]
        return [data.names[rank::workers] for rank in range(min(workers, len(data.names)))]

    def _train(self, job: Job, data: MixMaxDataModule, alone: bool) -> dict[str, Any]:
        earlier = self.models if self.fits else {}
        models = {name: earlier[name] if name in earlier else self._new(data.seed) for name in job}
        if job not in self._feeds:
            own = data.train.select(dict.fromkeys(job))
            self._feeds[job] = MixMaxDataModule(
                own,
                holdout=0,
                batch_size=data.batch_size * len(job),
                batches_per_epoch=math.ceil(own.sizes[0] / data.batch_size),
                num_workers=data.num_workers,
                seed=data.seed,
            )
        module = models[job[0]]
        if len(job) > 1:
            from mixmix.training.side_by_side import SideBySide

            module = SideBySide(list(models.values()))
        arguments = dict(self.trainer)
        if alone:
            device = own_device(arguments.get("accelerator", "auto"))
            devices = 1 if device.index is None else [device.index]
            arguments |= {"devices": devices, "num_nodes": 1, "strategy": "auto"}
        with _seeded(data.seed + self.fits), _keeping_rank():
            self._fit(module, self._feeds[job], arguments)
        return models

    def _fit(self, module: Any, feed: MixMaxDataModule, arguments: dict[str, Any]) -> None:
        Trainer(**arguments).fit(module, datamodule=feed)

    def _keep(self, job: Job, models: dict[str, Any]) -> None:
        for name in job:
            self.models[name] = models[name]

    def _new(self, seed: int, state: dict[str, Any] | None = None) -> Any:
        assert self.factory is not None
        with _seeded(seed):
            model = self.factory()
        if state is not None:
            model.load_state_dict(state)
        return model


def own_device(accelerator: str) -> torch.device:
    """The device that this rank works on."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is None or accelerator == "cpu":
        return torch.device("cpu")
    return torch.device(found.type, torch.accelerator.current_device_index())


def _gptneo_for(data: MixMaxDataModule) -> Callable[[], LightningModule]:
    from mixmix.training.language import CausalLM, as_tokens

    vocab_size = context = 1
    for groups in (data.train, data.validation):
        for batch in groups.sweep(1024, Ranks()):
            is_text = "input_ids" in getattr(batch.data, "keys", tuple)()
            if not is_text and (not torch.is_tensor(batch.data) or batch.data.is_floating_point()):
                raise InputError("These examples are not tokens, so ProxyTrainer needs a factory.")
            tokens = as_tokens(batch.data)
            vocab_size = max(vocab_size, int(tokens.max()) + 1)
            context = max(context, tokens.shape[1])
    return lambda: CausalLM.gptneo(vocab_size, context)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Draw from `seed` inside, and leave the caller's random numbers as they were."""
    device = own_device("auto")
    devices = [] if device.type == "cpu" else [device.index]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        torch.manual_seed(seed)
        yield


@contextmanager
def _keeping_rank() -> Iterator[None]:
    """A one-device Trainer declares its process to be rank zero, even inside a larger job."""
    rank = vars(rank_zero_only)["rank"]
    try:
        yield
    finally:
        vars(rank_zero_only)["rank"] = rank

"""What a method of the Markov and text tracks works with. Finished work is never redone."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributed.checkpoint import state_dict
from torch.distributed.device_mesh import init_device_mesh

from mixmix.data.ranks import Ranks
from mixmix.errors import warn
from mixmix.experiments.language_models.model_building import (
    flops_per_token,
    load_module,
    new_module,
    optim_arguments,
    save_model,
)
from mixmix.experiments.language_models.model_cache import CachedModels
from mixmix.experiments.language_models.outcome import Outcome, Phase, Search
from mixmix.experiments.language_models.phases import PhaseRunner
from mixmix.files import atomic
from mixmix.mixture import Mixture
from mixmix.mixture.saturation import HeldBack
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.results import ByGroup, DriftAccount, ExampleLosses
from mixmix.training.adversary import Adversary
from mixmix.training.callback import MixMaxCallback, StageCallback
from mixmix.training.causal_lm import CausalLM
from mixmix.training.kernels.gptneo import from_config
from mixmix.training.module import MixMaxModule


def build_sharded(
    build: Callable[[], CausalLM], device: torch.device, precision: Any = None, **optim: Any
) -> CausalLM:
    """Rank 0 calls `build` in its host's memory, and hands the weights out one tensor at a time."""
    ranks = Ranks.of()
    whole = build().model if ranks.rank == 0 else None
    with torch.device("meta"):
        module = CausalLM(from_config(ranks.broadcast(whole and whole.config)), **optim)
    module.shard(init_device_mesh(device.type, (ranks.size,)), precision)
    module.to_empty(device=device)
    options = state_dict.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    state_dict.set_model_state_dict(
        module.model, whole.state_dict() if whole else {}, options=options
    )
    # Masks and rotary frequencies are in no state dict.
    buffers = ranks.broadcast(whole and dict(whole.named_buffers()))
    for name, buffer in module.model.named_buffers():
        buffer.copy_(buffers[name])
    return module


def gathered(module: CausalLM) -> Any:
    """The transformers model, whole in rank 0's host memory. Other ranks help, and get None."""
    options = state_dict.StateDictOptions(full_state_dict=True, cpu_offload=True)
    state = state_dict.get_model_state_dict(module.model, options=options)
    if Ranks.of().rank:
        return None
    with torch.device("meta"):
        model = from_config(module.model.config)
    model.load_state_dict(state, assign=True)
    model.tie_weights()
    return model


Wrapper = Callable[[CausalLM], MixMaxModule]
"""Wraps a model in another way to train it, such as GroupDRO."""


@dataclass(frozen=True)
class Experiment(PhaseRunner):
    """Trains named models into the run folder, and small ones into a cache."""

    cache: Path
    """Where small models are kept."""

    def train(
        self,
        name: str,
        weights: Mixture | ByGroup | str = "balanced",
        *,
        proxy: bool = False,
        wrapper: Wrapper | None = None,
        callback: StageCallback | None = None,
    ) -> Phase:
        """Train a new model and save it as models/NAME, unless it is there already.

        Args:
            weights: the mixture to train on or, with a callback, to start from.
            proxy: give it the proxy's size and length, not the final model's.
            wrapper: changes its training step.
            callback: changes its weights between stages.
        """
        record = self.folder.model(name) / "phase.json"
        if not Ranks.of().broadcast(record.exists()):
            if proxy and not (wrapper or callback):
                self._train_small(name, weights)
                Ranks.of().barrier()  # the other ranks read what rank 0 has saved
            else:
                with self.stop.deferred():
                    self._train(name, weights, proxy, wrapper, callback)
        return Phase.load(record)

    def train_on(self, name: str, search: Search) -> Outcome:
        """Train the final model on the weights that a search has found."""
        final = self.train(name, search.weights)
        seconds = search.other_seconds + sum(phase.seconds for phase in (*search.phases, final))
        details = {"seconds": seconds, **search.details}
        return Outcome(final, search.phases, search.other_flops, details)

    def searched(self, name: str, search: Callable[[], Search]) -> Search:
        """What `search` finds, stored so that the run keeps it whatever becomes of the cache."""
        record = self.folder.search(name) / "search.json"
        if Ranks.of().broadcast(record.exists()):
            found = Search.load(record)
            for message in found.warnings:
                warn(message)
            return found
        with collect_warnings() as warned:
            found = search()
        if self.folder.writes:
            found.model_copy(update={"warnings": warned}).save(record)
        return found

    def small_models(self, mixtures: dict[str, ByGroup], holdout: float = 0) -> CachedModels:
        """A trained model of the proxy's size for each mixture."""
        return CachedModels(self, self.cache, mixtures, holdout).train()

    def proxies(self, holdout: float = 0) -> CachedModels:
        """A trained proxy for each group, by the group's name."""
        return self.small_models({group: {group: 1.0} for group in self.data.names}, holdout)

    def build(self, training: dict[str, Any], may_shard: bool = True) -> CausalLM:
        """The untrained module that `LanguageConfig.training` describes."""
        new = partial(new_module, training, self.data)
        if may_shard and self.is_sharded:
            precision = training["trainer"].get("precision")
            return build_sharded(new, self.device, precision, **optim_arguments(training))
        return new()

    def load(self, name: str, may_shard: bool = True) -> CausalLM:
        load = partial(load_module, self.folder.model(name))
        return build_sharded(load, self.device) if may_shard and self.is_sharded else load()

    def test(self, model: Any) -> ExampleLosses:
        scored = self.score(model, self.data.test)
        sizes = self.data.test_sizes(scored.size, scored.group)
        return ExampleLosses(scored.loss, np.asarray(sizes, float), scored.group)

    def _train(
        self,
        name: str,
        weights: Mixture | ByGroup | str,
        proxy: bool,
        wrapper: Wrapper | None,
        callback: StageCallback | None,
    ) -> None:
        model = self.build(self.config.training(proxy), may_shard=not proxy)
        model.samples_softmax = bool(proxy and callback and self.config.proxy.sampled_softmax)
        module = wrapper(model) if wrapper else model
        datamodule, callbacks = self.datamodule(weights=weights), [callback] if callback else []
        if keeper := self.data.keeper and not proxy and replace(self.data.keeper):
            callbacks = callbacks or [MixMaxCallback(adapt=False)]
            callbacks[0].keeper = keeper
        with collect_warnings() as warned:
            monitor, seconds = self.fit(name, module, datamodule, proxy=proxy, callbacks=callbacks)
        found = callback or (module if isinstance(module, Adversary) else datamodule)
        history = [m.as_dict() for m in callback.history] if callback else monitor.adversary
        context = self.data.context
        phase = Phase(
            name=name,
            weights=found.mixture.as_dict(),
            history=history or None,
            shares=datamodule.shares(),
            passes=datamodule.passes(),
            useful_passes=HeldBack.of(callback.history if callback else []).useful_passes or None,
            curve=[(examples * context, loss) for examples, loss in monitor.curve] or None,
            drift=DriftAccount(**account) if keeper and (account := keeper.account()) else None,
            seconds=seconds,
            flops=flops_per_token(model) * int(datamodule.stream.counts.sum()) * context,
            warnings=warned,
        )
        self._save(model, phase)

    def _train_small(self, name: str, weights: Mixture | ByGroup | str) -> None:
        datamodule = self.datamodule(weights=weights)
        trained = self.small_models({name: datamodule.mixture.as_dict()})
        if not self.folder.writes:
            return
        for _ in range(self.steps(proxy=True) * self.batches_per_step):
            datamodule.stream.advance()  # to count what the model was fed
        phase = Phase(
            name=name,
            weights=datamodule.mixture.as_dict(),
            shares=datamodule.shares(),
            passes=datamodule.passes(),
            seconds=trained.seconds,
            flops=trained.flops,
            warnings=[],
        )
        with atomic(self.folder.model(name)) as draft:
            shutil.copytree(trained.folders[name], draft, ignore=shutil.ignore_patterns("scores"))
            phase.save(draft / "phase.json")

    def _save(self, trained: CausalLM, phase: Phase) -> None:
        model = gathered(trained) if trained.is_sharded else trained.model
        if self.folder.writes:
            with atomic(self.folder.model(phase.name)) as draft:
                save_model(model, draft)
                self.data.save_tokenizer(draft)
                phase.save(draft / "phase.json")
            self.checkpoints(phase.name).clear()

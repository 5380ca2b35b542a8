"""Train, save, load and test a run's language models, whole or sharded across ranks.

Methods of the Markov and text tracks do all of this through `Experiment`, which loads finished work
from the run folder instead of redoing it.
"""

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

from mixmix.data.mixer import Weights
from mixmix.data.ranks import Ranks
from mixmix.errors import warn
from mixmix.experiments.language_models.model_building import (
    builder_like,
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
from mixmix.mixture.saturation import HeldBack
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.results import ByGroup, DriftAccount, ExampleLosses
from mixmix.training.adversary import Adversary
from mixmix.training.callback import MixMaxCallback, StageCallback
from mixmix.training.causal_lm import CausalLM
from mixmix.training.module import MixMaxModule

Wrapper = Callable[[CausalLM], MixMaxModule]
"""Function that wraps a model in a module with another training step, such as GroupDRO."""


@dataclass(frozen=True)
class Experiment(PhaseRunner):
    """Trains a run's named models into its run folder, and proxies into a shared cache."""

    cache: Path
    """Folder of cached proxies."""
    last_stage: int = 0
    """Number of a final model's last steps that have a learning-rate schedule of their own."""
    last_rate: float = 1.0
    """Peak learning rate of those steps, as a fraction of the run's."""

    def with_steps(self, steps: int) -> Experiment:
        """Return a copy whose final models train for this many steps."""
        trainer = self.config.trainer | {"max_steps": steps, "max_epochs": None}
        return replace(self, config=self.config.model_copy(update={"trainer": trainer}))

    def train(
        self,
        name: str,
        weights: Weights = "balanced",
        *,
        proxy: bool = False,
        wrapper: Wrapper | None = None,
        callback: StageCallback | None = None,
    ) -> Phase:
        """Train a new model and save it as models/NAME, unless it is there already.

        Args:
            weights: the mixture to train on or, with a callback, to start from.
            proxy: use the proxy's size and training length, not the final model's.
            wrapper: wraps the model to change its training step.
            callback: updates the mixture weights between stages.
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

    def train_on(self, name: str, search: Search, final: Phase | None = None) -> Outcome:
        """Train the final model on the weights that a search has found, unless it is given."""
        final = final or self.train(name, search.weights)
        seconds = search.other_seconds + sum(phase.seconds for phase in (*search.phases, final))
        details = {"seconds": seconds, **search.details}
        return Outcome(final, search.phases, search.other_flops, details)

    def search_once(self, name: str, search: Callable[[], Search]) -> Search:
        """Call `search` and store its result in the run folder, or load the result stored earlier.

        A resumed run therefore keeps its weights even if the cache has been cleared.
        """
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
        """Train a proxy-sized model on each named mixture, or find it in the cache."""
        return CachedModels(self, self.cache, mixtures, holdout).train()

    def proxies(self, holdout: float = 0) -> CachedModels:
        """Train a proxy on each group alone, or find it in the cache. Each has its group's name."""
        return self.small_models({group: {group: 1.0} for group in self.data.names}, holdout)

    def build(self, training: dict[str, Any], may_shard: bool = True) -> CausalLM:
        """Build an untrained module from the settings that `LanguageConfig.training` returns."""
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
        weights: Weights,
        proxy: bool,
        wrapper: Wrapper | None,
        callback: StageCallback | None,
    ) -> None:
        model = self.build(self.config.training(proxy), may_shard=not proxy)
        model.samples_softmax = bool(proxy and callback and self.config.proxy.sampled_softmax)
        model.schedule = model.schedule._replace(
            last_stage=self.last_stage, last_rate=self.last_rate
        )
        module = wrapper(model) if wrapper else model
        datamodule, callbacks = self.datamodule(weights=weights), [callback] if callback else []
        keeper = replace(self.data.keeper) if self.data.keeper and not proxy else None
        if keeper:
            callbacks = callbacks or [MixMaxCallback(adapt=False)]
            callbacks[0].keeper = keeper
        with collect_warnings() as warned:
            monitor, seconds = self.fit(name, module, datamodule, proxy=proxy, callbacks=callbacks)
        weight_source = callback or (module if isinstance(module, Adversary) else datamodule)
        history = [m.as_dict() for m in callback.history] if callback else monitor.adversary
        drift = keeper.account() if keeper else None
        context = self.data.context
        phase = Phase(
            name=name,
            weights=datamodule.shares() if datamodule.schedule else weight_source.mixture.as_dict(),
            phases=datamodule.steps_of_schedule(),
            history=history or None,
            shares=datamodule.shares(),
            passes=datamodule.passes(),
            useful_passes=HeldBack.of(callback.history if callback else []).useful_passes or None,
            curve=[(examples * context, loss) for examples, loss in monitor.curve] or None,
            drift=DriftAccount(**drift) if drift else None,
            seconds=seconds,
            flops=flops_per_token(model) * int(datamodule.stream.counts.sum()) * context,
            warnings=warned,
        )
        self._save(model, phase)

    def _train_small(self, name: str, weights: Weights) -> None:
        """Train a proxy on fixed weights through the cache, and copy it into the run folder."""
        datamodule = self.datamodule(weights=weights)
        trained = self.small_models({name: datamodule.mixture.as_dict()})
        if not self.folder.writes:
            return
        for _ in range(self.steps(proxy=True) * self.batches_per_step):
            datamodule.stream.advance()  # replay the stream, to count each group's examples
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
        model = gather_model(trained) if trained.is_sharded else trained.model
        if self.folder.writes:
            with atomic(self.folder.model(phase.name)) as draft:
                save_model(model, draft)
                self.data.save_tokenizer(draft)
                phase.save(draft / "phase.json")
            self.checkpoints(phase.name).clear()


def build_sharded(
    build: Callable[[], CausalLM], device: torch.device, precision: Any = None, **optim: Any
) -> CausalLM:
    """Build a model on rank 0 and shard it across all ranks with FSDP2.

    Only rank 0 calls `build`, in host memory. It broadcasts the weights one tensor at a time.
    """
    ranks = Ranks.of()
    whole = build().model if ranks.rank == 0 else None
    module = CausalLM(ranks.broadcast(whole and builder_like(whole))(), **optim)
    module.shard(init_device_mesh(device.type, (ranks.size,)), precision)
    module.to_empty(device=device)
    options = state_dict.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    state_dict.set_model_state_dict(
        module.model, whole.state_dict() if whole else {}, options=options
    )
    # Non-persistent buffers, such as masks and rotary frequencies, are not in the state dict.
    buffers = ranks.broadcast(whole and dict(whole.named_buffers()))
    for name, buffer in module.model.named_buffers():
        buffer.copy_(buffers[name])
    return module


def gather_model(module: CausalLM) -> Any:
    """Gather a sharded module into a whole transformers model in rank 0's host memory.

    Every rank must call this. The other ranks get None.
    """
    options = state_dict.StateDictOptions(full_state_dict=True, cpu_offload=True)
    state = state_dict.get_model_state_dict(module.model, options=options)
    if Ranks.of().rank:
        return None
    model = builder_like(module.model)()
    model.load_state_dict(state, assign=True)
    model.tie_weights()
    return model

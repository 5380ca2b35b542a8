"""Train one proxy model per group, and evaluate every proxy on every group."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning import LightningModule, Trainer

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Scores
from mixmix.training.covariate_shift import warn_of_covariate_shift
from mixmix.training.devices import in_precision, local_device, seeded
from mixmix.training.example_losses import Scored, as_scores, score
from mixmix.training.small_models import Job, train_small_models
from mixmix.training.token_batch import as_tokens

QUIET: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "limit_val_batches": 0,
}


class ProxyTrainer:
    """Trains one proxy model on each group, and evaluates all of them on the held-out data.

    Proxies that predict a label from an input give the right weights only if all groups have the
    same inputs. `scores` warns if they plainly do not; use `MixMaxHead` then.

    Args:
        factory: function that builds a new module whose `losses` are negative log-likelihoods. By
            default a small GPTNeo, sized to the data's vocabulary and sequence length.
        spread: in a distributed job, divide the proxies among the ranks. With False, all ranks
            train each proxy together.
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
        self.models: dict[str, Any] = {}
        self.fits = 0
        self._datamodules: dict[tuple[str, ...], MixMaxDataModule] = {}
        self._source: GroupedData | None = None

    def fit(self, data: Mixer) -> ProxyTrainer:
        """Train the proxies. A further call continues their training.

        Args:
            data: a `MixMaxDataModule` or `MixMaxSampler`, whose training split is used.

        Returns:
            This ProxyTrainer.

        Raises:
            InputError: if a group has no length and `max_steps` is not set, or if the examples
                are not tokens and there is no `factory`.
        """
        if data.train.unsized and "max_steps" not in self.trainer:
            raise InputError(
                f"Group {data.train.unsized[0]!r} has no length, so ProxyTrainer needs max_steps."
            )
        self.factory = self.factory or _gptneo_for(data)
        world = Ranks.of()
        if self.spread and world.size == 1 and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            warn(
                "torch.distributed is not initialised yet, so every rank trains all the proxies. "
                "To divide the work, pass the unfitted ProxyTrainer to MixMaxCallback(proxies=...)."
            )
        if data.train is not self._source:
            self._datamodules, self._source = {}, data.train
        finished_jobs = train_small_models(
            {name: {name: 1.0} for name in data.names},
            data,
            model=lambda name: (
                self.models[name] if name in self.models else self._new_model(data.seed)
            ),
            fit=partial(self._fit, data),
            trainer=self.trainer,
            spread=self.spread,
            seed=data.seed + self.fits,
        )
        trained = {name: model for _, models in finished_jobs for name, model in models.items()}
        if len(trained) < len(data.names):  # the other ranks have the rest
            # Send CPU tensors, or each would be rebuilt on the device of the rank that sent it.
            parts = world.gather({name: m.cpu().state_dict() for name, m in trained.items()})
            states = {name: state for part in parts for name, state in part.items()}
            trained = {name: self._new_model(data.seed, state) for name, state in states.items()}
        self.models.update({name: trained[name] for name in data.names})
        self.fits += 1
        return self

    def scores(self, data: Mixer) -> Scores:
        """Evaluate every proxy on every held-out example.

        Args:
            data: a `MixMaxDataModule` or `MixMaxSampler`, whose validation split is used.

        Returns:
            The log-likelihoods as `Scores`, ready for `solve`.

        Raises:
            InputError: if `fit` has not been called.
        """
        scored = self.score(data.validation, data.batch_size)
        warn_of_covariate_shift(data.validation)
        return as_scores(scored, data.names)

    def score(self, groups: GroupedData, batch_size: int) -> dict[str, Scored]:
        """Evaluate every proxy on the given examples, such as a target set.

        Args:
            groups: the examples, as a `GroupedData`.
            batch_size: examples per evaluation batch.

        Returns:
            For each proxy by name, the arrays `loss`, `size` and `group`, with one entry per
            example.

        Raises:
            InputError: if `fit` has not been called.
        """
        if not self.fits:
            raise InputError("There are no proxies yet. Call fit(data) first.")
        return {name: self._score(name, groups, batch_size) for name in self.models}

    def _score(self, proxy: str, groups: GroupedData, batch_size: int) -> Scored:
        model = self.models[proxy].to(local_device(self.trainer.get("accelerator", "auto")))
        with in_precision(model, self.trainer.get("precision")):
            scored = score(model, groups, batch_size, Ranks.of())
        model.cpu()
        return scored

    def _fit(self, data: Mixer, job: Job, module: Any) -> None:
        # Cache the data module, so that a further fit continues where this one stopped.
        datamodule = self._datamodules.setdefault(tuple(job.mixtures), job.datamodule(data))
        placement = job.placement(self.trainer.get("accelerator", "auto"))
        arguments = self.trainer | placement
        with TemporaryDirectory() as empty_folder:
            if not (arguments["logger"] or arguments["enable_checkpointing"]):
                # Under SLURM, Lightning would start from any hpc_ckpt file in the working folder.
                arguments["default_root_dir"] = empty_folder
            Trainer(**arguments).fit(module, datamodule=datamodule)

    def _new_model(self, seed: int, state: dict[str, Any] | None = None) -> Any:
        assert self.factory is not None
        with seeded(seed):
            model = self.factory()
        if state is not None:
            model.load_state_dict(state)
        return model


def _gptneo_for(data: Mixer) -> Callable[[], LightningModule]:
    """Return a factory of GPTNeo models sized to the data's vocabulary and longest sequence."""
    from mixmix.training.causal_lm import CausalLM

    vocab_size = context = 1
    for groups in (data.train.sampled(), data.validation):
        for batch in groups.sweep(1024, Ranks()):
            is_text = "input_ids" in getattr(batch.data, "keys", tuple)()
            is_integer_tensor = torch.is_tensor(batch.data) and not batch.data.is_floating_point()
            if not (is_text or is_integer_tensor):
                raise InputError(
                    "The default proxy is a language model, but these examples are not token ids. "
                    "ProxyTrainer needs a factory that builds a model for them."
                )
            tokens = as_tokens(batch.data)
            vocab_size = max(vocab_size, int(tokens.max()) + 1)
            positions = batch.data.get("position_ids") if is_text else None
            length = tokens.shape[1] if positions is None else int(positions.max()) + 1
            context = max(context, length)
    return lambda: CausalLM.gptneo(vocab_size, context)

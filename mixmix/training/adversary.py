"""Define the base class of GroupDRO and DoReMi, which update group weights at every step."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from numpy.typing import ArrayLike
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.errors import InputError
from mixmix.files import check_version
from mixmix.mixture import Mixture
from mixmix.training.module import Losses, MixMaxModule, attached_data

FORMAT_VERSION = 1
FORWARDED_HOOKS = [
    f"on_{loop}_{event}"
    for loop in ("validation", "test")
    for event in ("start", "end", "batch_start", "batch_end")
]


class Adversary(MixMaxModule):
    """Wraps a module, and trains it with its own losses and optimiser on reweighted groups.

    The module's own validation and test steps run, and the group losses are logged as well.

    The group weights are plain attributes and not buffers, because DDP would overwrite buffers
    with rank 0's and half precision would round them.
    """

    def __init__(self, module: LightningModule, step_size: float) -> None:
        super().__init__()
        self.module: Any = module
        # Set on the instance: as methods, Lightning would warn that they are overridden.
        for hook in ("on_before_batch_transfer", "on_after_batch_transfer"):
            setattr(self, hook, getattr(module, hook))
        for hook in FORWARDED_HOOKS:
            setattr(self, hook, partial(self._call_wrapped, hook))
        if not 0 <= step_size < torch.inf:
            raise InputError(f"step_size is {step_size}; it must be 0 or more.")
        self.step_size = step_size
        self._names: tuple[str, ...] = ()
        self._state: dict[str, Tensor] = {}
        self._constants: dict[bytes, Tensor] = {}

    @property
    def weights(self) -> Mixture:
        """Current group weights. Raises InputError before training."""
        return Mixture(self._trained_state("log_weights").softmax(0).numpy(), self._names)

    @property
    def mixture(self) -> Mixture:
        """Group weights averaged over all training steps. Raises InputError before training."""
        total = self._trained_state("weight_sum")
        return Mixture(total.numpy(), self._names) if total.any() else self.weights

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)

    def losses(self, data: Any) -> Losses:
        return self.module.losses(data)

    def configure_model(self) -> None:
        self.module.configure_model()

    def configure_optimizers(self) -> Any:
        return self.module.configure_optimizers()

    def setup(self, stage: str) -> None:
        self._call_wrapped("setup", stage)

    def on_validation_epoch_start(self) -> None:
        self._group_means.clear()
        self._call_wrapped("on_validation_epoch_start")

    def validation_step(self, batch: Batch, batch_idx: int) -> Any:
        return self._evaluate("validation_step", batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._call_wrapped("on_validation_epoch_end")
        self._log_group_means("val")

    def on_test_epoch_start(self) -> None:
        self._group_means.clear()
        self._call_wrapped("on_test_epoch_start")

    def test_step(self, batch: Batch, batch_idx: int) -> Any:
        return self._evaluate("test_step", batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._call_wrapped("on_test_epoch_end")
        self._log_group_means("test")

    def _evaluate(self, step: str, batch: Batch, batch_idx: int) -> Any:
        """Run the wrapped module's own step, and record the group losses if it did not."""
        own_step = getattr(self.module, step)
        wants_index = is_param_in_hook_signature(own_step, "batch_idx", min_args=2)
        output = self._call_wrapped(step, *((batch, batch_idx) if wants_index else (batch,)))
        if "loss" not in getattr(self.module, "_group_means", ()):
            super().validation_step(batch, batch_idx)
        return output

    def _log_group_means(self, prefix: str) -> None:
        super()._log_group_means(prefix)
        if isinstance(self._uncompiled, MixMaxModule):  # its own epoch-end hook may have left them
            self._call_wrapped("_log_group_means", prefix)

    @property
    def _uncompiled(self) -> Any:
        return getattr(self.module, "_orig_mod", self.module)

    def _call_wrapped(self, hook: str, *args: Any) -> Any:
        """Call a hook of the wrapped module as Lightning would, so that it can log."""
        module = self._uncompiled
        module.trainer, module._current_fx_name = self.trainer, self._current_fx_name
        try:
            return getattr(module, hook)(*args)
        finally:
            module._current_fx_name = None

    def on_fit_start(self) -> None:
        self._call_wrapped("on_fit_start")
        if not self._state:
            self._names = attached_data(self.trainer).names
            zeros = torch.zeros(len(self._names))
            self._state = dict.fromkeys(("log_weights", "weight_sum", "scores"), zeros)
        self._constants = {}

    def _on_device(self, values: Any) -> Tensor:
        """Move `values` to the model's device, as float64 on CPU or CUDA and float32 elsewhere."""
        dtype = torch.float64 if self.device.type in ("cpu", "cuda") else torch.float32
        return torch.as_tensor(values).to(dtype).to(self.device)

    def _constant(self, values: ArrayLike) -> Tensor:
        """Return a cached copy of `values` on the model's device, since each copy forces a sync."""
        key = np.asarray(values, float).tobytes()
        if key not in self._constants:
            self._constants[key] = self._on_device(np.array(values, float))
        return self._constants[key]

    def _scores_or_last(self, scores: Tensor, is_present: Tensor) -> Tensor:
        """Replace the score of each group that is absent from the batch with its previous score."""
        return scores.where(is_present, self._on_device(self._state["scores"]))

    def _ascend(self, scores: Tensor, smoothing: float = 0.0) -> Tensor:
        """Take an exponentiated-gradient step on the group weights, and return the new weights.

        Under gradient accumulation, each batch takes an equal fraction of the step.
        """
        share = 1 / self.trainer.accumulate_grad_batches
        state = {key: self._on_device(values) for key, values in self._state.items()}
        log_weights = (state["log_weights"] + share * self.step_size * scores).log_softmax(0)
        if smoothing:
            uniform = share * smoothing
            log_weights = ((1 - uniform) * log_weights.exp() + uniform / len(scores)).log()
        self._state = {
            "log_weights": log_weights,
            "weight_sum": state["weight_sum"] + log_weights.exp(),
            "scores": scores,
        }
        return log_weights.exp()

    def _trained_state(self, key: str) -> Tensor:
        if not self._state:
            raise InputError(f"{type(self).__name__} has no weights yet. Train it first.")
        return self._state[key].cpu().double()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {key: values.tolist() for key, values in self._state.items()}
        checkpoint["adversary"] = {"format_version": FORMAT_VERSION, "names": self._names, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = dict(checkpoint["adversary"])
        check_version(Path("The checkpoint"), state.pop("format_version"), FORMAT_VERSION)
        self._names = tuple(state.pop("names"))
        self._state = {key: torch.tensor(v, dtype=torch.float64) for key, v in state.items()}

"""Train several tiny GPTNeo models as one batched module, each on its own group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.data.windows import PAD
from mixmix.training.causal_lm import CausalLM
from mixmix.training.kernels.tiny import tiny_losses
from mixmix.training.module import MixMaxModule, token_losses
from mixmix.training.token_batch import as_tokens


class SideBySide(MixMaxModule):
    """Trains several tiny models in one forward pass, with their weights in one flat parameter.

    Each model gets the updates that it would get alone, since AdamW works element by element.
    Batches must hold equally many rows of every group, in order, as a balanced data module's do.
    """

    owners: Tensor
    """Index of the model that each element of the flat parameter belongs to."""

    def __init__(self, models: Sequence[CausalLM]) -> None:
        super().__init__()
        self._models = list(models)
        named = [dict(model.model.transformer.named_parameters()) for model in models]
        stacks = {name: torch.stack([weights[name] for weights in named]) for name in named[0]}
        self._shapes = {name: stack.shape for name, stack in stacks.items()}
        # One flat parameter makes the optimiser's step a single operation.
        self.weights = torch.nn.Parameter(torch.cat([s.flatten() for s in stacks.values()]))
        owners = [torch.arange(len(s)).repeat_interleave(s[0].numel()) for s in stacks.values()]
        self.register_buffer("owners", torch.cat(owners), persistent=False)

    def _stacks(self) -> dict[str, Tensor]:
        """Return views of the flat parameter by weight name, each with a leading model axis."""
        pieces = self.weights.split([shape.numel() for shape in self._shapes.values()])
        return {
            n: piece.view(s) for (n, s), piece in zip(self._shapes.items(), pieces, strict=True)
        }

    def losses(self, data: Any) -> tuple[Tensor, Tensor]:
        tokens, first = as_tokens(data), self._models[0]
        first.check(tokens)
        by_model = tokens.view(len(self._models), -1, tokens.shape[1])
        losses = tiny_losses(self._stacks(), first.model.config, by_model)
        return losses.flatten(0, 1), tokens[:, 1:] != PAD

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        local, (totals, sizes) = self._sum_by_group(*token_losses(self, batch))
        return self._combine(local, totals, weights=1 / sizes)

    def configure_optimizers(self) -> Any:
        return self._models[0].schedule.build(self, self.trainer)

    def check_on_host(self, batch: Batch) -> None:
        if self.device.type != "cpu":  # `losses` can check tokens only on the host
            self._models[0].check(as_tokens(batch.data))

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip each model's gradient norm separately, not the norm of all models together."""
        gradient = self.weights.grad
        if gradient is None or not gradient_clip_val or gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
            return
        squares = gradient.new_zeros(len(self._models)).index_add_(0, self.owners, gradient**2)
        gradient *= (gradient_clip_val / (squares.sqrt() + 1e-6)).clamp(max=1)[self.owners]

    def on_train_end(self) -> None:
        stacks = self._stacks()
        for place, model in enumerate(self._models):
            model.model.transformer.load_state_dict({n: s[place] for n, s in stacks.items()})

"""Several tiny GPTNeos trained as one module, each on its own group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixmix.data.groups import Batch
from mixmix.data.windows import PAD
from mixmix.training.language import CausalLM, as_tokens
from mixmix.training.module import MixMaxModule, token_losses
from mixmix.training.tiny import tiny_losses


class SideBySide(MixMaxModule):
    """Each model gets the updates it would get alone, since AdamW treats every weight apart.

    Batches must hold equally many rows of every group, in order: a balanced data module's do.
    """

    def __init__(self, models: Sequence[CausalLM]) -> None:
        super().__init__()
        self._models = list(models)
        named = [dict(model.model.transformer.named_parameters()) for model in models]
        stacks = {name: torch.stack([weights[name] for weights in named]) for name in named[0]}
        self._shapes = {name: stack.shape for name, stack in stacks.items()}
        # One flat parameter makes the optimiser's step a single operation.
        self.weights = torch.nn.Parameter(torch.cat([s.flatten() for s in stacks.values()]))

    def _stacks(self) -> dict[str, Tensor]:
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
        return self._models[0].schedule.build(self.parameters(), self.trainer)

    def on_train_end(self) -> None:
        stacks = self._stacks()
        for place, model in enumerate(self._models):
            model.model.transformer.load_state_dict({n: s[place] for n, s in stacks.items()})

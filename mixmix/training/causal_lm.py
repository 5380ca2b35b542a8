"""Any transformers causal language model as a MixMaxModule."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import Tensor
from torch.nn import functional

from mixmix.data.groups import Batch
from mixmix.data.windows import PAD
from mixmix.errors import InputError
from mixmix.training.kernels.architecture import balancing_coefficient, keeps_sequences_apart
from mixmix.training.kernels.cross_entropy import LogitMap
from mixmix.training.kernels.gptneo import from_config, gptneo_config
from mixmix.training.kernels.hub import unpacked_positions
from mixmix.training.kernels.muon import Muon
from mixmix.training.kernels.output_layer import can_fuse, find_logit_map, fused_losses
from mixmix.training.kernels.tiny import is_tiny, tiny_losses
from mixmix.training.module import MixMaxModule
from mixmix.training.token_batch import BOUNDARY_KEYS, TokenBatch, is_flattened

OptimizerName = Literal["adamw", "muon"]


class Schedule(NamedTuple):
    learning_rate: float
    weight_decay: float
    warmup: float
    decay_to: float
    optimizer: OptimizerName = "adamw"
    betas: tuple[float, float] = (0.9, 0.999)

    def build(self, module: torch.nn.Module, trainer: Trainer) -> dict[str, Any]:
        """What `configure_optimizers` returns."""
        # Lightning refuses to clip a fused optimiser's gradients in mixed precision.
        can_fuse = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = self.new_optimizer(module, can_fuse)
        if (self.warmup, self.decay_to) == (0, 1):
            return {"optimizer": optimizer}
        steps = trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return {"optimizer": optimizer}
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.factor(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rates, "interval": "step"}}

    def factor(self, step: int, steps: float) -> float:
        rising = math.ceil(self.warmup * steps)
        if step < rising:
            return (step + 1) / rising
        progress = min((step - rising) / max(steps - rising, 1), 1)
        return self.decay_to + (1 - self.decay_to) * (1 + math.cos(math.pi * progress)) / 2

    def new_optimizer(
        self, module: torch.nn.Module, can_fuse: bool = True
    ) -> torch.optim.Optimizer:
        if self.optimizer == "muon":
            return self._muon(module)
        return torch.optim.AdamW(
            module.parameters(),
            lr=self.learning_rate,
            betas=self.betas,
            weight_decay=self.weight_decay,
            fused=can_fuse or None,  # False would also turn off the next best way
        )

    def _muon(self, module: Any) -> torch.optim.Optimizer:
        tables = [part for part in module.modules() if isinstance(part, torch.nn.Embedding)]
        tables += filter(None, [module.model.get_output_embeddings()])
        by_token = {id(weight) for table in tables for weight in table.parameters()}
        matrices: list[torch.Tensor] = []
        others: list[torch.Tensor] = []
        for weight in module.parameters():
            (matrices if weight.ndim == 2 and id(weight) not in by_token else others).append(weight)
        return Muon(matrices, others, self.learning_rate, self.weight_decay, self.betas)


MAX_SCORING_LOGITS = 2**24
"""Where the output layer cannot be fused, scoring holds this many logits, or one sequence's."""


class CausalLM(MixMaxModule):
    """Next-token prediction. Every token of an example but the first is predicted.

    An example is a row of token ids, with −100 after its end, or a mapping with `input_ids` as in
    transformers: `attention_mask` marks padding on the right, `labels` are unshifted with −100
    where no loss counts, and `position_ids` start again at each sequence of a packed row.

    Args:
        model: a transformers causal language model.
        learning_rate: the peak learning rate.
        weight_decay: the decoupled weight decay.
        warmup: the share of the steps over which the rate rises from 0.
        decay_to: the share of the peak at which its cosine decay ends.
        optimizer: "adamw", or "muon" for the hidden matrices and AdamW for the rest. Muon's
            updates are scaled to the size of AdamW's, so the two take similar rates.
        betas: how slowly AdamW's means of the gradient and of its square change.
    """

    samples_softmax = False  # on the class, since a module that release 0.2 pickled lacks it

    def __init__(
        self,
        model: Any,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        warmup: float = 0.0,
        decay_to: float = 1.0,
        optimizer: OptimizerName = "adamw",
        betas: tuple[float, float] = (0.9, 0.999),
    ) -> None:
        super().__init__()
        if optimizer not in ("adamw", "muon"):
            raise InputError(f"optimizer is {optimizer!r}; choose 'adamw' or 'muon'.")
        self.model = model.train()  # from_pretrained leaves it in evaluation mode
        self.schedule = Schedule(learning_rate, weight_decay, warmup, decay_to, optimizer, betas)
        self._config = model.config.get_text_config()
        self.is_sharded = False
        self.is_tiny = is_tiny(self._config)
        self._is_averaging = False
        self._balancing = balancing_coefficient(self._config)

    @classmethod
    def gptneo(
        cls, vocab_size: int, context: int, *, learning_rate: float = 3e-3, **config: Any
    ) -> CausalLM:
        """A new GPTNeo, 64 wide with 2 layers unless GPTNeoConfig's arguments say otherwise."""
        return cls(from_config(gptneo_config(vocab_size, context, **config)), learning_rate)

    def forward(self, input_ids: Tensor) -> Tensor:
        """(B, T, V) logits."""
        self._check_length(input_ids.shape[1])
        with unpacked_positions(input_ids.device):
            return self.model(input_ids=input_ids, use_cache=False).logits

    def losses(self, data: Tensor | Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        batch = TokenBatch.of(data)
        if batch.positions is None:
            losses = self._losses(batch, {})
        elif self._reads_packed_rows:
            boundaries = {key: data[key] for key in BOUNDARY_KEYS if key in data}  # type: ignore[index]
            losses = self._losses(batch, {"position_ids": batch.positions, **boundaries})
        else:
            rows, places = batch.unpacked()
            losses = self._losses(rows, {})[places].where(batch.targets != PAD, 0)
        return losses, batch.targets != PAD

    def _losses(self, batch: TokenBatch, packing: dict[str, Any]) -> Tensor:
        self._check(batch)
        tokens, targets = batch.tokens, batch.targets
        if self.is_tiny and not self.is_sharded and not batch.has_labels:
            weights = {name: w[None] for name, w in self.model.transformer.named_parameters()}
            return tiny_losses(weights, self._config, tokens[None])[0]
        inputs = {"input_ids": tokens[:, :-1].clamp(min=0)}
        is_balancing = bool(self._balancing) and self.model.training and torch.is_grad_enabled()
        if packing or is_balancing:  # both speak of the whole row, with its last token
            inputs = {"input_ids": tokens.clamp(min=0)} | (
                packing or {"attention_mask": tokens != PAD}
            )
            targets = functional.pad(targets, (0, 1), value=PAD)
        with nullcontext() if packing else unpacked_positions(tokens.device):
            losses, output = self._run(inputs, targets)
        if is_balancing and torch.is_tensor(balance := getattr(output, "aux_loss", None)):
            # Each loss keeps its value, and any mean of them gains the balancing loss's gradient.
            losses = losses + self._balancing * (balance - balance.detach())
        return losses[:, : tokens.shape[1] - 1]

    def _run(self, inputs: dict[str, Any], targets: Tensor) -> tuple[Tensor, Any]:
        """The losses, and the model's own output where there is one."""
        is_own = type(self).forward is CausalLM.forward
        if is_own and can_fuse(self.model) and self._logit_map:
            how = (self._logit_map, self._is_averaging, self.samples_softmax)
            return fused_losses(self.model, inputs, targets, *how)
        if is_own and len(inputs) > 1:
            output = self.model(**inputs, use_cache=False)
            return _cross_entropy(output.logits, targets), output
        tokens = inputs["input_ids"]
        # Sharded ranks must all call the model equally often, whatever their share of a batch.
        if torch.is_grad_enabled() or self.is_sharded:
            return _cross_entropy(self(tokens), targets), None
        rows = max(MAX_SCORING_LOGITS // ((tokens.shape[1] + 1) * self._config.vocab_size), 1)
        parts = zip(tokens.split(rows), targets.split(rows), strict=True)
        return torch.cat([_cross_entropy(self(part), wanted) for part, wanted in parts]), None

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._is_averaging = type(self).losses is CausalLM.losses  # a subclass may weight them
        try:
            return super().training_step(batch, batch_idx)
        finally:
            self._is_averaging = False

    def check_on_host(self, batch: Batch) -> None:
        if type(self).losses is CausalLM.losses:
            is_flattened(batch.data, len(batch.groups))
            if self.model.device.type != "cpu":
                self._check(TokenBatch.of(batch.data))

    @cached_property
    def _logit_map(self) -> LogitMap | None:
        return find_logit_map(self.model)

    @cached_property
    def _reads_packed_rows(self) -> bool:
        # GPTNeo's causal mask is only as long as one sequence.
        is_able = type(self).forward is CausalLM.forward and self._config.model_type != "gpt_neo"
        return is_able and keeps_sequences_apart(self.model)

    def check(self, tokens: Tensor) -> None:
        """Raise InputError for too long a sequence or, on the CPU, an id outside the vocabulary."""
        self._check_length(tokens.shape[1] - 1)
        self._check_vocabulary(tokens)

    def _check(self, batch: TokenBatch) -> None:
        if batch.positions is None:
            self.check(batch.tokens)
        elif batch.positions.is_cpu:
            self._check_length(int(batch.positions.max()) + 1)
            self._check_vocabulary(batch.tokens)
        if batch.has_labels:
            self._check_vocabulary(batch.targets)

    def _check_vocabulary(self, tokens: Tensor) -> None:
        if tokens.is_cpu and (highest := int(tokens.max())) >= self._config.vocab_size:
            raise InputError(
                f"Token {highest} is outside the model's vocabulary of {self._config.vocab_size}."
            )

    def _check_length(self, length: int) -> None:
        positions = getattr(self._config, "max_position_embeddings", None)
        if positions and length > positions:
            raise InputError(
                f"A sequence of {length} tokens is longer than the model's {positions} positions. "
                "Shorten the sequences, or raise max_position_embeddings."
            )

    def configure_optimizers(self) -> Any:
        return self.schedule.build(self, self.trainer)

    def configure_model(self) -> None:
        """Shard the model with FSDP2, block by block, under Lightning's ModelParallelStrategy."""
        strategy = self._trainer and self._trainer.strategy  # load_from_checkpoint has none
        if isinstance(strategy, ModelParallelStrategy) and not self.is_sharded:
            self.shard(strategy.device_mesh["data_parallel"], self.trainer.precision)

    def shard(self, mesh: Any, precision: Any = None) -> None:
        """Shard the model over `mesh`, to be trained in a Trainer's `precision`."""
        from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

        policy = MixedPrecisionPolicy()
        if precision in ("bf16-mixed", "bf16"):  # autocast alone would gather twice the bytes
            policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
        # Gradients are reduced after every batch: to put that off, each rank would hold them whole.
        for part in reversed(list(self.model.modules())):  # inner blocks must come first
            if part is self.model or type(part).__name__ in (self.model._no_split_modules or ()):
                fully_shard(part, mesh=mesh, mp_policy=policy)
        self.is_sharded = True


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    losses = functional.cross_entropy(
        logits.flatten(0, 1).float(), targets.flatten(), ignore_index=PAD, reduction="none"
    )
    return losses.view_as(targets)

"""Train any transformers causal language model as a `MixMaxModule`.

`CausalLM` computes the next-token losses, and `OptimizerSettings` builds its optimiser.
"""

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
from mixmix.mixture.schedule import stage_rate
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

MAX_SCORING_LOGITS = 2**24
"""Maximum logits in memory when evaluating with an unfused output layer; at least one sequence."""


class CausalLM(MixMaxModule):
    """Module that trains a transformers causal language model on next-token prediction.

    An example is a row of token ids, padded at its end with −100, or a mapping with `input_ids` as
    in transformers: `attention_mask` marks padding on the right, `labels` are unshifted with −100
    where no loss counts, and `position_ids` restart at each sequence of a packed row. Every token
    of an example but the first is predicted.

    Args:
        model: a transformers causal language model.
        learning_rate: the peak learning rate.
        weight_decay: the decoupled weight decay.
        warmup: the fraction of the steps over which the learning rate rises from 0.
        decay_to: the final learning rate of the cosine decay, as a fraction of the peak.
        optimizer: "adamw", or "muon" for the hidden matrices and AdamW for the rest. Muon's
            updates are scaled to the size of AdamW's, so the two take similar learning rates.
        betas: AdamW's decay rates for its running means of the gradient and of its square.

    Raises:
        InputError: if `optimizer` is neither "adamw" nor "muon".
    """

    samples_softmax = False  # a class default, because modules pickled by release 0.2 lack it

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
        self.schedule = OptimizerSettings(
            learning_rate, weight_decay, warmup, decay_to, optimizer, betas
        )
        self._config = model.config.get_text_config()
        self.is_sharded = False
        self.is_tiny = is_tiny(self._config) and not hasattr(model, "peft_config")
        self._is_averaging = False
        self._balancing = balancing_coefficient(self._config)

    @classmethod
    def gptneo(
        cls, vocab_size: int, context: int, *, learning_rate: float = 3e-3, **config: Any
    ) -> CausalLM:
        """Build a randomly initialised GPTNeo, by default with 2 layers of width 64.

        Args:
            vocab_size: number of distinct token ids.
            context: maximum sequence length.
            learning_rate: the peak learning rate.
            **config: arguments of `transformers.GPTNeoConfig`, which override the defaults.

        Returns:
            A CausalLM that wraps the new model.
        """
        return cls(from_config(gptneo_config(vocab_size, context, **config)), learning_rate)

    def forward(self, input_ids: Tensor) -> Tensor:
        """Return the (B, T, V) logits for (B, T) token ids."""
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
        """Compute the (B, T) token losses. `packing` holds model arguments for packed rows."""
        self._check(batch)
        tokens, targets = batch.tokens, batch.targets
        if self.is_tiny and not self.is_sharded and not batch.has_labels:
            weights = {name: w[None] for name, w in self.model.transformer.named_parameters()}
            return tiny_losses(weights, self._config, tokens[None])[0]
        inputs = {"input_ids": tokens[:, :-1].clamp(min=0)}
        is_balancing = bool(self._balancing) and self.model.training and torch.is_grad_enabled()
        # Packing arguments and the MoE balancing loss cover the whole row, so keep its last token.
        if packing or is_balancing:
            extra_inputs = packing or {"attention_mask": tokens != PAD}
            inputs = {"input_ids": tokens.clamp(min=0)} | extra_inputs
            targets = functional.pad(targets, (0, 1), value=PAD)
        with nullcontext() if packing else unpacked_positions(tokens.device):
            losses, output = self._run(inputs, targets)
        if is_balancing and torch.is_tensor(balance := getattr(output, "aux_loss", None)):
            # Add the balancing loss's gradient to any mean of the losses, but not its value.
            losses = losses + self._balancing * (balance - balance.detach())
        return losses[:, : tokens.shape[1] - 1]

    def _run(self, inputs: dict[str, Any], targets: Tensor) -> tuple[Tensor, Any]:
        """Run the model, and return the token losses and its output object, which may be None."""
        has_default_forward = type(self).forward is CausalLM.forward
        if has_default_forward and can_fuse(self.model) and self._logit_map:
            options = (self._logit_map, self._is_averaging, self.samples_softmax)
            return fused_losses(self.model, inputs, targets, *options)
        if has_default_forward and len(inputs) > 1:
            output = self.model(**inputs, use_cache=False)
            return _cross_entropy(output.logits, targets), output
        tokens = inputs["input_ids"]
        # Sharded ranks must all call the model equally often, whatever their share of a batch.
        if torch.is_grad_enabled() or self.is_sharded:
            return _cross_entropy(self(tokens), targets), None
        rows = max(MAX_SCORING_LOGITS // ((tokens.shape[1] + 1) * self._config.vocab_size), 1)
        chunks = zip(tokens.split(rows), targets.split(rows), strict=True)
        return torch.cat([_cross_entropy(self(ids), labels) for ids, labels in chunks]), None

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # The fused loss may assume a plain mean, unless a subclass can reweight the losses.
        self._is_averaging = type(self).losses is CausalLM.losses
        try:
            return super().training_step(batch, batch_idx)
        finally:
            self._is_averaging = False

    def check_on_host(self, batch: Batch) -> None:
        if type(self).losses is CausalLM.losses:
            is_flattened(batch.data, len(batch.groups))  # raises on a malformed padding-free row
            if self.model.device.type != "cpu":
                self._check(TokenBatch.of(batch.data))

    @cached_property
    def _logit_map(self) -> LogitMap | None:
        return find_logit_map(self.model)

    @cached_property
    def _reads_packed_rows(self) -> bool:
        """True if the model keeps the sequences of a packed row from attending to each other."""
        # GPTNeo's causal mask is only as long as one sequence.
        may_pack = type(self).forward is CausalLM.forward and self._config.model_type != "gpt_neo"
        return may_pack and keeps_sequences_apart(self.model)

    def check(self, tokens: Tensor) -> None:
        """Check that the model can read a batch of tokens.

        Args:
            tokens: (B, T + 1) token ids. Their values are checked only if they are on the CPU.

        Raises:
            InputError: if the sequences are too long, or an id is outside the vocabulary.
        """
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
                f"Token {highest} is outside the model's vocabulary of {self._config.vocab_size}. "
                "Check that the data was tokenised with this model's tokenizer."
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
        """Shard the model with FSDP2, block by block.

        Args:
            mesh: the device mesh to shard over.
            precision: the Trainer's precision. With "bf16-mixed", parameters are gathered in
                bfloat16 and gradients are reduced in float32.
        """
        from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

        policy = MixedPrecisionPolicy()
        if precision in ("bf16-mixed", "bf16"):  # autocast alone would gather twice the bytes
            policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
        # Gradients are reduced after every batch, or each rank would have to hold them unsharded.
        for part in reversed(list(self.model.modules())):  # inner blocks must come first
            if part is self.model or type(part).__name__ in (self.model._no_split_modules or ()):
                fully_shard(part, mesh=mesh, mp_policy=policy)
        self.is_sharded = True


class OptimizerSettings(NamedTuple):
    """Optimiser settings, with a linear warmup and cosine decay of the learning rate."""

    learning_rate: float
    weight_decay: float
    warmup: float
    decay_to: float
    optimizer: OptimizerName = "adamw"
    betas: tuple[float, float] = (0.9, 0.999)
    last_stage: int = 0
    """Number of final steps that have a warmup and a decay of their own."""
    last_rate: float = 1.0
    """Peak learning rate of those steps, as a fraction of `learning_rate`."""

    def build(self, module: torch.nn.Module, trainer: Trainer) -> dict[str, Any]:
        """Build the optimiser and any scheduler, as the result of `configure_optimizers`."""
        # Lightning refuses to clip a fused optimiser's gradients in mixed precision.
        can_fuse = not (trainer.gradient_clip_val and "mixed" in trainer.precision)
        optimizer = self.new_optimizer(module, can_fuse)
        if (self.warmup, self.decay_to, self.last_stage) == (0, 1, 0):
            return {"optimizer": optimizer}
        steps = trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return {"optimizer": optimizer}
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.factor(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rates, "interval": "step"}}

    def factor(self, step: int, steps: float) -> float:
        """Return the learning rate at `step` of `steps`, as a fraction of the peak."""
        steps -= self.last_stage
        if self.last_stage and step >= steps:
            return stage_rate(round(step - steps), self.last_stage, self.last_rate)
        warmup_steps = math.ceil(self.warmup * steps)
        if step < warmup_steps:
            return (step + 1) / warmup_steps
        progress = min((step - warmup_steps) / max(steps - warmup_steps, 1), 1)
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
            fused=can_fuse or None,  # False would also disable the foreach implementation
        )

    def _muon(self, module: Any) -> torch.optim.Optimizer:
        """Build Muon for the hidden matrices, with AdamW for embeddings and all other weights."""
        tables = [part for part in module.modules() if isinstance(part, torch.nn.Embedding)]
        tables += filter(None, [module.model.get_output_embeddings()])
        embedding_ids = {id(weight) for table in tables for weight in table.parameters()}
        matrices: list[torch.Tensor] = []
        others: list[torch.Tensor] = []
        for weight in module.parameters():
            if weight.ndim == 2 and id(weight) not in embedding_ids:
                matrices.append(weight)
            else:
                others.append(weight)
        return Muon(matrices, others, self.learning_rate, self.weight_decay, self.betas)


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    losses = functional.cross_entropy(
        logits.flatten(0, 1).float(), targets.flatten(), ignore_index=PAD, reduction="none"
    )
    return losses.view_as(targets)

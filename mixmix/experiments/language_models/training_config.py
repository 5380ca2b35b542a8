"""Define the model, optimiser and training settings that the Markov and text tracks share."""

from __future__ import annotations

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from mixmix.config.earlier import without_unused_additions
from mixmix.config.section import Added, Arguments, PathOrName, Section
from mixmix.runs.base_config import RunConfig

PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "enable_progress_bar")
"""Trainer arguments that do not affect results, and so may change when a run resumes."""

MANAGED = {
    "callbacks": "use the Python classes to add callbacks",
    "logger": "CSV logs are always written, and wandb.project adds W&B",
    "enable_checkpointing": "set checkpoint_seconds",
    "default_root_dir": "set out",
    **dict.fromkeys(
        ("max_time", "min_steps", "min_epochs", "fast_dev_run", "overfit_batches"),
        "every method must train equally long, so set max_steps or max_epochs",
    ),
    "limit_train_batches": "set max_steps",
}
"""Trainer arguments that a config may not set, each with the advice for its error message."""


Beta = Annotated[float, Field(ge=0, lt=1)]


class LoraSettings(Section):
    """Settings of a LoRA adapter, which is trained and saved in place of the model's weights."""

    rank: int = Field(ge=1)
    """Rank of the adapter. Setting it turns LoRA on."""
    alpha: int | None = Field(default=None, ge=1)
    """The adapter's output is scaled by alpha / rank. By default 32."""
    dropout: float | None = Field(default=None, ge=0, lt=1)
    """Dropout on the adapter's input. By default none."""
    modules: list[str] | None = None
    """Names of the layers to adapt, such as q_proj. By default all linear layers but the output."""

    @field_validator("modules", mode="before")
    @classmethod
    def _split_modules(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


class ModelConfig(Section):
    type: str = "gpt_neo"
    """Any causal model type of transformers, such as gpt2 or llama."""
    hidden_size: int = Field(default=64, ge=1)
    """Width of the model's hidden states."""
    num_layers: int = Field(default=2, ge=1)
    """Number of transformer layers."""
    num_heads: int = Field(default=4, ge=1)
    """Number of attention heads per layer."""
    mlp_ratio: Annotated[float, Added(before=4.0)] = Field(default=4.0, gt=0)
    """Width of the feed-forward layers, as a multiple of `hidden_size`."""
    checkpoint: PathOrName | None = None
    """A model's or a LoRA adapter's folder, a config.json or a Hub name. It overrides `type` and
    the size settings."""
    pretrained: bool = True
    """Start from the checkpoint's weights, unless it is a bare config.json."""
    config: Arguments = Field(default={})
    """Further fields of the transformers config."""
    lora: Annotated[LoraSettings | None, Added(before=None)] = None

    @model_validator(mode="after")
    def _check_lora(self) -> Self:
        if self.lora and not (self.checkpoint and self.pretrained):
            raise ValueError("lora needs a pretrained model. Set checkpoint to a model's folder.")
        changed = [key for key in self.config if not re.search("drop|router|aux_loss", key)]
        if self.lora and changed:
            raise ValueError(
                f"config.{changed[0]} cannot be set with lora, because the saved adapter is loaded "
                "onto the unchanged checkpoint. Save the changed model, and start from that."
            )
        return self


class OptimConfig(Section):
    name: Annotated[Literal["adamw", "muon"], Added(before="adamw")] = "adamw"
    """Optimiser for every model of the run: `adamw`, or `muon` for the hidden matrices with AdamW
    for the rest."""
    learning_rate: float = Field(default=1e-3, gt=0)
    """Peak learning rate."""
    weight_decay: float = Field(default=0.01, ge=0)
    """Decoupled weight decay."""
    betas: Annotated[tuple[Beta, Beta], Added(before=(0.9, 0.999))] = (0.9, 0.999)
    """Decay rates of AdamW's running means of the gradient and of its square."""
    warmup: float = Field(default=0.0, ge=0, lt=1)
    """Share of the steps over which the learning rate rises from 0."""
    decay_to: float = Field(default=1.0, ge=0, le=1)
    """Final learning rate of the cosine decay, as a share of the peak. 1 means no decay."""


class ProxyConfig(Section):
    """Settings of proxies: the models that any method trains only to find weights."""

    model: ModelConfig | None = None
    """Architecture of the proxies. By default that of the final model."""
    steps: int | None = Field(default=None, ge=1)
    """Optimiser steps for each model that only finds weights. By default the final model's."""
    runs: Annotated[int | None, Added(before=None)] = Field(default=None, ge=3)
    """Number of proxy runs that a mixing law, regmix and olmix are fitted on. By default the number
    of domains plus one, which is also the minimum for the law."""
    learning_rate: float | None = Field(default=None, gt=0)
    """Peak learning rate of the proxies. By default the final model's."""
    sampled_softmax: Annotated[bool, Added(before=False)] = True
    """Estimate the loss from a sample of a large vocabulary, which is several times faster. It
    applies to the proxy of mixmax's search `stages`; a law's runs always use the whole
    vocabulary."""
    spread: bool = True
    """Give each rank its own per-group proxies. Otherwise all ranks train each one together."""


class LanguageConfig(RunConfig):
    LENGTH: ClassVar[dict[str, int]] = {}
    """Default training length of the track, if `trainer` sets neither max_steps nor max_epochs."""

    batch_size: int = Field(default=32, ge=1)
    """Sequences per batch, over all ranks together."""
    num_workers: int = Field(default=0, ge=0)
    """Data loader processes per rank."""
    model: ModelConfig = ModelConfig()
    optim: OptimConfig = OptimConfig()
    trainer: Arguments = Field(default={})
    """Arguments of Lightning's Trainer, such as max_steps, devices and precision."""
    proxy: ProxyConfig = ProxyConfig()
    checkpoint_seconds: float = Field(default=300, ge=0)
    """Seconds between checkpoints while a model trains."""

    @model_validator(mode="after")
    def _check_training(self) -> Self:
        if key := min(MANAGED.keys() & self.trainer.keys(), default=None):
            raise ValueError(f"trainer.{key} cannot be set: {MANAGED[key]}.")
        for key in ("max_steps", "max_epochs", "accumulate_grad_batches", "num_nodes"):
            value = self.trainer.get(key)
            if value is not None and (type(value) is not int or value < 1):
                raise ValueError(f"trainer.{key} must be a whole number above 0, not {value!r}.")
        return self

    def trainer_arguments(self, proxy: bool = False) -> dict[str, Any]:
        """Return the Trainer arguments for the final model or a proxy, including its length."""
        arguments = {key: value for key, value in self.trainer.items() if value is not None}
        if proxy and self.proxy.steps:
            arguments.pop("max_epochs", None)
            arguments["max_steps"] = self.proxy.steps
        has_length = arguments.keys() & {"max_steps", "max_epochs"}
        return arguments if has_length else arguments | self.LENGTH

    def training(self, proxy: bool = False) -> dict[str, Any]:
        """Return all settings that affect how the final model, or a proxy, is trained."""
        model = self.proxy.model if proxy and self.proxy.model else self.model
        if self.model.lora and model.checkpoint and model.pretrained and not model.lora:
            model = model.model_copy(update={"lora": self.model.lora})  # train it as the final one
        optim = without_unused_additions(self.optim)
        if proxy and self.proxy.learning_rate:
            optim["learning_rate"] = self.proxy.learning_rate
        arguments = self.trainer_arguments(proxy)
        return {
            "model": without_unused_additions(model),
            "optim": optim,
            "trainer": {key: value for key, value in arguments.items() if key not in PLACEMENT},
            "batch_size": self.batch_size,
            "seed": self.seed,
        }

    def identity(self) -> dict[str, Any]:
        settings = super().identity()
        del settings["num_workers"], settings["checkpoint_seconds"], settings["proxy"]["spread"]
        for model in (settings["model"], settings["proxy"]["model"]):
            if model and not model["lora"]:  # so that runs of earlier releases keep their folders
                del model["lora"]
        return settings | {"trainer": self.training()["trainer"]}

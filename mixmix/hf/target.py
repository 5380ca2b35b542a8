"""The search for a target, on a Trainer's model and with its optimiser."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from accelerate.utils import patch_environment
from transformers.integrations import deepspeed

from mixmix.errors import InputError
from mixmix.hf.likelihood import LabelLosses
from mixmix.hf.parent import borrowed
from mixmix.search.short_fine_tunes import Tuning


@contextmanager
def tuning_of(trainer: Any, search_model: Any, users_optimizer: Any) -> Iterator[Tuning]:
    """The Trainer's own model, or else `search_model` prepared like it."""
    args, own = trainer.args, search_model is None
    is_split = trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled or trainer.get_tp_size() > 1
    if own and is_split:
        raise InputError(
            "Each process fine-tunes its own experts, so the search cannot use a sharded model. "
            "Give search_model= a smaller one of the same family."
        )
    model = trainer.model if own else _smaller_model(trainer.model, search_model)
    home = next(model.parameters()).device
    # A packed row holds several examples, so rows that are joined could not be told apart.
    is_packed = "seq_lengths" in getattr(trainer, "_signature_columns", ()) and args.packing
    with _saving_activations(model, args):
        try:
            yield Tuning(
                model if own else model.to(args.device),
                LabelLosses(model, trainer._loss_shifts_labels, trainer.accelerator.autocast),
                partial(_new_optimizer, trainer, model, users_optimizer if own else None),
                step_examples=trainer.get_total_train_batch_size(args),
                device_examples=1 if is_packed else args.per_device_train_batch_size,
                scoring_examples=args.per_device_train_batch_size,
                max_grad_norm=args.max_grad_norm,
                scales_loss=args.fp16,
                is_regression=_is_regression(model),
            )
        finally:
            if not own:
                model.to(home)


def _smaller_model(large: Any, small: Any) -> Any:
    """Loaded with the same head and adapter as `large`, if it is given by name."""
    base = large.get_base_model() if hasattr(large, "peft_config") else large
    if not isinstance(small, torch.nn.Module):
        head = {key: getattr(base.config, key, None) for key in ("num_labels", "pad_token_id")}
        with torch.random.fork_rng([]), _loading_whole():
            torch.default_generator.manual_seed(0)
            small = type(base).from_pretrained(small, dtype=base.dtype, **head)
            if base is not large:
                from peft import get_peft_model

                small = get_peft_model(small, large.active_peft_config)
    elif any(hasattr(weight, "ds_id") for weight in small.parameters()):
        raise InputError(
            "ZeRO-3 has partitioned search_model, and each process needs it whole. Give its name, "
            "or load it before the TrainingArguments are made."
        )
    words = [each.get_input_embeddings().num_embeddings for each in (small, base)]
    if max(words) > 1.05 * min(words) + 128:  # embeddings are often padded a little
        raise InputError(
            f"search_model has a vocabulary of {words[0]:,}, and the model {words[1]:,}. It reads "
            "the same tokens, so it must be of the same family."
        )
    return small


@contextmanager
def _loading_whole() -> Iterator[None]:
    """ZeRO-3 would partition a model as it loads, and FSDP may load it on one process a node."""
    with (
        borrowed(deepspeed, _hf_deepspeed_config_weak_ref=None),
        patch_environment(FSDP_CPU_RAM_EFFICIENT_LOADING="false"),
    ):
        yield


def _new_optimizer(trainer: Any, model: Any, users: Any) -> torch.optim.Optimizer:
    if users is not None:
        return type(users)([g | {"lr": g.get("initial_lr", g["lr"])} for g in users.param_groups])
    kept = trainer.model, trainer.optimizer
    trainer.model, trainer.optimizer = model, None
    try:
        return trainer.create_optimizer()
    finally:
        trainer.model, trainer.optimizer = kept


@contextmanager
def _saving_activations(model: Any, args: Any) -> Iterator[None]:
    """Recompute activations as the run will, which turns that on only when it starts."""
    is_wanted = args.activation_checkpointing and not model.is_activation_checkpointing
    if is_wanted:
        model.activation_checkpointing_enable({"use_reentrant": False})
    try:
        yield
    finally:
        if is_wanted:
            model.activation_checkpointing_disable()


def _is_regression(model: Any) -> bool:
    config = getattr(model, "config", None)
    has_one_output = getattr(config, "num_labels", None) == 1
    return has_one_output or getattr(config, "problem_type", None) == "regression"

"""Set up the target search to use a Trainer's model, optimiser and batch sizes."""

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
from mixmix.hf.parent import override_attributes
from mixmix.search.short_fine_tunes import Tuning


@contextmanager
def search_tuning(trainer: Any, search_model: Any, users_optimizer: Any) -> Iterator[Tuning]:
    """Yield the search's fine-tuning setup for `search_model`, or else for the Trainer's model."""
    args, uses_own_model = trainer.args, search_model is None
    is_sharded = (
        trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled or trainer.get_tp_size() > 1
    )
    if uses_own_model and is_sharded:
        raise InputError(
            "The target search cannot use a sharded model, because each process fine-tunes a full "
            "copy. Set search_model to a smaller model of the same family."
        )
    model = trainer.model if uses_own_model else _load_search_model(trainer.model, search_model)
    original_device = next(model.parameters()).device
    # With packing the collator joins all rows into one, so pass one row at a time.
    is_packed = "seq_lengths" in getattr(trainer, "_signature_columns", ()) and args.packing
    with _activation_checkpointing(model, args):
        try:
            yield Tuning(
                model if uses_own_model else model.to(args.device),
                LabelLosses(model, trainer._loss_shifts_labels, trainer.accelerator.autocast),
                partial(
                    _new_optimizer, trainer, model, users_optimizer if uses_own_model else None
                ),
                step_examples=trainer.get_total_train_batch_size(args),
                device_examples=1 if is_packed else args.per_device_train_batch_size,
                scoring_examples=args.per_device_train_batch_size,
                max_grad_norm=args.max_grad_norm,
                scales_loss=args.fp16,
                is_regression=_is_regression(model),
                keeps_sources_apart=trainer._sampler.stream.keeps_sources_apart,
            )
        finally:
            if not uses_own_model:
                model.to(original_device)


def _load_search_model(large: Any, small: Any) -> Any:
    """Return the search model `small`, after checking that it is unsharded and matches `large`.

    If `small` is a name or path, load it with the same head and adapter as `large`.
    """
    base = large.get_base_model() if hasattr(large, "peft_config") else large
    if not isinstance(small, torch.nn.Module):
        head = {key: getattr(base.config, key, None) for key in ("num_labels", "pad_token_id")}
        with torch.random.fork_rng([]), _unsharded_loading():
            torch.default_generator.manual_seed(0)
            small = type(base).from_pretrained(small, dtype=base.dtype, **head)
            if base is not large:
                from peft import get_peft_model

                small = get_peft_model(small, large.active_peft_config)
    elif any(hasattr(weight, "ds_id") for weight in small.parameters()):
        raise InputError(
            "ZeRO-3 has partitioned search_model, but each process needs a full copy. Pass the "
            "model's name instead, or load it before creating the TrainingArguments."
        )
    sizes = [each.get_input_embeddings().num_embeddings for each in (small, base)]
    if max(sizes) > 1.05 * min(sizes) + 128:  # embeddings are often padded a little
        raise InputError(
            f"search_model has a vocabulary of {sizes[0]:,} tokens, but the main model has "
            f"{sizes[1]:,}. Both read the same token ids, so choose a search_model of the same "
            "family."
        )
    return small


@contextmanager
def _unsharded_loading() -> Iterator[None]:
    """Make `from_pretrained` load a full model on every process, inside this context.

    Otherwise ZeRO-3 partitions the model as it loads, and FSDP may load it on only one process per
    node.
    """
    with (
        override_attributes(deepspeed, _hf_deepspeed_config_weak_ref=None),
        patch_environment(FSDP_CPU_RAM_EFFICIENT_LOADING="false"),
    ):
        yield


def _new_optimizer(trainer: Any, model: Any, users_optimizer: Any) -> torch.optim.Optimizer:
    """Create a fresh optimiser like the one the user passed, or else like the Trainer's own."""
    if users_optimizer is not None:
        groups = [g | {"lr": g.get("initial_lr", g["lr"])} for g in users_optimizer.param_groups]
        return type(users_optimizer)(groups)
    original = trainer.model, trainer.optimizer
    trainer.model, trainer.optimizer = model, None
    try:
        return trainer.create_optimizer()
    finally:
        trainer.model, trainer.optimizer = original


@contextmanager
def _activation_checkpointing(model: Any, args: Any) -> Iterator[None]:
    """Enable activation checkpointing temporarily, if the training arguments ask for it.

    The Trainer itself enables it only when training starts, which is after the search.
    """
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

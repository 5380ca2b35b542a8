"""Set up the target search to use a Trainer's model, optimiser and batch sizes."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import transformers
from accelerate.utils import patch_environment
from transformers import AutoConfig
from transformers.integrations import deepspeed

from mixmix.errors import InputError
from mixmix.hf.likelihood import LabelLosses
from mixmix.hf.parent import override_attributes
from mixmix.search.answers import Answerer
from mixmix.search.short_fine_tunes import Tuning
from mixmix.training.keep.generation import end_tokens
from mixmix.training.kernels import architecture

_HEADS = (
    transformers.AutoModelForCausalLM,
    transformers.AutoModelForSeq2SeqLM,
    transformers.AutoModelForSequenceClassification,
    transformers.AutoModelForTokenClassification,
)


@contextmanager
def search_tuning(trainer: Any, search_model: Any, users_optimizer: Any) -> Iterator[Tuning]:
    """Yield the search's fine-tuning setup for `search_model`, or else for the Trainer's model."""
    args, uses_own_model = trainer.args, search_model is None
    if uses_own_model and is_sharded(trainer):
        raise InputError(
            "The target search cannot use a sharded model, because each process fine-tunes a full "
            "copy. Set search_model to a smaller model of the same family."
        )
    model = trainer.model if uses_own_model else _load_search_model(trainer.model, search_model)
    is_full_eval = args.bf16_full_eval or args.fp16_full_eval
    if uses_own_model and is_full_eval and not trainer.is_model_parallel:
        model.to(args.device)  # with these settings the Trainer moves it only when it trains
    # With packing the collator joins all rows into one, so pass one row at a time.
    is_packed = "seq_lengths" in getattr(trainer, "_signature_columns", ()) and args.packing
    # transformers does not know that GPT-2, among others, shifts its labels.
    is_shifted = trainer._loss_shifts_labels or architecture.is_language_model(model)
    with ExitStack() as on_exit:
        # The Trainer itself enables this only when training starts, which is after the search.
        if args.activation_checkpointing and not model.is_activation_checkpointing:
            model.activation_checkpointing_enable({"use_reentrant": False})
            on_exit.callback(model.activation_checkpointing_disable)
        if not uses_own_model:
            on_exit.callback(model.to, next(model.parameters()).device)
            model.to(args.device)
        yield Tuning(
            model,
            LabelLosses(model, is_shifted, trainer.accelerator.autocast),
            _answerer(trainer, model),
            partial(_new_optimizer, trainer, model, users_optimizer if uses_own_model else None),
            step_examples=trainer.get_total_train_batch_size(args),
            device_examples=1 if is_packed else args.per_device_train_batch_size,
            scoring_examples=args.per_device_train_batch_size,
            max_grad_norm=args.max_grad_norm,
            scales_loss=args.fp16,
            is_regression=_is_regression(model),
            keeps_sources_apart=trainer._sampler.stream.keeps_sources_apart,
        )


def is_sharded(trainer: Any) -> bool:
    """Return True if no process holds a whole copy of the Trainer's model."""
    will_be_sharded = trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled
    return will_be_sharded or trainer.get_tp_size() > 1 or architecture.is_sharded(trainer.model)


def _answerer(trainer: Any, model: Any) -> Answerer:
    holder = trainer.processing_class or getattr(trainer.data_collator, "tokenizer", None)
    tokenizer, renderer = getattr(holder, "tokenizer", holder), trainer._preparation.sft.renderer
    return Answerer(
        model,
        trainer.accelerator.autocast,
        trainer.args.per_device_train_batch_size,
        partial(_decode, tokenizer) if hasattr(tokenizer, "decode") else None,
        end_tokens(model, tokenizer, renderer.end_of_turn() if renderer else None),
        renderer.answer_marker() if renderer else (),
    )


def _decode(tokenizer: Any, tokens: tuple[int, ...]) -> str:
    known = [one for one in tokens if one < len(tokenizer)]  # embeddings may be padded
    return tokenizer.decode(known, clean_up_tokenization_spaces=False)


def _load_search_model(large: Any, small: Any) -> Any:
    """Return the search model `small`, after checking that it is unsharded and matches `large`.

    If `small` is a name or path, load it with the same head and adapter as `large`.
    """
    base = large.get_base_model() if hasattr(large, "peft_config") else large
    if not isinstance(small, torch.nn.Module):
        with torch.random.fork_rng([]), _unsharded_loading():
            torch.default_generator.manual_seed(0)
            small = _from_pretrained(base, small)
            if base is not large:
                from peft import get_peft_model

                # peft writes the base model's name into the config, so give it a copy.
                small = get_peft_model(small, copy.deepcopy(large.active_peft_config))
    elif any(hasattr(weight, "ds_id") for weight in small.parameters()):
        raise InputError(
            "ZeRO-3 has partitioned search_model, but each process needs a full copy. Pass the "
            "model's name instead, or load it before creating the TrainingArguments."
        )
    _check_vocabulary(small, base)
    return small


def _from_pretrained(like: Any, name: Any) -> Any:
    """Load a model with the head and the tokens of `like`, in its own class.

    Weights that are trained are float32, since small updates to 16-bit ones round away.
    """
    config = AutoConfig.from_pretrained(name)
    kind: Any = type(like)
    if type(config) is not type(like.config):
        kinds = (
            auto for auto in _HEADS if auto._model_mapping.get(type(like.config), None) is kind
        )
        if (kind := next(kinds, None)) is None:
            raise InputError(
                f"search_model is a {config.model_type}, and the main model a "
                f"{like.config.model_type}. Load it with the same kind of head, and pass the model."
            )
    head = {key: getattr(like.config, key, None) for key in ("num_labels", "pad_token_id")}
    is_frozen = hasattr(like, "peft_config")
    dtype = like.dtype if is_frozen else torch.float32
    small = kind.from_pretrained(name, dtype=dtype, use_kernels=like.use_kernels, **head)
    _check_vocabulary(small, like)
    if _vocabulary(small) < _vocabulary(like):  # the user has added tokens
        small.resize_token_embeddings(_vocabulary(like))
    return small


def _check_vocabulary(small: Any, large: Any) -> None:
    sizes = _vocabulary(small), _vocabulary(large)
    if max(sizes) > 1.05 * min(sizes) + 128:  # embeddings are often padded a little
        raise InputError(
            f"search_model has a vocabulary of {sizes[0]:,} tokens, but the main model has "
            f"{sizes[1]:,}. Both read the same token ids, so choose a search_model of the same "
            "family."
        )


def _vocabulary(model: Any) -> int:
    return model.get_input_embeddings().num_embeddings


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
    with override_attributes(trainer, model=model, optimizer=None):
        optimizer = trainer.create_optimizer()
    if getattr(optimizer, "is_paged", False):  # bitsandbytes never frees paged state
        optimizer.is_paged = False
    return optimizer


def _is_regression(model: Any) -> bool:
    config = getattr(model, "config", None)
    has_one_output = getattr(config, "num_labels", None) == 1
    return has_one_output or getattr(config, "problem_type", None) == "regression"

"""Recognise, load and add LoRA adapters. peft is imported only when an adapter is used."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mixmix.errors import InputError, first_line
from mixmix.experiments.language_models.training_config import LoraSettings
from mixmix.files import read_text

DEFAULT_ALPHA = 32
MODEL_FILES = ("model*.safetensors", "pytorch_model*.bin")


def base_of(checkpoint: str) -> str:
    """Return the model that the adapter in `checkpoint` applies to, or else `checkpoint` itself."""
    folder = Path(checkpoint)
    file = folder / "adapter_config.json"
    if not file.is_file() or any(any(folder.glob(pattern)) for pattern in MODEL_FILES):
        return checkpoint
    try:
        stored = json.loads(read_text(file, 2**24))
        kind, base = stored["peft_type"], stored["base_model_name_or_path"]
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{file} is not a valid adapter config ({error!r}).") from error
    if kind != "LORA":
        raise InputError(
            f"{checkpoint} holds a {kind} adapter, but only LoRA is supported. Merge it into its "
            "model with peft, and give the folder of the merged model."
        )
    is_missing = str(base).startswith((".", "/")) and not Path(base).exists()
    if not base or is_missing or base == checkpoint:
        raise InputError(
            f"The base model of the adapter in {checkpoint} is {base!r}, which is not a model. "
            f"Correct base_model_name_or_path in {file}."
        )
    return base


def tokenizer_source(checkpoint: str) -> str:
    """Return `checkpoint`, or its base model if it is an adapter saved without a tokenizer."""
    return checkpoint if any(Path(checkpoint).glob("tokenizer*")) else base_of(checkpoint)


def adapter_config(model: Any) -> Any:
    """Return the peft config of a model's adapter, or None if it has no adapter."""
    return getattr(model, "active_peft_config", None)


def load_adapter(model: Any, folder: str) -> Any:
    """Load the adapter in `folder` onto `model`, ready to be trained further."""
    return _peft().PeftModel.from_pretrained(model, folder, is_trainable=True)


def add_adapter(model: Any, config: Any) -> Any:
    """Freeze `model`, and wrap it with a new adapter built from a peft config."""
    try:
        return _peft().PeftModelForCausalLM(model, config)
    except ValueError as error:  # no layer has one of the names, or peft cannot adapt it
        raise InputError(f"model.lora.modules cannot be used: {first_line(error)}") from error


def with_lora(model: Any, lora: LoraSettings | None) -> Any:
    """Prepare a loaded model to train a LoRA adapter, or all its weights if `lora` is None.

    An adapter that the model came with is trained further, or merged if `lora` is None.
    """
    loaded = adapter_config(model)
    if lora is None:
        return model.merge_and_unload().requires_grad_() if loaded else model
    if loaded:
        _check_same_adapter(lora, loaded)
        return model
    from transformers.pytorch_utils import Conv1D

    config = _peft().LoraConfig(
        task_type="CAUSAL_LM",
        r=lora.rank,
        lora_alpha=lora.alpha or DEFAULT_ALPHA,
        lora_dropout=lora.dropout or 0.0,
        target_modules=lora.modules or "all-linear",
        fan_in_fan_out=any(isinstance(part, Conv1D) for part in model.modules()),
    )
    adapted = add_adapter(model, config)
    layers = [f".{name}" for name in adapted.targeted_module_names]
    for name in lora.modules or ():  # peft ignores a misspelt name if another one matches
        if not any(layer.endswith(f".{name}") for layer in layers):
            raise InputError(f"model.lora.modules names {name!r}, but the model has no such layer.")
    return adapted


def _check_same_adapter(lora: LoraSettings, loaded: Any) -> None:
    """Raise InputError if the settings ask for another adapter than the one that was loaded."""
    modules = loaded.target_modules
    stored = {"rank": loaded.r, "alpha": loaded.lora_alpha, "dropout": loaded.lora_dropout}
    stored["modules"] = modules if isinstance(modules, str) else sorted(modules or ())
    for key, value in lora.model_dump(exclude_none=True).items():
        if (sorted(value) if key == "modules" else value) != stored[key]:
            raise InputError(
                f"model.lora.{key} is {value}, but model.checkpoint is an adapter with "
                f"{stored[key]}. Use that value to train the adapter further, or remove model.lora "
                "to merge it and train all the weights."
            )


def _peft() -> Any:
    try:
        import peft
    except ImportError as error:
        raise InputError('LoRA adapters need peft. Run `pip install ".[hf]"`.') from error
    return peft

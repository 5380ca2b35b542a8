"""Build transformers models from a run's settings, and save and load them."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError

from mixmix.corpus.rendering import stop_also_at
from mixmix.errors import InputError, suggest
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.language_models.training_config import ModelConfig
from mixmix.training.causal_lm import CausalLM
from mixmix.training.kernels.gptneo import from_config, fuse, gptneo_config
from mixmix.training.kernels.hub import offline

with offline():
    from transformers import AutoConfig, AutoModelForCausalLM
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES


def new_module(training: dict[str, Any], data: LanguageData) -> CausalLM:
    """Build a seeded, untrained module from the settings that `LanguageConfig.training` returns."""
    settings = ModelConfig(**training["model"])
    config = transformers_config(settings, data)
    torch.manual_seed(training["seed"])
    if is_pretrained(settings):
        model = _from_pretrained(str(settings.checkpoint), config=config)
    else:
        model = from_config(config)
    stop_also_at(model, data.end_of_turn_id)
    return CausalLM(model, **optim_arguments(training))


def optim_arguments(training: dict[str, Any]) -> dict[str, Any]:
    """Convert the `optim` settings to keyword arguments of `CausalLM`."""
    return {"optimizer" if key == "name" else key: v for key, v in training["optim"].items()}


def load_module(folder: Path) -> CausalLM:
    return CausalLM(_from_pretrained(str(folder)))


def flops_per_token(module: CausalLM) -> int:
    """Estimate the training FLOPs per token as 6 × parameters."""
    return 6 * module.model.num_parameters()


def save_model(model: Any, folder: Path) -> None:
    model.should_save_on_this_rank = lambda *_: True  # each rank saves its own small models
    try:
        model.save_pretrained(folder)
    except SafetensorError as error:
        raise as_os_error(error) from error


def as_os_error(error: SafetensorError) -> OSError:
    """Convert a safetensors error, such as a full disk, to an OSError with the right errno."""
    number = str(error).rpartition("os error ")[2].partition(")")[0]
    return OSError(int(number) if number.isdigit() else None, str(error))


def transformers_config(settings: ModelConfig, data: LanguageData) -> Any:
    """Build the model's transformers config.

    Raises InputError if the model cannot be built, or has fewer positions than the run's context.
    """
    name = settings.checkpoint or settings.type
    if not settings.checkpoint and name not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        known = suggest(name, MODEL_FOR_CAUSAL_LM_MAPPING_NAMES)
        raise InputError(f"transformers has no causal model type {name!r}. {known}")
    if settings.checkpoint and not may_be_on_the_hub(name) and not Path(name).exists():
        raise InputError(f"The model checkpoint {name} does not exist.")
    try:
        with network_for(settings.checkpoint):
            config = _read_config(settings, data)
        with torch.device("meta"):
            from_config(config)
    except InputError:
        raise
    except Exception as error:  # architectures raise many kinds of error for a bad config
        raise InputError(f"The model {name} cannot be built: {error}") from error
    text = config.get_text_config()
    if (getattr(text, "max_position_embeddings", None) or data.context) < data.context:
        raise InputError(
            f"A sequence of {data.context} tokens is longer than the "
            f"{text.max_position_embeddings} positions of the model {name}."
        )
    return config


def is_pretrained(settings: ModelConfig) -> bool:
    """Return True if the model starts from a checkpoint's weights, not from random ones."""
    checkpoint = settings.checkpoint
    return bool(checkpoint and settings.pretrained and not Path(checkpoint).is_file())


def _read_config(settings: ModelConfig, data: LanguageData) -> Any:
    if settings.checkpoint:
        _check_fields(settings, AutoConfig.from_pretrained(settings.checkpoint))
        return AutoConfig.from_pretrained(settings.checkpoint, **settings.config)
    defaults = AutoConfig.for_model(settings.type)
    _check_fields(settings, defaults)
    shared: dict[str, Any] = {
        "vocab_size": data.vocab_size,
        "max_position_embeddings": data.context,
        "hidden_size": settings.hidden_size,
        "bos_token_id": data.eos_id,
        "eos_token_id": data.eos_id,
    }
    inner = max(round(settings.mlp_ratio * settings.hidden_size), 1)
    if settings.type == "gpt_neo":
        shape = {"num_layers": settings.num_layers, "num_heads": settings.num_heads}
        shape["intermediate_size"] = inner
        return gptneo_config(**(shared | shape | settings.config))
    shape = {"num_hidden_layers": settings.num_layers, "num_attention_heads": settings.num_heads}
    # Left at their defaults, these would keep the size of the architecture's first big model.
    scaled = {
        "intermediate_size": inner,
        "n_inner": inner,
        "num_key_value_heads": settings.num_heads,
        "head_dim": settings.hidden_size // settings.num_heads,
        "pad_token_id": None,
    }
    scaled = {key: value for key, value in scaled.items() if key in vars(defaults)}
    return AutoConfig.for_model(settings.type, **(shared | shape | scaled | settings.config))


def _check_fields(settings: ModelConfig, config: Any) -> None:
    for key in settings.config:
        if not hasattr(config, key):
            known = suggest(key, config.to_dict())
            raise InputError(f"A {config.model_type} config has no field {key!r}. {known}")


def _from_pretrained(source: str, **arguments: Any) -> Any:
    try:
        with network_for(source):
            model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32, **arguments)
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise InputError(
            f"The model in {source} cannot be loaded ({error}). If mixmix wrote it, delete that "
            "folder and repeat the command to train it again."
        ) from error
    return fuse(model)


def may_be_on_the_hub(name: str) -> bool:
    """Return True if `name` could be a Hugging Face Hub name, and is not a local path."""
    is_path = name.startswith((".", "/", "~")) or name.endswith(".json") or name.count("/") > 1
    return not is_path and not Path(Path(name).parts[0]).exists()


def network_for(source: str | None) -> AbstractContextManager[None]:
    """Return a context that keeps the Hub client offline, unless `source` may be a Hub name."""
    return nullcontext() if source and may_be_on_the_hub(source) else offline()

"""Build transformers models from a run's settings, and save and load them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError

from mixmix.corpus.rendering import stop_also_at
from mixmix.errors import InputError, suggest
from mixmix.experiments.language_models import adapters
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.language_models.training_config import ModelConfig
from mixmix.training.causal_lm import CausalLM
from mixmix.training.kernels.gptneo import from_config, fuse, gptneo_config
from mixmix.training.kernels.hub import offline

with offline():
    from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

GENERATION_FILE = "generation_config.json"


def new_module(training: dict[str, Any], data: LanguageData) -> CausalLM:
    """Build a seeded, untrained module from the settings that `LanguageConfig.training` returns."""
    settings = ModelConfig(**training["model"])
    config = transformers_config(settings, data)
    torch.manual_seed(training["seed"])
    if is_pretrained(settings):
        model = _from_pretrained(str(settings.checkpoint), config=config)
        model = adapters.with_lora(model, settings.lora)
    elif settings.lora:
        raise InputError(f"model.lora needs a model with weights, not {settings.checkpoint}.")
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
    """Estimate the training FLOPs per token as 6 per parameter, or 4 for a frozen one."""
    return sum((6 if w.requires_grad else 4) * w.numel() for w in module.model.parameters())


def builder_like(model: Any) -> Callable[[], Any]:
    """Return a picklable function that builds a model like `model`, with no stored weights."""
    configs = model.config, model.generation_config, adapters.adapter_config(model)
    return partial(_without_weights, *configs)


def _without_weights(config: Any, generation_config: Any, adapter: Any) -> Any:
    with torch.device("meta"):
        model = from_config(config)
        model.generation_config = generation_config
        return adapters.add_adapter(model, adapter) if adapter else model


def save_model(model: Any, folder: Path) -> None:
    model.should_save_on_this_rank = lambda *_: True  # each rank saves its own small models
    try:
        if adapter := adapters.adapter_config(model):
            base = Path(model.name_or_path)  # an absolute path loads from any working folder
            adapter.base_model_name_or_path = str(base.resolve() if base.exists() else base)
            model.save_pretrained(folder, save_embedding_layers=False)  # they are the base's
            model.generation_config.to_json_file(folder / GENERATION_FILE)
        else:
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
        config = _read_config(settings, data)
        with torch.device("meta"):
            from_config(config)
    except InputError:
        raise
    except Exception as error:  # architectures raise many kinds of error for a bad config
        may_be_adapter = "model_type" in str(error) and may_be_on_the_hub(name)
        hint = " If it is a LoRA adapter, download it to a folder." if may_be_adapter else ""
        raise InputError(f"The model {name} cannot be built: {error}{hint}") from error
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
        base = adapters.base_of(settings.checkpoint)
        with network_for(base):
            _check_fields(settings, AutoConfig.from_pretrained(base))
            return AutoConfig.from_pretrained(base, **settings.config)
    with offline():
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
    """Load a model in float32. An adapter is loaded onto its base model, and is not merged."""
    base = adapters.base_of(source)
    try:
        with network_for(base):
            # On a GPU, transformers would fetch kernels from the Hub, or fail without a network.
            arguments |= {"dtype": torch.float32, "use_kernels": False}
            model = AutoModelForCausalLM.from_pretrained(base, **arguments)
        model = fuse(model)
        if base == source:
            return model
        with offline():
            if Path(source, GENERATION_FILE).exists():  # peft ignores it
                model.generation_config = GenerationConfig.from_pretrained(source)
            return adapters.load_adapter(model, source)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise InputError(
            f"The model in {source} cannot be loaded ({error}). If mixmix wrote it, delete that "
            "folder and repeat the command to train it again."
        ) from error


def may_be_on_the_hub(name: str) -> bool:
    """Return True if `name` could be a Hugging Face Hub name, and is not a local path."""
    is_path = name.startswith((".", "/", "~")) or name.endswith(".json") or name.count("/") > 1
    return not is_path and not Path(Path(name).parts[0]).exists()


def network_for(source: str | None) -> AbstractContextManager[None]:
    """Return a context that keeps the Hub client offline, unless `source` may be a Hub name."""
    return nullcontext() if source and may_be_on_the_hub(source) else offline()

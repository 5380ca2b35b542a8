"""Reject, before any training, a model that would give wrong losses or fail obscurely."""

from __future__ import annotations

import inspect
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import xxhash

from mixmix.corpus import CorpusConfig
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.corpus.tokenizer_files import load_tokenizer
from mixmix.errors import InputError, first_line, warn
from mixmix.experiments.language_models.adapters import MODEL_FILES, base_of, tokenizer_source
from mixmix.experiments.language_models.model_building import (
    is_pretrained,
    may_be_on_the_hub,
    network_for,
    transformers_config,
)
from mixmix.experiments.language_models.run_data import LanguageData
from mixmix.experiments.language_models.training_config import ModelConfig
from mixmix.training.kernels.gptneo import from_config

MAX_TRIED_PARAMETERS = 200_000_000
"""Maximum size of a model that is built for a trial forward pass."""
_WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin")
_TOKENIZER_FILES = ("tokenizer.json", "vocab.json", "vocab.txt", "*.model", "tokenizer_config.json")


def check_model(settings: ModelConfig, data: LanguageData) -> None:
    """Raise InputError unless the model is causal, and suits the run's context and tokenizer."""
    name, config = settings.checkpoint or settings.type, transformers_config(settings, data)
    with torch.device("meta"):
        parameters = from_config(config).num_parameters()
    if not settings.checkpoint:
        _check_size(settings, config, parameters, data)
    _check_tokenizer(settings, config, data)
    if parameters <= MAX_TRIED_PARAMETERS:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(0)
            _check_forward_pass(name, from_config(config).eval(), data)
    elif getattr(config, "is_decoder", None) is False and hasattr(config, "type_vocab_size"):
        raise _not_causal_error(name, config)  # BERT's family


def check_reference(checkpoint: str, data: LanguageData) -> None:
    """Raise InputError unless the `mixmax.reference` model has weights and suits the run's data."""
    path = Path(checkpoint)
    if path.exists() and not any(any(path.glob(pattern)) for pattern in _WEIGHT_FILES):
        raise InputError(
            f"mixmax.reference is {checkpoint}, which holds no weights, so its losses would be "
            "those of a random model. Set it to a trained model's folder or Hub name."
        )
    check_model(ModelConfig(checkpoint=checkpoint), data)


def frozen_weights_fingerprint(checkpoint: str) -> str:
    """Hash the last MiB of each weight file of an adapter's base model, if that is a folder."""
    folder, found = Path(base_of(checkpoint)), xxhash.xxh3_64()
    for path in sorted(path for pattern in MODEL_FILES for path in folder.glob(pattern)):
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 2**20, 0))
            found.update(file.read())
    return found.hexdigest()


def _check_size(settings: ModelConfig, config: Any, parameters: int, data: LanguageData) -> None:
    """Warn or raise if the architecture ignores the configured width and depth for some parts."""
    width, text = settings.hidden_size, config.get_text_config()
    layers = settings.num_layers * (4 + 3 * settings.mlp_ratio) * width**2
    expected = layers + (2 * data.vocab_size + data.context) * width
    mismatch = (
        f"The model {settings.type} has {parameters:,} parameters, where its width and depth "
        f"suggest about {expected:,.0f}."
    )
    if text is not config and "text_config" not in settings.config:
        raise InputError(
            f"{mismatch} It wraps an inner language model, to which the size settings do not "
            f"apply. Set model.type to {text.model_type}."
        )
    if parameters > 10 * expected + 10**6 and not settings.config:
        fix = "Set its other sizes, such as the sizes of its expert layers, under model.config."
        if parameters > MAX_TRIED_PARAMETERS:
            raise InputError(f"{mismatch} {fix}")
        warn(f"{mismatch} {fix}")


def _check_forward_pass(name: str, model: Any, data: LanguageData) -> None:
    """Check that the model runs at full context length, and that it is causal."""
    vocabulary = min(data.vocab_size, model.config.get_text_config().vocab_size)
    tokens = torch.randint(vocabulary, (1, data.context))
    short = tokens[:, :8]
    changed = torch.cat([short[:, :-1], (short[:, -1:] + 1) % vocabulary], 1)
    accepted = inspect.signature(model.forward).parameters
    few_logits = {"logits_to_keep": 1} if "logits_to_keep" in accepted else {}
    try:
        model(input_ids=tokens, use_cache=False, **few_logits)
        before, after = (model(input_ids=t, use_cache=False).logits for t in (short, changed))
    except Exception as error:  # architectures raise many kinds of error
        cause = first_line(error)
        raise InputError(
            f"The model {name} fails on a sequence of {data.context} tokens ({cause}). Its own "
            "settings may not suit these sizes: set them under model.config, or use another type."
        ) from error
    # Changing the last token must leave all earlier predictions unchanged.
    tolerance = 1e-5 * float(before.abs().max())
    if not torch.allclose(before[:, :-1], after[:, :-1], rtol=0, atol=tolerance):
        raise _not_causal_error(name, model.config)


def _not_causal_error(name: str, config: Any) -> InputError:
    fix = "Set model.config.is_decoder to true, or use" if hasattr(config, "is_decoder") else "Use"
    return InputError(
        f"The model {name} sees the tokens that it is to predict, so its loss would mean nothing. "
        f"{fix} a causal model such as llama."
    )


def _check_tokenizer(settings: ModelConfig, config: Any, data: LanguageData) -> None:
    """Raise InputError if the model's vocabulary is too small, or is another tokenizer's."""
    name, size = settings.checkpoint or settings.type, config.get_text_config().vocab_size
    if size >= data.vocab_size and not is_pretrained(settings):
        return
    with TemporaryDirectory() as scratch:
        data.save_tokenizer(Path(scratch))
        ours = _tokenizer_of(scratch)
    # Added tokens other than EOS may lack an embedding, as Gemma 3's last does: no text has them.
    beyond = {token for token, number in ours.vocab.items() if number >= size} if ours else set()
    only_unused_missing = ours and beyond <= ours.added - {ours.settings["eos_token"]}
    if size < data.vocab_size and not only_unused_missing:
        raise InputError(
            f"The model {name} has a vocabulary of {size}, but the data has {data.vocab_size} "
            "tokens. Use the model's own tokenizer."
        )
    if is_pretrained(settings) and not _was_trained_with(ours, name, config, data):
        raise InputError(
            f"The model {name} was trained with another tokenizer than this run's, so it would "
            f"misread every token. Set data.tokenizer to {name}, or to its tokenizer."
        )


def _was_trained_with(ours: Tokenizer | None, name: str, config: Any, data: LanguageData) -> bool:
    """Return False if the pretrained model evidently used another tokenizer than `ours`.

    Compares the two vocabularies. If either tokenizer is missing, it compares only the vocabulary
    size and the end token, and warns when those agree.
    """
    if ours and (theirs := _tokenizer_of(tokenizer_source(name))):
        # Either may have added a few tokens of its own, such as one for padding.
        mine, other = ours.vocab, theirs.vocab
        words = (mine.keys() - ours.added) | (other.keys() - theirs.added)
        return all(mine.get(word) == other.get(word) for word in words)
    text = config.get_text_config()
    if text.vocab_size > 1.05 * data.vocab_size + 128:  # embeddings are often padded a little
        return False
    ends = getattr(text, "eos_token_id", None)
    if ours and ends is not None and ends != getattr(type(text), "eos_token_id", None):
        special = {ours.vocab.get(token) for token in ours.special}
        if special.isdisjoint(ends if isinstance(ends, list) else [ends]):
            return False
    warn(
        f"Cannot verify that {name} was trained with this run's tokenizer, because the model or "
        "the data comes without one. Check that their token ids mean the same."
    )
    return True


def _tokenizer_of(source: str) -> Tokenizer | None:
    """Load the tokenizer of a model folder or a Hub name, or return None if there is none."""
    has_files = any(any(Path(source).glob(pattern)) for pattern in _TOKENIZER_FILES)
    if not has_files and not may_be_on_the_hub(source):
        return None
    try:
        with network_for(source):
            return load_tokenizer(CorpusConfig(tokenizer=source, reader_version=1))
    except InputError:
        return None

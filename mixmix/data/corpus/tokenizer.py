"""Tokenizers behind one small interface: bytes, a tokenizer.json, or any that transformers has."""

from __future__ import annotations

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers
import xxhash

from mixmix.data.corpus.sources import HUB_PREFIX
from mixmix.errors import InputError
from mixmix.files import read_text, write_text

_USUAL_EOS_TOKENS = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "[EOS]", "[SEP]")
_SETTINGS_FILES = ("tokenizer_config.json", "special_tokens_map.json")
_MAX_FILE_BYTES = 2**28


class Tokenizer(ABC):
    """Adds no special tokens, and reads one that is spelled out in a document as plain text."""

    def __init__(self, name: str, definition: str, vocab_size: int, eos_id: int) -> None:
        self.name = name
        self.vocab_size = vocab_size
        self.eos_id = eos_id
        self.fingerprint = xxhash.xxh3_128_hexdigest(f"{eos_id} {definition}".encode())
        self.dtype = np.dtype("<u2" if vocab_size <= 2**16 else "<u4")

    @abstractmethod
    def encode(self, texts: Sequence[str]) -> list[np.ndarray]: ...

    @abstractmethod
    def count_bytes(self, tokens: np.ndarray) -> int:
        """The UTF-8 length of the text that these tokens stand for."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write the files that `AutoTokenizer.from_pretrained(folder)` loads."""


class ByteTokenizer(Tokenizer):
    def __init__(self) -> None:
        super().__init__("bytes", "bytes", vocab_size=257, eos_id=256)

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        return [np.frombuffer(text.encode(), np.uint8) for text in texts]

    def count_bytes(self, tokens: np.ndarray) -> int:
        return len(tokens)

    def save(self, folder: Path) -> None:
        # ByteLevel spells a visible byte as itself, and the rest, in order, from U+0100 on.
        letters = set(tokenizers.pre_tokenizers.ByteLevel.alphabet())
        spare = iter(sorted(letter for letter in letters if ord(letter) > 255))
        vocab = {chr(byte) if chr(byte) in letters else next(spare): byte for byte in range(256)}
        backend = tokenizers.Tokenizer(tokenizers.models.BPE(vocab, merges=[]))
        backend.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
        backend.decoder = tokenizers.decoders.ByteLevel()
        backend.add_special_tokens([_USUAL_EOS_TOKENS[0]])
        FastTokenizer(self.name, backend, _USUAL_EOS_TOKENS[0]).save(folder)


class FastTokenizer(Tokenizer):
    """The `tokenizers` library, which encodes a batch on every core."""

    def __init__(
        self,
        name: str,
        backend: tokenizers.Tokenizer,
        eos_token: str | None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        backend.no_truncation()
        backend.no_padding()
        if getattr(backend.model, "dropout", None):
            backend.model.dropout = None
        backend.encode_special_tokens = True
        vocab = backend.get_vocab()
        eos_token = _choose_eos(name, eos_token, vocab)
        super().__init__(name, backend.to_str(), max(vocab.values()) + 1, vocab[eos_token])
        self._backend = backend
        self._settings = {**(settings or {}), "eos_token": eos_token}

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        try:
            encodings = self._backend.encode_batch_fast(texts, add_special_tokens=False)
        except Exception as error:  # the library raises nothing narrower
            raise InputError(f"{self.name} cannot encode this corpus: {error}.") from error
        return [np.array(encoding.ids, self.dtype) for encoding in encodings]

    def count_bytes(self, tokens: np.ndarray) -> int:
        return len(self._backend.decode(tokens.tolist(), skip_special_tokens=False).encode())

    def save(self, folder: Path) -> None:
        # The generic class takes tokenizer.json as it is. A model's own class may rebuild it.
        settings = {**self._settings, "tokenizer_class": "PreTrainedTokenizerFast"}
        write_text(folder / "tokenizer.json", self._backend.to_str())
        write_text(folder / "tokenizer_config.json", json.dumps(settings, indent=2))


class PythonTokenizer(Tokenizer):
    """A transformers tokenizer that has no tokenizer.json form, such as ByT5's."""

    def __init__(self, name: str, backend: Any, eos_token: str | None) -> None:
        vocab = backend.get_vocab()
        backend.eos_token = eos_token = _choose_eos(name, eos_token, vocab)
        definition = json.dumps([type(backend).__name__, vocab], sort_keys=True)
        super().__init__(name, definition, max(vocab.values()) + 1, vocab[eos_token])
        self._backend = backend

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        return [np.array(self._backend.encode(text, **options), self.dtype) for text in texts]

    def count_bytes(self, tokens: np.ndarray) -> int:
        return len(self._backend.decode(tokens.tolist()).encode())

    def save(self, folder: Path) -> None:
        self._backend.save_pretrained(folder)


def load_tokenizer(name: str | None, eos_token: str | None = None) -> Tokenizer:
    if name is None:
        return ByteTokenizer()
    path = Path(name).expanduser()
    if path.is_file():
        return _from_file(name, path, eos_token)
    if (path / "tokenizer.json").is_file():
        return _from_file(name, path / "tokenizer.json", eos_token)
    if path.is_dir():
        return _from_transformers(name, str(path), eos_token, local=True)
    if name.startswith(HUB_PREFIX) or _is_hub_name(name):
        return _from_transformers(name, name.removeprefix(HUB_PREFIX), eos_token, local=False)
    raise InputError(f"{name}: no such file or folder. Check data.tokenizer.")


def _is_hub_name(name: str) -> bool:
    """A mistyped path is not to be looked up online."""
    match = re.fullmatch(r"(?:(\w[\w.-]*)/)?\w[\w.-]*(?<!\.json)", name)
    return match is not None and not (match[1] and Path(match[1]).exists())


def _from_file(name: str, path: Path, eos_token: str | None) -> Tokenizer:
    definition = read_text(path, _MAX_FILE_BYTES)
    try:
        backend = tokenizers.Tokenizer.from_str(definition)
    except Exception as error:  # the library raises nothing narrower
        raise InputError(f"{path} is not a tokenizer.json ({error}).") from error
    special: dict[str, Any] = {}
    if path.name == "tokenizer.json":
        for settings in filter(Path.is_file, map(path.with_name, _SETTINGS_FILES)):
            special = _special_tokens(settings) | special
    return FastTokenizer(name, backend, eos_token or special.get("eos_token"), special)


def _special_tokens(path: Path) -> dict[str, str]:
    try:
        settings = json.loads(read_text(path, _MAX_FILE_BYTES))
        roles = {role: settings.get(role) for role in ("bos_token", "eos_token", "pad_token")}
        return {
            role: token if isinstance(token, str) else token["content"]
            for role, token in roles.items()
            if token
        }
    except (AttributeError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a tokenizer's settings ({error}).") from error


def _from_transformers(name: str, address: str, eos_token: str | None, local: bool) -> Tokenizer:
    from transformers import AutoTokenizer

    try:
        loaded = AutoTokenizer.from_pretrained(
            address, local_files_only=local, trust_remote_code=False
        )
    except Exception as error:  # the Hub's client and each tokenizer class have their own
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"No tokenizer could be loaded from {name}: {cause}") from error
    eos_token = eos_token or loaded.eos_token
    if backend := getattr(loaded, "backend_tokenizer", None):
        return FastTokenizer(name, backend, eos_token, loaded.special_tokens_map)
    return PythonTokenizer(name, loaded, eos_token)


def _choose_eos(name: str, asked: str | None, vocab: dict[str, int]) -> str:
    for token in [asked] if asked else _USUAL_EOS_TOKENS:
        if token in vocab:
            return token
    lacks = f"has no token {asked!r}" if asked else "does not say which token ends a document"
    raise InputError(f"The tokenizer {name} {lacks}. Set data.eos_token to one of its tokens.")

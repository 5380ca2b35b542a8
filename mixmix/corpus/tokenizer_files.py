"""Load a tokenizer from a file, a folder or the Hub."""

from __future__ import annotations

import copy
import json
import re
from pathlib import Path
from typing import Any

import tokenizers

from mixmix.corpus.corpus_config import CorpusConfig
from mixmix.corpus.sources import HUB_PREFIX
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.corpus.tokenizer_kinds import ByteTokenizer, FastTokenizer, PythonTokenizer
from mixmix.errors import InputError, first_line
from mixmix.files import read_text

_SETTINGS_FILES = ("tokenizer_config.json", "special_tokens_map.json", "chat_template.json")
_ROLES = ("bos_token", "eos_token", "pad_token", "unk_token")
_MAX_FILE_BYTES = 2**28


def load_tokenizer(config: CorpusConfig) -> Tokenizer:
    if (name := config.tokenizer) is None:
        if config.add_bos:
            raise InputError(
                "The default byte tokenizer has no start token. Unset data.add_bos, or set "
                "data.tokenizer."
            )
        return ByteTokenizer()
    path = Path(name).expanduser()
    if path.is_file():
        backend, settings = _from_file(path)
    elif (path / "tokenizer.json").is_file():
        backend, settings = _from_file(path / "tokenizer.json")
    elif path.is_dir():
        backend, settings = _from_transformers(name, str(path), local=True)
    elif name.startswith(HUB_PREFIX) or _is_hub_name(name):
        backend, settings = _from_transformers(name, name.removeprefix(HUB_PREFIX), local=False)
    else:
        raise InputError(f"{name}: no such file or folder. Check data.tokenizer.")
    if config.eos_token:
        settings["eos_token"] = config.eos_token
    if isinstance(backend, tokenizers.Tokenizer):
        return FastTokenizer(name, backend, settings, config.add_bos, config.reader_version > 1)
    return PythonTokenizer(name, backend, settings, config.add_bos)


def _is_hub_name(name: str) -> bool:
    """Return True if `name` looks like a Hub name, and not like a mistyped local path."""
    match = re.fullmatch(r"(?:(\w[\w.-]*)/)?\w[\w.-]*(?<!\.json)", name)
    return match is not None and not (match[1] and Path(match[1]).exists())


def _from_file(path: Path) -> tuple[tokenizers.Tokenizer, dict[str, Any]]:
    definition = read_text(path, _MAX_FILE_BYTES)
    try:
        backend = tokenizers.Tokenizer.from_str(definition)
    except Exception as error:  # the library raises nothing narrower
        raise InputError(f"{path} is not a tokenizer.json ({error}).") from error
    settings: dict[str, Any] = {}
    if path.name == "tokenizer.json":
        for file in filter(Path.is_file, map(path.with_name, _SETTINGS_FILES)):
            settings = _read_settings(file) | settings
        if (template := path.with_name("chat_template.jinja")).is_file():
            settings["chat_template"] = read_text(template, _MAX_FILE_BYTES).replace("\r\n", "\n")
    return backend, settings


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(read_text(path, _MAX_FILE_BYTES))
        tokens = {role: token for role in _ROLES if (token := stored.get(role))}
        settings = {
            role: token if isinstance(token, str) else token["content"]
            for role, token in tokens.items()
        }
        return settings | _template(stored.get("chat_template"))
    except (AttributeError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a valid tokenizer settings file ({error}).") from error


def _template(stored: Any) -> dict[str, str]:
    """Return {"chat_template": text}, or {} if there is none. Prefer the one named "default"."""
    if isinstance(stored, list):
        stored = {one["name"]: one["template"] for one in stored}
    template = stored.get("default") if isinstance(stored, dict) else stored
    return {"chat_template": template} if template else {}


def _from_transformers(name: str, address: str, local: bool) -> tuple[Any, dict[str, Any]]:
    from transformers import AutoTokenizer

    try:
        loaded = AutoTokenizer.from_pretrained(
            address, local_files_only=local, trust_remote_code=False
        )
    except Exception as error:  # the Hub's client and the tokenizers raise unrelated types
        raise InputError(
            f"No tokenizer could be loaded from {name}: {first_line(error)}"
        ) from error
    return _backend_and_settings(loaded)


def wrap_tokenizer(loaded: Any, template: str | None = None) -> Tokenizer:
    """Wrap a copy of a transformers tokenizer, with `template` in place of its own if given."""
    backend, settings = _backend_and_settings(loaded)
    name, settings = loaded.name_or_path or "given", settings | _template(template)
    if isinstance(backend, tokenizers.Tokenizer):
        return FastTokenizer(name, copy.deepcopy(backend), settings, guard_special=False)
    return PythonTokenizer(name, copy.deepcopy(backend), settings, None)


def _backend_and_settings(loaded: Any) -> tuple[Any, dict[str, Any]]:
    settings = loaded.special_tokens_map | _template(loaded.chat_template)
    return getattr(loaded, "backend_tokenizer", None) or loaded, settings

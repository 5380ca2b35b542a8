"""What a corpus needs of a tokenizer."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from mixmix.errors import InputError
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import TokenIds

_PLAIN_TEMPLATE = (
    "{% for message in messages %}{{ message.role | capitalize }}:\n{{ message.content }}"
    "{% if message.tool_calls %}{{ message.tool_calls | tojson }}{% endif %}"
    "{{ eos_token if message.role == 'assistant' else '\\n\\n' }}{% endfor %}"
    "{{ 'Assistant:\\n' if add_generation_prompt }}"
)
"""For a tokenizer that has no chat template."""
MAX_TOKEN_ID = 2**21

Turns = list[str]
"""A conversation's text in parts, of which every second one is an answer."""


class Tokenizer(ABC):
    is_chosen = True
    """False for the bytes that stand in when the user names no tokenizer."""

    def __init__(
        self, name: str, definition: str, vocab: dict[str, int], settings: dict[str, Any]
    ) -> None:
        self.name = name
        self.settings = settings
        """The special tokens by role, and the chat template, as in a tokenizer_config.json."""
        self.vocab_size = max(vocab.values()) + 1
        self.eos_id = vocab[settings["eos_token"]]
        self.vocab = vocab
        self.special: set[str] = {settings["eos_token"]}
        self.added: set[str] = set()
        """The tokens that were added to the vocabulary after it was learnt."""
        self.unknown_id: int | None = None
        self.bos: str | None = None
        """The token that starts each document of text, if any does."""
        self.dtype = np.dtype("<u2" if self.vocab_size <= 2**16 else "<u4")
        self.fingerprint = xxhash.xxh3_128_hexdigest(f"{self.eos_id} {definition}".encode())

    @abstractmethod
    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Adds no special token, and reads one that is spelled out as plain text."""

    @abstractmethod
    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        """Reads special tokens as such, since a chat template spells them out."""

    @abstractmethod
    def decode(self, tokens: np.ndarray) -> str: ...

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write the files that `AutoTokenizer.from_pretrained(folder)` loads."""

    @property
    def chat_template(self) -> str:
        start = "{{ bos_token }}" if self.bos and "bos_token" in self.settings else ""
        return self.settings.get("chat_template") or start + _PLAIN_TEMPLATE

    @cached_property
    def end_marks(self) -> tuple[str, ...]:
        """How a text may spell out the end of a document. GPT-2's way outlives its tokenizer."""
        marks = dict.fromkeys([self.settings["eos_token"], "<|endoftext|>"])
        return tuple(mark for mark in marks if re.fullmatch(r"<.+>|\[.+\]", mark))

    def count_bytes(self, tokens: np.ndarray) -> int:
        """The UTF-8 length of the text that these tokens stand for."""
        return len(self.decode(tokens).encode())

    def check_ids(self, ids: np.ndarray) -> None:
        """Refuse ids that came from another tokenizer."""
        limit = self.vocab_size if self.is_chosen else MAX_TOKEN_ID
        if (outside := ids[(ids < 0) | (ids >= limit)]).size:
            which = f"among the {limit:,} of {self.name}" if self.is_chosen else "a token's id"
            raise BrokenRecordError(
                f"{outside[0]} is not {which}. Set data.tokenizer to the one that made these ids"
            )

    def _start_with(self, bos: str | None) -> None:
        if bos is None or bos not in self.vocab:
            raise InputError(f"The tokenizer {self.name} has no start token. Unset data.add_bos.")
        self.bos = bos
        self.fingerprint = xxhash.xxh3_128_hexdigest(f"{bos} {self.fingerprint}".encode())

"""Define the tokenizer interface that corpus reading uses."""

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

PLAIN_TEMPLATE = (
    "{% for message in messages %}{{ message.role | capitalize }}:\n{{ message.content }}"
    "{% if message.tool_calls %}{{ message.tool_calls | tojson }}{% endif %}"
    "{{ eos_token if message.role == 'assistant' else '\\n\\n' }}{% endfor %}"
    "{{ 'Assistant:\\n' if add_generation_prompt }}"
)
"""Fallback chat template, for a tokenizer that has none."""
MAX_TOKEN_ID = 2**21

Turns = list[str]
"""Rendered conversation as alternating parts: prompt, answer, prompt, answer and so on."""


class Tokenizer(ABC):
    is_chosen = True
    """True if the user named this tokenizer, False for the default byte tokenizer."""

    def __init__(
        self, name: str, definition: str, vocab: dict[str, int], settings: dict[str, Any]
    ) -> None:
        self.name = name
        self.settings = settings
        """Special tokens by role, and the chat template, as in a tokenizer_config.json."""
        self.vocab_size = max(vocab.values()) + 1
        self.eos_id = vocab[settings["eos_token"]]
        self.vocab = vocab
        self.special: set[str] = {settings["eos_token"]}
        self.added: set[str] = set()
        """Tokens that were added to the vocabulary after it was trained."""
        self.unknown_id: int | None = None
        self.bos: str | None = None
        """Token that starts each text document. None if no start token is added."""
        self.dtype = np.dtype("<u2" if self.vocab_size <= 2**16 else "<u4")
        self.fingerprint = xxhash.xxh3_128_hexdigest(f"{self.eos_id} {definition}".encode())

    @abstractmethod
    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Encode texts, adding no special tokens and treating any in the text as plain text."""

    @abstractmethod
    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        """Encode rendered conversations, parsing special tokens and marking the answers' tokens."""

    @abstractmethod
    def decode(self, tokens: np.ndarray) -> str: ...

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write the files that `AutoTokenizer.from_pretrained(folder)` loads."""

    @property
    def chat_template(self) -> str:
        start = "{{ bos_token }}" if self.bos and "bos_token" in self.settings else ""
        return self.settings.get("chat_template") or start + PLAIN_TEMPLATE

    @cached_property
    def special_ids(self) -> set[int]:
        return {self.vocab[token] for token in self.special if token in self.vocab}

    @cached_property
    def end_marks(self) -> tuple[str, ...]:
        """Strings that may mark the end of a document in raw text.

        GPT-2's <|endoftext|> is always included, since corpora use it whatever their tokenizer.
        """
        marks = dict.fromkeys([self.settings["eos_token"], "<|endoftext|>"])
        return tuple(mark for mark in marks if re.fullmatch(r"<.+>|\[.+\]", mark))

    def count_bytes(self, tokens: np.ndarray) -> int:
        """Return the length in UTF-8 bytes of the text that `tokens` decode to."""
        return len(self.decode(tokens).encode())

    def check_ids(self, ids: np.ndarray) -> None:
        """Raise BrokenRecordError if an id lies outside this tokenizer's vocabulary."""
        limit = self.vocab_size if self.is_chosen else MAX_TOKEN_ID
        if (outside := ids[(ids < 0) | (ids >= limit)]).size:
            valid = f"among the {limit:,} ids of {self.name}" if self.is_chosen else "a token's id"
            raise BrokenRecordError(
                f"{outside[0]} is not {valid}. Set data.tokenizer to the tokenizer that made "
                "these ids"
            )

    def _start_with(self, bos: str | None) -> None:
        """Start every text document with the token `bos`, and update the fingerprint."""
        if bos is None or bos not in self.vocab:
            raise InputError(f"The tokenizer {self.name} has no start token. Unset data.add_bos.")
        self.bos = bos
        self.fingerprint = xxhash.xxh3_128_hexdigest(f"{bos} {self.fingerprint}".encode())

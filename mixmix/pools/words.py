"""Split text into hashed words, many times faster than a trained tokenizer does."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mixmix.corpus.tokenizer import Tokenizer, Turns
from mixmix.corpus.tokenizer_kinds import join_turns
from mixmix.data.overlap import Rows
from mixmix.readers.record_forms import TokenIds

MIXER = np.uint64(0xBF58476D1CE4E5B9)
"""Odd factor that spreads a number's bits over the high bits of a 64-bit hash."""
_ALONE, _LETTER, _SPACE = range(3)
_END = "\x03"


def _kind(character: str) -> int:
    # From Thai to Burmese, and from Chinese on, scripts put no spaces between their words.
    is_unspaced = "\u0e00" <= character < "\u10a0" or character >= "\u2e80"
    if unicodedata.category(character)[0] in "LMN" and not is_unspaced:
        return _LETTER
    return _SPACE if character.isspace() else _ALONE


_KINDS = np.array([_kind(chr(code)) for code in range(0x2E81)], np.uint8)


class WordTokenizer(Tokenizer):
    """Tokenizer whose tokens are words, marks, and any white space but a single space."""

    is_chosen = False

    def __init__(self) -> None:
        super().__init__(
            "words", "words", {_END: self.encode([_END])[0].item()}, {"eos_token": _END}
        )

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        codes = np.frombuffer("".join(texts).encode("utf-32-le", "replace"), np.uint32)
        text_ends = np.cumsum([0, *map(len, texts)])
        kinds = _KINDS.take(codes, mode="clip")
        is_edge = np.ones(len(codes) + 1, bool)
        is_edge[1:-1] = (kinds[1:] != kinds[:-1]) | (kinds[1:] == _ALONE)
        is_edge[text_ends] = True
        ends = np.flatnonzero(is_edge)[1:]
        keys = Rows(codes, ends).keys()
        kept = np.flatnonzero(keys != Rows.of([np.array([ord(" ")])]).keys())
        ids = (keys[kept] * MIXER >> 33).astype(np.int32)
        return np.split(ids, np.searchsorted(ends[kept], text_ends, "right"))[1:-1]

    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        parts = iter(self.encode([part for turns in conversations for part in turns]))
        return [join_turns([next(parts) for _ in turns]) for turns in conversations]

    def decode(self, tokens: np.ndarray) -> str:
        return " ".join(f"#{token}" for token in tokens)  # a hash cannot be turned back

    def save(self, folder: Path) -> None:
        raise TypeError("Hashed words have no vocabulary to save.")

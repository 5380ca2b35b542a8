"""Implement the tokenizer interface for bytes, a tokenizer.json and transformers' tokenizers."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers

from mixmix.corpus import special_tokens
from mixmix.corpus.tokenizer import Tokenizer, Turns
from mixmix.errors import InputError
from mixmix.files import write_text
from mixmix.readers.record_forms import TokenIds

_USUAL_EOS_TOKENS = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "[EOS]", "[SEP]")


class ByteTokenizer(Tokenizer):
    is_chosen = False

    def __init__(self) -> None:
        eos = _USUAL_EOS_TOKENS[0]
        super().__init__("bytes", "bytes", {eos: 256}, {"eos_token": eos})

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        return [np.frombuffer(text.encode(), np.uint8) for text in texts]

    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        def encode(part: str) -> np.ndarray:
            unused = b"\xff"  # never occurs in UTF-8
            content = part.encode().replace(self.settings["eos_token"].encode(), unused)
            ids = np.frombuffer(content, np.uint8).astype(self.dtype)
            return np.where(ids == ord(unused), self.eos_id, ids)

        return [join_turns(list(map(encode, turns))) for turns in conversations]

    def decode(self, tokens: np.ndarray) -> str:
        return tokens[tokens < 256].astype(np.uint8).tobytes().decode(errors="replace")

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
        FastTokenizer(self.name, backend, self.settings).save(folder)


class FastTokenizer(Tokenizer):
    """Tokenizer backed by the `tokenizers` library, which encodes a batch on every core.

    Args:
        add_bos: True to start each document with the start token. None follows the backend.
        guard_special: True to prevent plain text from ever encoding to a special token, which some
            vocabularies allow.
    """

    def __init__(
        self,
        name: str,
        backend: tokenizers.Tokenizer,
        settings: dict[str, Any],
        add_bos: bool | None = None,
        guard_special: bool = True,
    ) -> None:
        backend.no_truncation()
        backend.no_padding()
        if getattr(backend.model, "dropout", None):
            backend.model.dropout = None
        vocab, definition = backend.get_vocab(), backend.to_str()
        settings = settings | {"eos_token": _choose_eos(name, settings.get("eos_token"), vocab)}
        special = special_tokens.find(backend, settings)
        unknown_id = special_tokens.unknown_id(backend, definition)
        self._backend = self._plain = backend
        backend.encode_special_tokens = True
        if guard_special and (
            reachable := special_tokens.reachable_from_text(backend, special, unknown_id)
        ):
            self._plain = special_tokens.hide_tokens(definition, reachable)
            definition += " guarded"
        super().__init__(name, definition, vocab, settings)
        self.special, self.unknown_id = self.special | special, unknown_id
        self.added = {token.content for token in backend.get_added_tokens_decoder().values()}

        before, after = special_tokens.added_around_text(backend)
        if add_bos or (add_bos is None and before):
            self._start_with(before[0] if before else settings.get("bos_token"))
        if bool(before) != bool(self.bos):  # the saved tokenizer must agree with the data
            special_tokens.add_around_text(backend, [self.bos] if self.bos else [], after)

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        encodings = self._encode_batch(self._plain.encode_batch_fast, texts)
        return [np.array(encoding.ids, self.dtype) for encoding in encodings]

    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        # Encode the whole text, as a trainer would: a part on its own may tokenise differently.
        texts = ["".join(turns) for turns in conversations]
        encodings = self._encode_batch(self._chat.encode_batch, texts)
        found = []
        for turns, encoding in zip(conversations, encodings, strict=True):
            starts, ends = np.array(encoding.offsets, np.int64).reshape(-1, 2).T
            part_ends = np.cumsum([len(part) for part in turns])
            part = np.searchsorted(part_ends, np.maximum(starts, ends - 1), side="right")
            found.append(TokenIds(np.array(encoding.ids, self.dtype), part % 2 == 1))
        return found

    @cached_property
    def _chat(self) -> tokenizers.Tokenizer:
        """Copy of the backend that parses special tokens in text, as conversations need."""
        return tokenizers.Tokenizer.from_str(self._backend.to_str())

    def _encode_batch(self, encode: Any, texts: Sequence[str]) -> list[tokenizers.Encoding]:
        try:
            return encode(texts, add_special_tokens=False)
        except Exception as error:  # the library raises nothing narrower
            raise InputError(f"{self.name} cannot encode this corpus: {error}.") from error

    def decode(self, tokens: np.ndarray) -> str:
        return self._backend.decode(tokens.tolist(), skip_special_tokens=False)

    def save(self, folder: Path) -> None:
        # The generic class takes tokenizer.json as it is. A model's own class may rebuild it.
        settings = {**self.settings, "tokenizer_class": "PreTrainedTokenizerFast"}
        write_text(folder / "tokenizer.json", self._backend.to_str())
        write_text(folder / "tokenizer_config.json", json.dumps(settings, indent=2))


class PythonTokenizer(Tokenizer):
    """A transformers tokenizer that has no tokenizer.json form, such as ByT5's."""

    def __init__(
        self, name: str, backend: Any, settings: dict[str, Any], add_bos: bool | None
    ) -> None:
        vocab = backend.get_vocab()
        backend.eos_token = _choose_eos(name, settings.get("eos_token"), vocab)
        definition = json.dumps([type(backend).__name__, vocab], sort_keys=True)
        super().__init__(name, definition, vocab, settings | {"eos_token": backend.eos_token})
        self._backend = backend
        self.special, self.unknown_id = set(backend.all_special_tokens), backend.unk_token_id
        self.added = set(backend.get_added_vocab())
        if add_bos or (add_bos is None and backend.encode("a")[:1] == [backend.bos_token_id]):
            self._start_with(backend.bos_token)
        if hasattr(backend, "add_bos_token"):
            backend.add_bos_token = backend.init_kwargs["add_bos_token"] = bool(self.bos)

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        return [self._encode(text, as_text=True) for text in texts]

    def encode_turns(self, conversations: Sequence[Turns]) -> list[TokenIds]:
        return [
            join_turns([self._encode(part, as_text=False) for part in turns])
            for turns in conversations
        ]

    def _encode(self, text: str, as_text: bool) -> np.ndarray:
        options = {"add_special_tokens": False, "split_special_tokens": as_text, "verbose": False}
        return np.array(self._backend.encode(text, **options), self.dtype)

    def decode(self, tokens: np.ndarray) -> str:
        return self._backend.decode(tokens.tolist(), clean_up_tokenization_spaces=False)

    def save(self, folder: Path) -> None:
        self._backend.chat_template = self.settings.get("chat_template")
        self._backend.save_pretrained(folder)


def join_turns(parts: list[np.ndarray]) -> TokenIds:
    """Concatenate the tokens of alternating prompts and answers, and mark those of the answers."""
    is_answer = np.arange(len(parts)) % 2 == 1
    return TokenIds(np.concatenate(parts), np.repeat(is_answer, [len(part) for part in parts]))


def _choose_eos(name: str, asked: str | None, vocab: dict[str, int]) -> str:
    """Return the end token: `asked` if given, else the first usual one in `vocab`."""
    for token in [asked] if asked else _USUAL_EOS_TOKENS:
        if token in vocab:
            return token
    lacks = f"has no token {asked!r}" if asked else "does not say which token ends a document"
    raise InputError(f"The tokenizer {name} {lacks}. Set data.eos_token to one of its tokens.")

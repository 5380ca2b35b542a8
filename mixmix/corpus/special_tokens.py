"""Inspect and modify how a `tokenizers.Tokenizer` handles its special tokens."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from tokenizers import Tokenizer
from tokenizers.processors import TemplateProcessing


def find(backend: Tokenizer, settings: Mapping[str, Any]) -> set[str]:
    """Return the tokenizer's special tokens.

    A declared start or end token is included only if it looks like <x> or [x]. A plain word or a
    newline that is used to end documents remains ordinary text.
    """
    flagged = {one.content for one in backend.get_added_tokens_decoder().values() if one.special}
    declared = (settings.get(role) or "" for role in ("bos_token", "eos_token"))
    return flagged | {token for token in declared if re.fullmatch(r"<.+>|\[.+\]", token)}


def unknown_id(backend: Tokenizer, definition: str) -> int | None:
    if token := getattr(backend.model, "unk_token", None):
        return backend.token_to_id(token)
    found = re.search(r'"type":"Unigram","unk_id":(\d+)', definition)
    return int(found[1]) if found else None


def reachable_from_text(
    backend: Tokenizer, special: Collection[str], unknown: int | None
) -> set[str]:
    """Return the special tokens that plain text can encode to, as SentencePiece models allow."""
    found = set()
    for token in special:
        with suppress(Exception):  # a tokenizer with no unknown token may fail to encode it
            ids = backend.encode(token, add_special_tokens=False).ids
            if backend.token_to_id(token) in set(ids) - {unknown}:
                found.add(token)
    return found


def hide_tokens(definition: str, tokens: Collection[str]) -> Tokenizer:
    """Build the tokenizer in `definition` with `tokens` renamed, so no text encodes to them."""

    def renamed(token: str) -> str:
        return f"\0hidden\0{token}" if token in tokens else token

    stored = json.loads(definition)
    model = stored["model"]
    for added in stored["added_tokens"]:
        added["content"] = renamed(added["content"])
    if isinstance(model["vocab"], dict):
        model["vocab"] = {renamed(token): number for token, number in model["vocab"].items()}
    else:
        model["vocab"] = [[renamed(token), score] for token, score in model["vocab"]]
    if "merges" in model:
        model["merges"] = [m for m in model["merges"] if {*m, "".join(m)}.isdisjoint(tokens)]
    backend = Tokenizer.from_str(json.dumps(stored))
    backend.encode_special_tokens = True
    return backend


def added_around_text(backend: Tokenizer) -> tuple[list[str], list[str]]:
    """Return the tokens that the tokenizer adds before a text, and those it adds after."""
    text = backend.encode("", add_special_tokens=False)
    text.pad(1, pad_token="\0text")
    tokens = backend.post_process(text).tokens
    place = tokens.index("\0text")
    return tokens[:place], tokens[place + 1 :]


def add_around_text(backend: Tokenizer, before: list[str], after: list[str]) -> None:
    """Make the tokenizer add the tokens `before` and `after` to every text, in place."""
    ids = [(token, backend.token_to_id(token)) for token in {*before, *after}]
    single = [*before, "$A", *after]
    backend.post_processor = TemplateProcessing(single, [*single, *before, "$B", *after], ids)

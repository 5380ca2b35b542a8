"""The user's examples of what a language model must keep, as prompts and as whole texts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from os.path import commonprefix
from typing import Any

import numpy as np
from jinja2 import TemplateError

from mixmix.data.groups import is_map_style
from mixmix.data.windows import PAD
from mixmix.errors import InputError, listed
from mixmix.readers.conversations import Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.prompts import FieldsOrPrompt
from mixmix.readers.record_forms import TokenIds
from mixmix.training.keep.generation import CONTEXT_TOKENS, Sample, in_template

MOST_READ = 100_000
"""Examples of a stream or of files."""
_FIELDS = FieldsOrPrompt()


def shuffled(dataset: Any, seed: int) -> Iterator[Any]:
    """A dataset's examples in a random order. Those that are never asked for are not read."""
    if not is_map_style(dataset):
        dataset = list(islice(dataset, MOST_READ))
    return (dataset[row] for row in np.random.default_rng(seed).permutation(len(dataset)).tolist())


def samples_of(example: Any, name: str, tokenizer: Any, length: int, most: int) -> list[Sample]:
    """An example as samples of at most `most` tokens. A prompt's has nothing after it yet.

    Args:
        length: a plain text is cut into pieces that each predict so many tokens.
    """
    with _naming(name):
        document = _document(example)
        if tokenizer is None and not isinstance(document, TokenIds):
            raise BrokenRecordError("it is text, and there is no tokenizer. Give one")
        if isinstance(document, Conversation):
            return [_within(_of_conversation(document, tokenizer), length, most)]
    if isinstance(document, str):
        tokens = tokenizer(document, verbose=False)["input_ids"]
    elif not document.counts.any():
        return [_within(Sample(document.ids.tolist(), len(document.ids)), length, most)]
    elif (prompt := int(document.counts.argmax())) > 1:
        return [_within(Sample(document.ids.tolist(), prompt), length, most)]
    else:
        tokens = document.ids.tolist()
    return _pieces(tokens, length)


def _document(example: Any) -> str | Conversation | TokenIds:
    """By the corpus's own readers. A prompt is a conversation with no answer."""
    if isinstance(example, Conversation | TokenIds):
        return example
    if isinstance(example, str):
        example = {"prompt": example}
    elif isinstance(example, list) and example and isinstance(example[0], Mapping):
        example = {"messages": example}
    elif not isinstance(example, Mapping):
        tokens = np.asarray(example).ravel()
        example = {"input_ids": tokens[tokens != PAD]}
    row = {
        k: v.tolist() if hasattr(v, "tolist") else v for k, v in example.items() if v is not None
    }
    if not _FIELDS.fit(row):
        raise BrokenRecordError(
            f"it has the columns {listed(row)}. Give it `text`, `messages`, `prompt` or `input_ids`"
        )
    return _FIELDS.read(row)


def _of_conversation(conversation: Conversation, tokenizer: Any) -> Sample:
    """Its last answer counts. If the user has the last word, it is a prompt."""
    messages, tools = conversation.messages, conversation.tools
    is_answered = bool(messages) and messages[-1]["role"] == "assistant"
    prompt = in_template(tokenizer, messages[:-1] if is_answered else messages, True, tools)
    if not prompt:
        raise BrokenRecordError("its prompt is empty. Remove it")
    if not (is_answered and messages[-1]["content"].strip()):
        return Sample(prompt, len(prompt))
    whole = in_template(tokenizer, messages, False, tools)
    return Sample(whole, max(len(commonprefix([prompt, whole])), 1))  # noqa: RUF071 (no paths)


def _pieces(tokens: list[int], length: int) -> list[Sample]:
    """A plain text as samples that each read `length` tokens, or what is left."""
    cuts = range(0, len(tokens) - 1, length)
    pieces = [Sample(tokens[at : at + length + 1], CONTEXT_TOKENS if at else 1) for at in cuts]
    return [piece for piece in pieces if not piece.is_prompt]


def _within(sample: Sample, length: int, most: int) -> Sample:
    """Without the start of a long prompt, so that `length` tokens of answer fit, or its end."""
    cut = max(sample.prompt - (most - length), 0)
    return Sample(sample.tokens[cut : cut + most], sample.prompt - cut)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (BrokenRecordError, TemplateError) as problem:
        raise InputError(
            f"An example of {name!r} in `keep` cannot be used: {problem}."
        ) from problem

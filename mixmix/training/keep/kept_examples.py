"""Convert the user's `keep` examples into tokenised samples: prompts, answers or plain texts."""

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
from mixmix.training.keep.generation import CONTEXT_TOKENS, Sample, tokenize_chat

MAX_EXAMPLES_READ = 100_000
"""Maximum `keep` examples read from a stream or from files."""
_FIELDS = FieldsOrPrompt()


def shuffled(dataset: Any, seed: int) -> Iterator[Any]:
    """Iterate over a dataset in random order. A map-style dataset's rows are read on demand."""
    if not is_map_style(dataset):
        dataset = list(islice(dataset, MAX_EXAMPLES_READ))
    return (dataset[row] for row in np.random.default_rng(seed).permutation(len(dataset)).tolist())


def example_to_samples(
    example: Any, name: str, tokenizer: Any, length: int, max_tokens: int
) -> list[Sample]:
    """Tokenise one `keep` example into samples. A lone prompt gives an unanswered sample.

    Args:
        name: the kept set's name, for error messages.
        length: tokens to predict per sample. A plain text is cut into pieces of this length.
        max_tokens: maximum tokens in a sample, including its prompt.
    """
    with _errors_named(name):
        document = _parse(example)
        if tokenizer is None and not isinstance(document, TokenIds):
            raise BrokenRecordError("it is text, and there is no tokenizer. Pass a tokenizer")
        if isinstance(document, Conversation):
            return [_truncate(_conversation_sample(document, tokenizer), length, max_tokens)]
    if isinstance(document, str):
        tokens = tokenizer(document, verbose=False)["input_ids"]
    elif not document.counts.any():
        return [_truncate(Sample(document.ids.tolist(), len(document.ids)), length, max_tokens)]
    elif (prompt := int(document.counts.argmax())) > 1:
        return [_truncate(Sample(document.ids.tolist(), prompt), length, max_tokens)]
    else:
        tokens = document.ids.tolist()
    return _split_text(tokens, length)


def _parse(example: Any) -> str | Conversation | TokenIds:
    """Parse one example with the corpus readers. A string is read as an unanswered prompt."""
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
            f"it has the columns {listed(row)}, but needs `text`, `messages`, `prompt` or "
            "`input_ids`"
        )
    return _FIELDS.read(row)


def _conversation_sample(conversation: Conversation, tokenizer: Any) -> Sample:
    """Tokenise a conversation so that only its final answer counts in the loss.

    A conversation that does not end in an answer becomes a prompt, for the model to answer later.
    """
    messages, tools = conversation.messages, conversation.tools
    is_answered = bool(messages) and messages[-1]["role"] == "assistant"
    prompt = tokenize_chat(tokenizer, messages[:-1] if is_answered else messages, True, tools)
    if not prompt:
        raise BrokenRecordError("its prompt is empty. Remove it")
    if not (is_answered and messages[-1]["content"].strip()):
        return Sample(prompt, len(prompt))
    whole = tokenize_chat(tokenizer, messages, False, tools)
    return Sample(whole, max(len(commonprefix([prompt, whole])), 1))  # noqa: RUF071 (not paths)


def _split_text(tokens: list[int], length: int) -> list[Sample]:
    """Cut a plain text into consecutive samples of up to `length` input tokens."""
    cuts = range(0, len(tokens) - 1, length)
    pieces = [Sample(tokens[at : at + length + 1], CONTEXT_TOKENS if at else 1) for at in cuts]
    return [piece for piece in pieces if not piece.is_prompt]


def _truncate(sample: Sample, length: int, max_tokens: int) -> Sample:
    """Truncate a sample to `max_tokens`.

    A long prompt loses its start, to leave room for `length` answer tokens. Then the answer loses
    its end.
    """
    cut = max(sample.prompt - (max_tokens - length), 0)
    return Sample(sample.tokens[cut : cut + max_tokens], sample.prompt - cut)


@contextmanager
def _errors_named(name: str) -> Iterator[None]:
    """Re-raise parsing and template errors as an InputError with the kept set's name."""
    try:
        yield
    except (BrokenRecordError, TemplateError) as problem:
        raise InputError(
            f"An example of {name!r} in `keep` cannot be used: {problem}."
        ) from problem

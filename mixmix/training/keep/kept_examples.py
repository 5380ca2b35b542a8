"""Convert the user's `keep` examples into tokenised samples: prompts, answers or plain texts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer_files import wrap_tokenizer
from mixmix.data.groups import is_map_style
from mixmix.data.windows import PAD
from mixmix.errors import InputError
from mixmix.readers.conversations import Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import Fields, TokenIds
from mixmix.training.keep.generation import CONTEXT_TOKENS, Sample

MAX_EXAMPLES_READ = 100_000
"""Maximum `keep` examples read from a stream or from files."""


def shuffled(dataset: Any, seed: int) -> Iterator[Any]:
    """Iterate over a dataset in random order. A map-style dataset's rows are read on demand."""
    if not is_map_style(dataset):
        dataset = list(islice(dataset, MAX_EXAMPLES_READ))
    return (dataset[row] for row in np.random.default_rng(seed).permutation(len(dataset)).tolist())


@dataclass(frozen=True)
class SampleReader:
    """Tokenises `keep` examples into samples. A lone prompt gives an unanswered sample."""

    tokenizer: Any
    length: int
    """Tokens to predict per sample. A plain text is cut into pieces of this length."""
    max_tokens: int
    """Maximum tokens in a sample, including its prompt."""
    ignores_template: bool = False
    """True for a base model that comes with a chat template that it was not trained with."""
    joins_pairs: bool = False
    """True if the run trains on a `prompt` and its `completion` joined, with no template."""

    @cached_property
    def renderer(self) -> Renderer:
        return Renderer(wrap_tokenizer(self.tokenizer))

    def samples(self, example: Any, name: str) -> list[Sample]:
        try:
            tokens, counts = self._joined(example) or self._tokenise(_content(example))
        except BrokenRecordError as problem:
            message = f"An example of {name!r} in `keep` cannot be used: {problem}."
            raise InputError(message) from problem
        if counts[1:].all() and counts.any():
            return _split_text(tokens.tolist(), self.length)
        prompt = max(int(counts.argmax()), 1) if counts.any() else len(tokens)
        # A long prompt loses its start, and a long answer loses its end.
        cut = max(prompt - (self.max_tokens - self.length), 0)
        kept = slice(cut, cut + self.max_tokens)
        masked = np.flatnonzero(~counts[kept]).tolist()
        skipped = tuple(place for place in masked if place > prompt - cut)
        return [Sample(tokens[kept].tolist(), prompt - cut, skipped)]

    def _joined(self, example: Any) -> TokenIds | None:
        """Tokenise a prompt and its completion as TRL does, if the run trains on that form."""
        if not (self.joins_pairs and isinstance(example, Mapping)):
            return None
        prompt, completion = example.get("prompt"), example.get("completion")
        if not (isinstance(prompt, str) and isinstance(completion, str) and completion):
            return None
        end = self.tokenizer.eos_token
        ids = self._tokenise(prompt + completion.removesuffix(end) + end).ids
        return TokenIds(ids, np.arange(len(ids)) >= len(self._tokenise(prompt).ids))

    def _tokenise(self, content: str | Conversation | TokenIds) -> TokenIds:
        if isinstance(content, TokenIds):
            return content
        if self.tokenizer is None:
            raise BrokenRecordError("it is text, and there is no tokenizer. Pass a tokenizer")
        if isinstance(content, str):
            ids = np.array(self.tokenizer(content, verbose=False)["input_ids"])
            return TokenIds(ids, np.ones(len(ids), bool))
        if not content.answers:  # the model answers the last question
            if content.messages and content.messages[-1]["role"] == "assistant":
                content = content._replace(messages=content.messages[:-1])
            if not (text := "".join(turn["content"] for turn in content.messages)):
                raise BrokenRecordError("its prompt is empty. Remove it")
            if self.ignores_template or not self.tokenizer.chat_template:
                ids = self._tokenise(text).ids  # a base model continues the bare text
                return TokenIds(ids, np.zeros(len(ids), bool))
        return self.renderer.tokens([content])[0]


def _content(example: Any) -> str | Conversation | TokenIds:
    """Read one example with the corpus readers. A string is read as an unanswered prompt."""
    if isinstance(example, Conversation | TokenIds):
        return example
    if isinstance(example, str):
        example = {"prompt": example}
    elif isinstance(example, list) and example and isinstance(example[0], Mapping):
        example = {"messages": example}
    elif not isinstance(example, Mapping):
        tokens = np.asarray(example).ravel()
        example = {"input_ids": tokens[tokens != PAD]}
    return Fields(allows_prompts=True).read_python(example).content


def _split_text(tokens: list[int], length: int) -> list[Sample]:
    """Cut a plain text into consecutive samples of up to `length` input tokens."""
    cuts = range(0, len(tokens) - 1, length)
    pieces = [Sample(tokens[at : at + length + 1], CONTEXT_TOKENS if at else 1) for at in cuts]
    return [piece for piece in pieces if not piece.is_prompt]

"""Text drawn from a language model just as it predicts it, in batches."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixmix.errors import InputError
from mixmix.training.keep.teacher import draw
from mixmix.training.kernels.architecture import computing_device

QUESTION_TOKENS = 32
"""The most in a user's turn that the model makes up."""
CONTEXT_TOKENS = 5
"""The middle of a text is predicted after so many. With fewer, the gradient is mostly noise."""
OPENINGS = 4
"""One of so many of the model's own texts begins at the start token."""
_PLACE = "mixmix-question"
_AS_PREDICTED = {
    "do_sample": False,  # `_Drawing` does that
    "num_beams": 1,
    "num_return_sequences": 1,
    "repetition_penalty": 1.0,
    "no_repeat_ngram_size": 0,
    "temperature": 1.0,
    "top_p": 1.0,
    "top_k": 50,
    "max_length": None,
    "return_dict_in_generate": False,
    "use_cache": True,
}
"""These overrule the settings that a model brings for its answers."""


class Sample(NamedTuple):
    tokens: list[int]
    prompt: int = 1
    """So many of the first tokens are given, and their prediction does not count."""

    @property
    def is_prompt(self) -> bool:
        return self.prompt >= len(self.tokens)


def positions_of(model: Any) -> int:
    return getattr(model.config.get_text_config(), "max_position_embeddings", None) or sys.maxsize


def is_language_model(model: Any) -> bool:
    """Whether it goes on from a text by itself, with no encoder."""
    can_generate = getattr(model, "can_generate", lambda: False)()
    is_on_text = getattr(model, "main_input_name", None) == "input_ids"
    return can_generate and is_on_text and not model.config.is_encoder_decoder


def has_chat_template(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def in_template(tokenizer: Any, messages: list[Any], asks: bool, tools: Any = None) -> list[int]:
    """A conversation's tokens and, if it `asks`, those that open the answer."""
    if not has_chat_template(tokenizer):
        return tokenizer("".join(message["content"] for message in messages))["input_ids"]
    text = tokenizer.apply_chat_template(
        messages, tools=tools, tokenize=False, add_generation_prompt=asks
    )
    return tokenizer(text, add_special_tokens=False)["input_ids"]


@dataclass(frozen=True)
class Writer:
    model: Any
    tokenizer: Any
    rows: int
    """In a batch."""
    generator: torch.Generator
    advance: Callable[[int], None]
    """Is told of each finished batch's rows."""

    def own_texts(self, count: int, length: int) -> list[Sample]:
        """Texts of which the model reads `length` tokens. After an end token, another begins.

        Most start from a random word. That gives the middles of texts on every subject, where the
        start token alone gives few kinds of opening, and a model held on those drifts elsewhere.
        """
        start, config = self._start_token(), self.model.config.get_text_config()
        words = min(config.vocab_size, getattr(self.tokenizer, "vocab_size", config.vocab_size))
        firsts = torch.randint(words, (count,), generator=self.generator).tolist()
        opening = [start] if self._always_reads(start) else []
        prompts = [[*opening, w] if n % OPENINGS else [start] for n, w in enumerate(firsts)]
        given = min(CONTEXT_TOKENS, length)
        return [
            Sample(one.tokens[: length + 1], given if number % OPENINGS else 1)
            for number, one in enumerate(self._continued(prompts, length, []))
        ]

    def own_questions(self, count: int) -> list[Sample]:
        """What a chat model asks itself, if it is left to write the user's turn."""
        tokenizer, asked = self.tokenizer, [{"role": "user", "content": _PLACE}]
        opening = tokenizer.apply_chat_template(asked, tokenize=False).partition(_PLACE)[0]
        opened = tokenizer(opening.rstrip(" "), add_special_tokens=False)["input_ids"]
        prompts = []
        for one in self.answers([opened] * count, QUESTION_TOKENS):
            question = tokenizer.decode(one.tokens[one.prompt :], skip_special_tokens=True).strip()
            prompts.append(in_template(tokenizer, [{"role": "user", "content": question}], True))
        return [Sample(prompt, len(prompt)) for prompt in prompts]

    def answers(self, prompts: Sequence[list[int]], length: int) -> list[Sample]:
        """Each prompt with up to `length` more tokens."""
        room = positions_of(self.model) - max(map(len, prompts), default=0)
        return self._continued(prompts, min(length, room), self._end_tokens())

    def _continued(
        self, prompts: Sequence[list[int]], length: int, ends: list[int]
    ) -> list[Sample]:
        samples = []
        for first in range(0, len(prompts), self.rows):
            batch = prompts[first : first + self.rows]
            for prompt, written in zip(batch, self._generate(batch, length, ends), strict=True):
                samples.append(Sample([*prompt, *written], len(prompt)))
            self.advance(len(batch))
        return samples

    def _generate(
        self, prompts: Sequence[list[int]], length: int, ends: list[int]
    ) -> list[list[int]]:
        width = max(map(len, prompts))
        tokens = torch.tensor([[0] * (width - len(one)) + one for one in prompts])
        is_real = torch.arange(width) >= torch.tensor([[width - len(one)] for one in prompts])
        rows = self.model.generate(
            input_ids=tokens.to(computing_device(self.model)),
            attention_mask=is_real.long().to(computing_device(self.model)),
            logits_processor=[_Drawing(self.generator)],
            max_new_tokens=length,
            eos_token_id=ends or None,
            pad_token_id=ends[0] if ends else 0,
            **_AS_PREDICTED,
        )[:, width:].tolist()
        stops = (
            next((n + 1 for n, token in enumerate(row) if token in ends), None) for row in rows
        )
        return [row[:stop] for row, stop in zip(rows, stops, strict=True)]

    def _start_token(self) -> int:
        config = self.model.config.get_text_config()
        # Some configs name a start token that the tokenizer lacks, and that was never trained.
        for holder in (self.tokenizer, config):
            for name in ("bos_token_id", "eos_token_id"):
                token = getattr(holder, name, None)
                if isinstance(token, int) and 0 <= token < config.vocab_size:
                    return token
        raise InputError(
            "The model has no token that starts or ends a text, so it cannot write its own "
            "samples. Give `keep` prompts or examples."
        )

    def _always_reads(self, start: int) -> bool:
        if self.tokenizer is not None:
            return self.tokenizer("a")["input_ids"][:1] == [start]
        return start not in self._end_tokens()

    def _end_tokens(self) -> list[int]:
        own = self.model.generation_config.eos_token_id
        ends = [*(own if isinstance(own, list) else [own])]
        ends.append(getattr(self.tokenizer, "eos_token_id", None))
        return sorted({token for token in ends if token is not None})


class _Drawing:
    """Leaves one drawn word to each row, by a generator of its own and not the run's."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator = generator

    def __call__(self, tokens: Tensor, scores: Tensor) -> Tensor:
        quantiles = torch.rand(len(scores), 1, generator=self._generator)
        return scores.scatter(1, draw(scores.softmax(1), quantiles), torch.inf)

"""Sample text in batches from a language model's unmodified next-token distribution."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer import PLAIN_TEMPLATE
from mixmix.corpus.tokenizer_files import wrap_tokenizer
from mixmix.errors import InputError
from mixmix.readers.conversations import Conversation
from mixmix.training.keep.teacher import draw
from mixmix.training.kernels.architecture import computing_device, config_of, evaluating

QUESTION_TOKENS = 32
"""Maximum tokens in a user question that the model generates for itself."""
CONTEXT_TOKENS = 5
"""Leading tokens left out of the loss in a sample that starts in the middle of a text.

With less context than this, the gradient is mostly noise.
"""
OPENINGS = 4
"""One in this many generated texts begins at the start token; the rest at a random token."""
MIN_END_PROBABILITY = 1e-3
"""Probability that a chat model must give to the token that ends a turn, after a whole answer."""
_THINK, _END_THINK = "<think>", "</think>"
_PLACEHOLDER = "mixmix-question"
_RAW_SAMPLING = {
    "do_sample": False,  # `_Drawing` does the sampling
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
"""Overrides of the model's generation config, so that it samples its raw distribution."""


class Sample(NamedTuple):
    tokens: list[int]
    prompt: int = 1
    """Number of leading tokens that are only context, and do not count in the loss."""
    skipped: tuple[int, ...] = ()
    """Positions of later tokens that do not count either, such as a second question's."""

    @property
    def is_prompt(self) -> bool:
        """True if the sample is only a prompt, with no answer yet."""
        return self.prompt >= len(self.tokens)


def context_length(model: Any) -> int:
    """Return the model's maximum context length, or `sys.maxsize` if its config has none."""
    config = config_of(model).get_text_config()
    return getattr(config, "max_position_embeddings", None) or sys.maxsize


def is_chat_model(tokenizer: Any) -> bool:
    """Return True if the tokenizer has a chat template of its own, and not mixmix's plain one."""
    return PLAIN_TEMPLATE not in str(getattr(tokenizer, "chat_template", None) or PLAIN_TEMPLATE)


def end_tokens(model: Any, tokenizer: Any, end_of_turn: int | None = None) -> list[int]:
    configured: Any = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    ends = [*np.ravel(configured).tolist(), getattr(tokenizer, "eos_token_id", None), end_of_turn]
    return sorted({token for token in ends if token is not None})


def continue_prompts(
    model: Any,
    prompts: Sequence[Sequence[int]],
    length: int,
    ends: list[int],
    processors: list[Any],
) -> list[list[int]]:
    """Generate greedily after each prompt, up to `length` tokens or the first end token."""
    width = max(map(len, prompts))
    tokens = torch.tensor([[0] * (width - len(one)) + list(one) for one in prompts])
    is_real = torch.arange(width) >= torch.tensor([[width - len(one)] for one in prompts])
    rows = model.generate(
        input_ids=tokens.to(computing_device(model)),
        attention_mask=is_real.long().to(computing_device(model)),
        logits_processor=processors,
        max_new_tokens=length,
        eos_token_id=ends or None,
        pad_token_id=ends[0] if ends else 0,
        **_RAW_SAMPLING,
    )[:, 1 if config_of(model).is_encoder_decoder else width :].tolist()
    stops = (next((n + 1 for n, token in enumerate(row) if token in ends), None) for row in rows)
    return [row[:stop] for row, stop in zip(rows, stops, strict=True)]


def knows_its_template(model: Any, tokenizer: Any) -> bool:
    """Return True if the tokenizer has its own chat template, and the model was trained with it.

    Some base models, such as Qwen3's, come with a template whose tokens they never predict.
    """
    if not is_chat_model(tokenizer):
        return False
    renderer = Renderer(wrap_tokenizer(tokenizer))
    if (end := renderer.end_of_turn()) is None:
        return True
    question = {"role": "user", "content": "What is the capital of France?"}
    answer = {"role": "assistant", "content": "The capital of France is Paris."}
    ids = renderer.tokens([Conversation([question, answer], [1])])[0].ids.tolist()
    if max(ids) >= config_of(model).get_text_config().vocab_size:
        return False
    tokens = torch.tensor([ids[-min(context_length(model), 64) :]], device=computing_device(model))
    with evaluating(model):
        logits = model(input_ids=tokens, use_cache=False).logits
    return bool(logits.softmax(-1, dtype=torch.float32)[..., end].max() >= MIN_END_PROBABILITY)


def may_reason(tokenizer: Any) -> bool:
    """Return True if the model may reason between <think> and </think> before it answers."""
    template = getattr(tokenizer, "chat_template", None)
    return bool(template) and (_THINK in str(template) or _THINK in tokenizer.get_added_vocab())


@dataclass(frozen=True)
class Writer:
    """Generates texts, questions and answers from a model."""

    model: Any
    tokenizer: Any
    rows: int
    """Batch size for generation."""
    generator: torch.Generator
    advance: Callable[[int], None]
    """Progress callback, called with the number of rows in each finished batch."""

    def own_texts(self, count: int, length: int) -> list[Sample]:
        """Generate `count` unprompted texts of `length` input tokens, continuing past end tokens.

        Most start from a random token, which gives mid-text passages on many subjects. The start
        token alone gives only a few kinds of opening, and a model constrained on those still drifts
        elsewhere.
        """
        start, config = self._start_token(), config_of(self.model).get_text_config()
        vocab_size = min(
            config.vocab_size, getattr(self.tokenizer, "vocab_size", config.vocab_size)
        )
        first_tokens = torch.randint(vocab_size, (count,), generator=self.generator).tolist()
        opening = [start] if self._is_always_prepended(start) else []
        prompts = [
            [*opening, token] if number % OPENINGS else [start]
            for number, token in enumerate(first_tokens)
        ]
        context = min(CONTEXT_TOKENS, length)
        return [
            Sample(one.tokens[: length + 1], context if number % OPENINGS else 1)
            for number, one in enumerate(self._continue(prompts, length, []))
        ]

    def own_questions(self, count: int, renderer: Renderer) -> list[Sample]:
        """Have a chat model generate `count` user questions, and return them as chat prompts."""
        tokenizer, messages = self.tokenizer, [{"role": "user", "content": _PLACEHOLDER}]
        opening = tokenizer.apply_chat_template(messages, tokenize=False).partition(_PLACEHOLDER)[0]
        opening_ids = tokenizer(opening.rstrip(" "), add_special_tokens=False)["input_ids"]
        prompts = []
        for one in self.answers([opening_ids] * count, QUESTION_TOKENS):
            question = tokenizer.decode(one.tokens[one.prompt :], skip_special_tokens=True).strip()
            prompts.append(Conversation([{"role": "user", "content": question}], []))
        return [Sample(one.ids.tolist(), len(one.ids)) for one in renderer.tokens(prompts)]

    def answers(self, prompts: Sequence[list[int]], length: int) -> list[Sample]:
        """Extend each prompt with up to `length` generated tokens, stopping at an end token.

        Reasoning that would fill a whole sample is closed halfway, so that an answer follows it.
        """
        length = min(length, context_length(self.model) - max(map(len, prompts), default=0))
        ends = end_tokens(self.model, self.tokenizer)
        samples = self._continue(prompts, length, ends)
        if not may_reason(self.tokenizer):
            return samples
        close = self.tokenizer(f"\n{_END_THINK}", add_special_tokens=False)["input_ids"]
        rest, closed = length - length // 2 - len(close), {}
        for number, one in enumerate(samples):
            half = one.tokens[: one.prompt + length // 2]
            if rest > 0 and self._is_reasoning(one.tokens) and self._is_reasoning(half):
                closed[number] = half + close
        answered = self._continue(list(closed.values()), rest, ends)
        for number, one in zip(closed, answered, strict=True):
            samples[number] = samples[number]._replace(tokens=one.tokens)
        return samples

    def _is_reasoning(self, tokens: list[int]) -> bool:
        text = self.tokenizer.decode(tokens)
        return text.rfind(_THINK) > text.rfind(_END_THINK)

    def _continue(self, prompts: Sequence[list[int]], length: int, ends: list[int]) -> list[Sample]:
        samples = []
        for first in range(0, len(prompts), self.rows):
            batch = prompts[first : first + self.rows]
            rows = continue_prompts(self.model, batch, length, ends, [_Drawing(self.generator)])
            for prompt, written in zip(batch, rows, strict=True):
                samples.append(Sample([*prompt, *written], len(prompt)))
            self.advance(len(batch))
        return samples

    def _start_token(self) -> int:
        config = config_of(self.model).get_text_config()
        # Some configs name a start token that the tokenizer lacks, and that was never trained.
        for holder in (self.tokenizer, config):
            for name in ("bos_token_id", "eos_token_id"):
                token = getattr(holder, name, None)
                if isinstance(token, int) and 0 <= token < config.vocab_size:
                    return token
        raise InputError(
            "The model has no BOS or EOS token, so it cannot generate its own samples for "
            "keep=True. Give `keep` prompts or examples instead."
        )

    def _is_always_prepended(self, start: int) -> bool:
        """Return True if every input to the model begins with the token `start`."""
        if self.tokenizer is not None:
            return self.tokenizer("a")["input_ids"][:1] == [start]
        return start not in end_tokens(self.model, self.tokenizer)


class _Drawing:
    """Logits processor that samples each row's next token, and forces greedy search to pick it.

    It has its own random generator, so the run's random state is untouched.
    """

    def __init__(self, generator: torch.Generator) -> None:
        self._generator = generator

    def __call__(self, tokens: Tensor, scores: Tensor) -> Tensor:
        quantiles = torch.rand(len(scores), 1, generator=self._generator)
        return scores.scatter(1, draw(scores.softmax(1), quantiles), torch.inf)

"""Read examples as prompts with right answers, and have a model answer or embed the prompts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.fabric.utilities import move_data_to_device
from numpy.typing import NDArray

from mixmix.data.groups import GroupedData
from mixmix.data.stream import Draw
from mixmix.data.windows import PAD
from mixmix.training.devices import seeded
from mixmix.training.evaluation import measure_batches
from mixmix.training.keep.generation import context_length, continue_prompts
from mixmix.training.kernels.architecture import computing_device

Tokens = tuple[int, ...]

REPEATED_SHARE = 0.8
"""Share of examples whose answer must recur, for the answers to count as a set of classes."""
_TEXT_INPUTS = {
    *("input_ids", "attention_mask", "position_ids", "token_type_ids", "decoder_input_ids"),
    *("labels", "shift_labels", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k"),
}


class Question(NamedTuple):
    prompt: Tokens
    """Empty if the model's input is not one sequence of tokens."""
    answer: Tokens
    """The last answer's tokens, or a classifier's label."""


def are_classes(questions: Sequence[Question]) -> bool:
    """Return True if the answers come from a small set, so that most of them recur."""
    counts = Counter(question.answer for question in questions)
    return sum(n for n in counts.values() if n > 1) >= REPEATED_SHARE * len(questions)


@dataclass(frozen=True)
class Answerer:
    """A language model or classifier, with what it takes to ask it questions."""

    model: Any
    precision: Callable[[], AbstractContextManager[Any]]
    batch_size: int
    """Examples in a training batch. Four times as many fit without gradients."""
    decode: Callable[[Tokens], str] | None = None
    ends: Collection[int] = ()
    """Tokens that end an answer."""
    answer_marker: Tokens = ()
    """Tokens that open an answer. They locate it in rows whose prompts count in the loss too."""

    @property
    def generates(self) -> bool:
        return getattr(self.model, "can_generate", lambda: False)()

    def questions(self, groups: GroupedData, draw: Draw) -> Iterator[list[Question]]:
        """Yield each drawn row's questions: several if it is packed, and none for plain text."""
        for row in range(len(draw.rows)):
            with seeded(0):  # a collator may mask at random
                data = groups[draw.part(row, len(draw.rows))].data
            labels = data.get("labels") if isinstance(data, Mapping) else None
            is_usable = torch.is_tensor(labels) and not labels.is_floating_point()
            yield self._read(data) if is_usable else []

    def generate(
        self, prompts: Sequence[Tokens], length: int, choices: Collection[Tokens] = ()
    ) -> list[Tokens]:
        """Answer greedily with up to `length` tokens. With `choices`, answer with one of them."""

        def answer(batch: list[Tokens]) -> list[list[int]]:
            chooser = [_Choosing(choices)] if choices else []
            room = max(context_length(self.model) - max(map(len, batch)), 1)
            return continue_prompts(
                self.model, batch, min(length, room), sorted(self.ends), chooser
            )

        return list(map(tuple, self._by_length(prompts, answer)))

    def classify(self, groups: GroupedData, parts: Iterator[Draw]) -> list[Tokens]:
        """Return a classifier's likeliest label for each drawn row."""

        def label(part: Draw) -> list[int]:
            data = move_data_to_device(groups[part].data, computing_device(self.model))
            with self.precision():
                return self.model(**data)["logits"].argmax(1).tolist()

        return [(one,) for part in measure_batches(self.model, parts, label, 0) for one in part]

    def embed(self, prompts: Sequence[Tokens]) -> NDArray:
        """Return each prompt's mean hidden state and its last one, side by side.

        A model that is not from transformers gives no features.
        """
        model = self.model.get_base_model() if hasattr(self.model, "peft_config") else self.model
        if getattr(model, "base_model", model) is model:
            return np.zeros((len(prompts), 0))
        body = model.get_encoder() if model.config.is_encoder_decoder else model.base_model

        def states(batch: list[Tokens]) -> list[NDArray]:
            rows = [torch.tensor(one, device=computing_device(model)) for one in batch]
            tokens = torch.nn.utils.rnn.pad_sequence(rows, True, PAD)
            hidden = body(tokens.clamp(min=0), attention_mask=(tokens != PAD).long())[0].float()
            own = (row[: len(one)] for row, one in zip(hidden, batch, strict=True))
            return [torch.cat([row.mean(0), row[-1]]).cpu().numpy() for row in own]

        return np.array(self._by_length(prompts, states))

    def _by_length(self, prompts: Sequence[Tokens], run: Callable[[list[Tokens]], list]) -> list:
        """Call `run` on batches of similar length, and return its results in the prompts' order."""
        order = np.argsort(list(map(len, prompts)), kind="stable")
        size = 4 * self.batch_size
        batches = ([prompts[n] for n in order[at : at + size]] for at in range(0, len(order), size))
        with self.precision():
            found = [one for batch in measure_batches(self.model, batches, run) for one in batch]
        return [found[place] for place in np.argsort(order)]

    def _read(self, data: Mapping[str, Any]) -> list[Question]:
        """Read the questions in a batch of one row."""
        labels, tokens = data["labels"][0].numpy(), data.get("input_ids", torch.zeros(0))
        is_text = data.keys() <= _TEXT_INPUTS and torch.is_tensor(tokens) and tokens.ndim == 2
        tokens = tokens[0].numpy() if is_text else np.zeros(0, int)
        is_real = np.ones(len(tokens), bool)
        if is_text and data.get("attention_mask") is not None:
            is_real = data["attention_mask"][0].bool().numpy()
        if labels.ndim == 0:
            return [Question(_tuple(tokens[is_real]), (int(labels),))]
        if not (is_text and self.generates):
            return []
        if self.model.config.is_encoder_decoder:
            return [Question(_tuple(tokens[is_real]), _tuple(labels[labels != PAD]))]
        positions = data.get("position_ids", torch.arange(len(tokens))[None])[0].numpy()
        starts = np.flatnonzero(positions[is_real] == 0)[1:]
        parts = np.split(np.stack([tokens, labels != PAD])[:, is_real], starts, axis=1)
        return list(filter(None, (self._last_question(*part) for part in parts)))

    def _last_question(self, tokens: NDArray, counts: NDArray) -> Question | None:
        """Split a sequence where its last answer begins. Return None if it has no prompt."""
        stop = int(np.flatnonzero(counts).max(initial=-1)) + 1
        start = int(np.flatnonzero(counts[:stop] == 0).max(initial=0)) + 1
        if start == 1 and (width := len(self.answer_marker)):
            places = range(stop - 1, width, -1)
            opens = (at for at in places if _tuple(tokens[at - width : at]) == self.answer_marker)
            start = next(opens, 1)
        if not 1 < start < stop:
            return None
        return Question(_tuple(tokens[:start]), _tuple(tokens[start:stop]))


class _Choosing:
    """Logits processor that allows only the tokens that continue one of the choices."""

    def __init__(self, choices: Collection[Tokens]) -> None:
        self._next: dict[Tokens, set[int]] = {}
        self._prompt_length: int | None = None
        for choice in choices:
            for place, token in enumerate(choice):
                self._next.setdefault(choice[:place], set()).add(token)

    def __call__(self, tokens: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        self._prompt_length = self._prompt_length or tokens.shape[1]
        penalties = torch.zeros_like(scores)
        for row, written in enumerate(tokens[:, self._prompt_length :].tolist()):
            if allowed := self._next.get(tuple(written)):
                penalties[row] = -torch.inf
                penalties[row, list(allowed)] = 0
        return scores + penalties


def _tuple(tokens: NDArray) -> Tokens:
    return tuple(tokens.tolist())

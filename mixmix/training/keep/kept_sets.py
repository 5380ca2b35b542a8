"""Build and cache kept sets: batches to replay in training, and batches to measure drift on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypedDict, TypeVar

import numpy as np
import torch
import xxhash
from rich.console import Console
from rich.progress import Progress
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mixmix.data.ranks import Ranks
from mixmix.data.windows import PAD
from mixmix.errors import InputError
from mixmix.training.cache_files import load_cached, save_cached
from mixmix.training.keep.generation import (
    Sample,
    Writer,
    context_length,
    is_chat_model,
    may_reason,
)
from mixmix.training.keep.kept_examples import SampleReader, shuffled
from mixmix.training.keep.sample_budget import POOL, KeepPlan
from mixmix.training.keep.teacher import (
    MAX_DRAWS,
    MIN_DRAWS,
    Taught,
    divergence,
    record_teacher_predictions,
)
from mixmix.training.kernels.architecture import (
    computing_device,
    config_of,
    evaluating,
    is_language_model,
)
from mixmix.training.kernels.cross_entropy import LogitMap
from mixmix.training.kernels.output_layer import MIN_VOCABULARY

FORMAT_VERSION = 1
MAX_SAMPLE_TOKENS = 512
"""Maximum tokens in one sample, including its prompt."""
HELD_OUT_SHARE = 0.2
"""Maximum fraction of the user's examples that is held out from replay, to measure drift on."""
MIN_PROMPTS_TO_SPLIT = 10
"""Minimum prompts needed to hold some out.

With fewer, all are replayed, and drift is measured on separately sampled answers to them.
"""
SCORING_TOKENS = 256
"""Approximate tokens per held-out batch."""
SAME_MODEL = 1e-5
"""Drift, in nats per token, that rounding can explain."""

Batch = tuple[dict[str, Tensor], Tensor]
"""Model inputs, and a mask of the predictions that count in the loss."""


Row = TypeVar("Row")


class Parts(NamedTuple, Generic[Row]):
    replayed: list[Row]
    held_out: list[Row]


class KeptSet(TypedDict):
    replayed: list[Taught]
    held_out: list[Taught]


@dataclass(frozen=True)
class SetMaker:
    """Builds kept sets: samples, together with the starting model's predictions on them.

    Every rank builds the same sets, because all ranks of a sharded model must call it together.
    """

    model: Any
    tokenizer: Any
    plan: KeepPlan
    seed: int
    collate: Callable[[list[Any]], Any]
    """Collator for the examples, used only if the model is not a decoder-only language model."""
    cache: Path
    ranks: Ranks
    shows_progress: bool
    is_chat: bool
    """True if the model was trained with the tokenizer's chat template."""
    joins_pairs: bool
    logit_map: LogitMap | None

    def kept_set(self, name: str, examples: Any) -> KeptSet:
        """Build a kept set from `examples`, or from generated samples if `examples` is True.

        A language model's kept set is cached on disk, and loaded from there when possible.
        """
        if not is_language_model(self.model):
            with self._starting_model():
                return self._record_predictions(name, self._collate_examples(name, examples))
        given = None if examples is True else self._users_samples(name, examples)
        with self._starting_model():
            file = self.cache / f"{self._fingerprint(given)}.pt"
            stored = load_cached(file, FORMAT_VERSION, ["replayed", "held_out"])
            (is_missing,) = self.ranks.any([stored is None], computing_device(self.model))
            if stored and not is_missing:
                replayed, held_out = stored["replayed"], stored["held_out"]
                if self._predicts(replayed + held_out):
                    return KeptSet(replayed=replayed, held_out=held_out)
            batches = self._answer_and_batch(name, given or self._own_samples(name))
            made = self._record_predictions(name, batches)
        if self.ranks.rank == 0:
            with suppress(OSError):  # the cache is optional
                save_cached(file, FORMAT_VERSION, {"model": str(self.model.name_or_path), **made})
        return made

    def _users_samples(self, name: str, examples: Any) -> Parts[Sample]:
        """Tokenise enough of the user's examples, and split them into replayed and held-out.

        The two parts share no example, except when there are only a few prompts.
        """
        plan, reader = self.plan, self._reader()
        found, tokens, seen = [], 0, set()
        for example in shuffled(examples, self.seed):
            samples = reader.samples(example, name)
            # Skip copies, which could fall on both sides. A prompt gets a new answer each time.
            if not samples or (repr(samples) in seen and not samples[0].is_prompt):
                continue
            seen.add(repr(samples))
            found.append(samples)
            if len(found) > plan.held_out:
                tokens += sum(map(self._expected_tokens, samples))
            if tokens >= plan.pool_tokens and len(found) * HELD_OUT_SHARE >= plan.held_out:
                break
        is_few = len(found) < MIN_PROMPTS_TO_SPLIT
        found = [[one] for one in chain(*found)] if is_few else found
        are_few_prompts = is_few and found and all(one.is_prompt for (one,) in found)
        parts = Parts(found, found) if are_few_prompts else _split(name, found, plan.held_out)
        pieces = list(chain(*parts.replayed))
        replayed = [pieces[n] for n in np.random.default_rng(self.seed).permutation(len(pieces))]
        size = np.mean([self._expected_tokens(one) for one in replayed])
        return Parts(
            _fill_with_prompts(replayed, math.ceil(plan.pool_tokens / size)),
            _fill_with_prompts([one[len(one) // 2] for one in parts.held_out], plan.held_out),
        )

    def _reader(self) -> SampleReader:
        max_tokens = min(MAX_SAMPLE_TOKENS, context_length(self.model))
        length = min(self.plan.length, max_tokens // 2)
        ignores_template = is_chat_model(self.tokenizer) and not self.is_chat
        return SampleReader(self.tokenizer, length, max_tokens, ignores_template, self.joins_pairs)

    def _own_samples(self, name: str) -> Parts[Sample]:
        """Generate samples from the model: questions for a chat model, else plain texts."""
        plan = self.plan
        count = plan.held_out + math.ceil(plan.pool_tokens / plan.sample_tokens)
        with self._writing(name, count) as writer:
            if self.is_chat:
                samples = writer.own_questions(count, self._reader().renderer)
            else:
                samples = writer.own_texts(count, min(plan.length, context_length(self.model) - 2))
        return Parts(samples[plan.held_out :], samples[: plan.held_out])

    def _answer_and_batch(self, name: str, parts: Parts[Sample]) -> Parts[Batch]:
        """Generate an answer for each unanswered prompt, then pad all the samples into batches."""
        plan, samples = self.plan, [*parts.replayed, *parts.held_out]
        size = np.mean([self._expected_tokens(one) for one in samples])
        prompts = [one.tokens for one in samples if one.is_prompt]
        with self._writing(name, len(prompts)) as writer:
            answers = iter(writer.answers(prompts, plan.length))
        replayed, held_out = ([next(answers) if s.is_prompt else s for s in part] for part in parts)
        return Parts(
            [_pad(rows) for rows in _in_batches(replayed, plan.batch_tokens / size)],
            [_pad(rows) for rows in _in_batches(held_out, SCORING_TOKENS / size)],
        )

    def _expected_tokens(self, sample: Sample) -> int:
        return len(sample.tokens) - 1 + self.plan.length * sample.is_prompt

    @contextmanager
    def _writing(self, name: str, count: int) -> Iterator[Writer]:
        with self._progress(f"Generating samples for {name}", count) as advance:
            yield Writer(
                self.model, self.tokenizer, self.plan.writing_rows, _new_generator(), advance
            )

    def _collate_examples(self, name: str, examples: Any) -> Parts[Batch]:
        """Split and batch the user's examples, for a model that cannot generate its own samples."""
        if examples is True:
            raise InputError(
                "This model cannot generate samples, so keep=True cannot be used with it. "
                "Give `keep` a dataset of model inputs instead."
            )
        plan, rows = self.plan, shuffled(examples, self.seed)
        first = list(islice(rows, round(plan.held_out / HELD_OUT_SHARE)))
        size = count_tokens(self.collate(first)) / len(first) if first else 1
        found = first + list(islice(rows, math.ceil(plan.pool_tokens / size)))
        parts, batch_size = _split(name, found, plan.held_out), plan.batch_tokens / size
        return Parts(
            [self._batch(rows) for rows in _in_batches(parts.replayed, batch_size)],
            [self._batch(rows) for rows in _in_batches(parts.held_out, batch_size)],
        )

    def _batch(self, rows: list[Any]) -> Batch:
        data = self.collate(rows)
        if not isinstance(data, Mapping):
            raise InputError(
                "`keep` needs examples that collate to a mapping of a model's inputs. Use a "
                "collator that returns a dict of tensors."
            )
        inputs = {key: value for key, value in data.items() if torch.is_tensor(value)}
        needs_labels = config_of(self.model).is_encoder_decoder and self.model.can_generate()
        labels = inputs.get("labels") if needs_labels else inputs.pop("labels", None)
        if labels is not None and labels.ndim == 2 and not labels.is_floating_point():
            return inputs, labels != PAD
        return inputs, torch.ones(len(next(iter(inputs.values()))), dtype=torch.bool)

    def _record_predictions(self, name: str, parts: Parts[Batch]) -> KeptSet:
        """Record the starting model's predictions on every batch."""
        options = _new_generator(), self.logit_map, self._draws()
        recorded, count = [], len(parts.replayed)
        with self._progress(f"Recording predictions on {name}", sum(map(len, parts))) as advance:
            for inputs, mask in chain(*parts):
                recorded.append(record_teacher_predictions(self.model, inputs, mask, *options))
                advance(1)
        return KeptSet(replayed=recorded[:count], held_out=recorded[count:])

    def _predicts(self, batches: list[Taught]) -> bool:
        """Return True if the model still makes the predictions that are stored in `batches`.

        The cache key tries only a few tokens, and so misses a change that affects only others.
        """
        gaps = [abs(float(divergence(self.model, one, self.logit_map))) for one in batches]
        differs = sum(gaps) > SAME_MODEL * sum(one["predictions"] for one in batches)
        return not self.ranks.any([differs], computing_device(self.model))[0]

    def _draws(self) -> int:
        """Return the tokens to store per prediction. Too few add noise, if the tail is long."""
        if not (self.plan.pool_tokens and is_language_model(self.model)):
            return MIN_DRAWS
        if config_of(self.model).get_text_config().vocab_size < MIN_VOCABULARY:
            return MIN_DRAWS
        return min(MIN_DRAWS * POOL[1] // self.plan.pool_tokens, MAX_DRAWS)

    def _fingerprint(self, given: Any) -> str:
        """Return a kept set's cache key, from the model, the plan and the user's samples.

        The model is identified by its logits on a fixed input, so wrapping or sharding it does not
        change the key.
        """
        tokens = torch.arange(1, 5, device=computing_device(self.model))[None]
        logits = self.model(input_ids=tokens, use_cache=False).logits.float().cpu()
        template = getattr(self.tokenizer, "chat_template", None)
        settings = asdict(self.plan) | {"checks": None, "seed": self.seed, "template": template}
        settings["ends"] = getattr(self.tokenizer, "eos_token_id", None)
        if self._draws() != MIN_DRAWS:
            settings["draws"] = self._draws()
        if may_reason(self.tokenizer):
            settings["closes_reasoning"] = True
        text = repr((FORMAT_VERSION, settings, given)).replace(", skipped=()", "")  # as in 0.3
        return xxhash.xxh3_128_hexdigest(logits.numpy().tobytes() + text.encode())

    @contextmanager
    def _starting_model(self) -> Iterator[None]:
        """Run the model as the starting model: in eval mode, and otherwise exactly as it is.

        The random state is forked and seeded, so random masking does not affect the run's own.
        """
        with evaluating(self.model), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(self.seed)
            yield

    @contextmanager
    def _progress(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        shows = self.shows_progress and self.ranks.rank == 0 and total > 0
        with Progress(console=Console(stderr=True, markup=False), disable=not shows) as bar:
            task = bar.add_task(title.replace("[", "("), total=total)
            yield lambda done: bar.advance(task, done)


def count_tokens(data: Any) -> int:
    """Return the number of input tokens in a batch, or its number of rows if it is not text."""
    columns = data if isinstance(data, Mapping) else {"input_ids": data}
    if torch.is_tensor(tokens := columns.get("input_ids")):
        return tokens.numel()
    first = next(iter(columns.values()))
    return len(first[0] if isinstance(first, list | tuple) else first)


def _new_generator() -> torch.Generator:
    return torch.Generator().manual_seed(int(torch.randint(2**62, ())))


def _split(name: str, examples: list[Any], max_held_out: int) -> Parts[Any]:
    if len(examples) < 2:
        raise InputError(f"`keep` needs two or more examples in {name!r}, or at least one prompt.")
    count = min(math.ceil(HELD_OUT_SHARE * len(examples)), max_held_out)
    return Parts(examples[count:], examples[:count])


def _fill_with_prompts(samples: list[Sample], count: int) -> list[Sample]:
    """Return up to `count` samples, filling any shortfall by repeating the unanswered prompts.

    The model later generates a separate answer for each repeat. Samples that already have an answer
    are not repeated.
    """
    return list(islice(chain(samples, cycle(one for one in samples if one.is_prompt)), count))


def _in_batches(rows: Sequence[Any], size: float) -> Iterable[list[Any]]:
    step = max(round(size), 1)
    return (list(rows[first : first + step]) for first in range(0, len(rows), step))


def _pad(samples: list[Sample]) -> Batch:
    """Right-pad samples into a batch. A causal model then needs no attention mask."""
    tokens = pad_sequence([torch.tensor(one.tokens[:-1]) for one in samples], batch_first=True)
    positions = torch.arange(1, tokens.shape[1] + 1)
    masks = [(positions >= one.prompt) & (positions < len(one.tokens)) for one in samples]
    for mask, one in zip(masks, samples, strict=True):
        mask[[place - 1 for place in one.skipped]] = False
    return {"input_ids": tokens}, torch.stack(masks)

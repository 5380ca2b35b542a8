"""A kept set: batches to replay and batches to measure on, made once and saved."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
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
from mixmix.files import atomic
from mixmix.training.keep.generation import (
    Sample,
    Writer,
    has_chat_template,
    is_language_model,
    positions_of,
)
from mixmix.training.keep.kept_examples import samples_of, shuffled
from mixmix.training.keep.sample_budget import KeepPlan
from mixmix.training.keep.teacher import Taught, taught
from mixmix.training.kernels.architecture import computing_device, evaluating

FORMAT_VERSION = 1
MOST_TOKENS = 512
"""Of one example with its prompt."""
HELD_OUT_SHARE = 0.2
"""The most of the user's examples that are kept from replay."""
LEAST_SPLIT = 10
"""Fewer prompts than this are all replayed, and the drift is measured on other answers to them."""
SCORING_TOKENS = 256

Batch = tuple[dict[str, Tensor], Tensor]
"""A model's inputs, and which of its predictions count."""


Row = TypeVar("Row")


class Parts(NamedTuple, Generic[Row]):
    replayed: list[Row]
    held_out: list[Row]


class KeptSet(TypedDict):
    replayed: list[Taught]
    held_out: list[Taught]


@dataclass(frozen=True)
class SetMaker:
    """Every rank makes the same sets, since the ranks of a sharded model must call it together."""

    model: Any
    tokenizer: Any
    plan: KeepPlan
    seed: int
    collate: Callable[[list[Any]], Any]
    """For a model that is no language model."""
    cache: Path
    ranks: Ranks
    shows_progress: bool = True

    def kept_set(self, name: str, examples: Any) -> KeptSet:
        """From the user's examples or, for True, from what the model writes."""
        if not is_language_model(self.model):
            with self._as_it_began():
                return self._taught(name, self._collated(name, examples))
        given = None if examples is True else self._users_samples(name, examples)
        with self._as_it_began():
            file = self.cache / f"{self._fingerprint(given)}.pt"
            stored = _load(file)
            (is_missing,) = self.ranks.any([stored is None], computing_device(self.model))
            if stored and not is_missing:
                return stored
            made = self._taught(name, self._answered(name, given or self._own_samples(name)))
        if self.ranks.rank == 0:
            origin = {"format_version": FORMAT_VERSION, "model": str(self.model.name_or_path)}
            with suppress(OSError), atomic(file) as draft:  # a checkpoint has them too
                torch.save(origin | made, draft)
        return made

    def _users_samples(self, name: str, examples: Any) -> Parts[Sample]:
        """As many as the plan needs. No example is both replayed and held out."""
        plan, most = self.plan, min(MOST_TOKENS, positions_of(self.model))
        length, found, tokens = min(plan.length, most // 2), [], 0
        for example in shuffled(examples, self.seed):
            if samples := samples_of(example, name, self.tokenizer, length, most):
                found.append(samples)
            if len(found) > plan.held_out:
                tokens += sum(map(self._expected_tokens, samples))
            if tokens >= plan.pool_tokens and len(found) * HELD_OUT_SHARE >= plan.held_out:
                break
        is_few = len(found) < LEAST_SPLIT
        found = [[one] for one in chain(*found)] if is_few else found
        are_few_prompts = is_few and found and all(one.is_prompt for (one,) in found)
        parts = Parts(found, found) if are_few_prompts else _split(name, found, plan.held_out)
        pieces = list(chain(*parts.replayed))
        replayed = [pieces[n] for n in np.random.default_rng(self.seed).permutation(len(pieces))]
        size = np.mean([self._expected_tokens(one) for one in replayed])
        return Parts(
            _filled(replayed, math.ceil(plan.pool_tokens / size)),
            _filled([one[len(one) // 2] for one in parts.held_out], plan.held_out),
        )

    def _own_samples(self, name: str) -> Parts[Sample]:
        plan, is_chat = self.plan, has_chat_template(self.tokenizer)
        count = plan.held_out + math.ceil(plan.pool_tokens / plan.sample_tokens)
        with self._writing(name, count) as writer:
            length = min(plan.length, positions_of(self.model) - 2)
            samples = writer.own_questions(count) if is_chat else writer.own_texts(count, length)
        return Parts(samples[plan.held_out :], samples[: plan.held_out])

    def _answered(self, name: str, asked: Parts[Sample]) -> Parts[Batch]:
        """The samples in batches, with an answer to each prompt among them."""
        plan, samples = self.plan, [*asked.replayed, *asked.held_out]
        size = np.mean([self._expected_tokens(one) for one in samples])
        prompts = [one.tokens for one in samples if one.is_prompt]
        with self._writing(name, len(prompts)) as writer:
            answers = iter(writer.answers(prompts, plan.length))
        replayed, held_out = ([next(answers) if s.is_prompt else s for s in part] for part in asked)
        return Parts(
            [_padded(rows) for rows in _in_batches(replayed, plan.batch_tokens / size)],
            [_padded(rows) for rows in _in_batches(held_out, SCORING_TOKENS / size)],
        )

    def _expected_tokens(self, sample: Sample) -> int:
        return len(sample.tokens) - 1 + self.plan.length * sample.is_prompt

    @contextmanager
    def _writing(self, name: str, count: int) -> Iterator[Writer]:
        with self._progress(f"Writing for {name}", count) as advance:
            yield Writer(self.model, self.tokenizer, self.plan.writing_rows, _random(), advance)

    def _collated(self, name: str, examples: Any) -> Parts[Batch]:
        if examples is True:
            raise InputError(
                f"A {type(self.model).__name__} cannot write samples of what it knows, so "
                "keep=True has nothing to hold it to. Give `keep` a dataset of its inputs."
            )
        plan, rows = self.plan, shuffled(examples, self.seed)
        first = list(islice(rows, round(plan.held_out / HELD_OUT_SHARE)))
        size = tokens_in(self.collate(first)) / len(first) if first else 1
        found = first + list(islice(rows, math.ceil(plan.pool_tokens / size)))
        replayed, held_out = (
            [
                self._batch(self.collate(rows))
                for rows in _in_batches(part, plan.batch_tokens / size)
            ]
            for part in _split(name, found, plan.held_out)
        )
        return Parts(replayed, held_out)

    def _batch(self, data: Any) -> Batch:
        if not isinstance(data, Mapping):
            raise InputError("`keep` needs examples that collate to a mapping of a model's inputs.")
        inputs = {key: value for key, value in data.items() if torch.is_tensor(value)}
        is_read = self.model.config.is_encoder_decoder and self.model.can_generate()
        labels = inputs.get("labels") if is_read else inputs.pop("labels", None)
        if labels is not None and labels.ndim == 2 and not labels.is_floating_point():
            return inputs, labels != PAD
        return inputs, torch.ones(len(next(iter(inputs.values()))), dtype=torch.bool)

    def _taught(self, name: str, parts: Parts[Batch]) -> KeptSet:
        generator, done, count = _random(), [], len(parts.replayed)
        with self._progress(f"Predictions on {name}", sum(map(len, parts))) as advance:
            for inputs, counts in chain(*parts):
                done.append(taught(self.model, inputs, counts, generator))
                advance(1)
        return KeptSet(replayed=done[:count], held_out=done[count:])

    def _fingerprint(self, given: Any) -> str:
        """The model is known by what it predicts, whatever wraps or shards it."""
        tokens = torch.arange(1, 5, device=computing_device(self.model))[None]
        logits = self.model(input_ids=tokens, use_cache=False).logits.float().cpu()
        template = getattr(self.tokenizer, "chat_template", None)
        settings = asdict(self.plan) | {"checks": None, "seed": self.seed, "template": template}
        settings["ends"] = getattr(self.tokenizer, "eos_token_id", None)
        text = repr((FORMAT_VERSION, settings, given))
        return xxhash.xxh3_128_hexdigest(logits.numpy().tobytes() + text.encode())

    @contextmanager
    def _as_it_began(self) -> Iterator[None]:
        """With any adapter off. A collator that masks at random leaves the run's numbers alone."""
        without_adapter = getattr(self.model, "disable_adapter", nullcontext)
        with without_adapter(), evaluating(self.model), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(self.seed)
            yield

    @contextmanager
    def _progress(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        shows = self.shows_progress and self.ranks.rank == 0 and total > 0
        with Progress(console=Console(stderr=True, markup=False), disable=not shows) as bar:
            task = bar.add_task(title.replace("[", "("), total=total)
            yield lambda done: bar.advance(task, done)


def tokens_in(data: Any) -> int:
    """Those that a model reads of a batch, or its rows if it is not text."""
    columns = data if isinstance(data, Mapping) else {"input_ids": data}
    if torch.is_tensor(tokens := columns.get("input_ids")):
        return tokens.numel()
    first = next(iter(columns.values()))
    return len(first[0] if isinstance(first, list | tuple) else first)


def _random() -> torch.Generator:
    return torch.Generator().manual_seed(int(torch.randint(2**62, ())))


def _split(name: str, examples: list[Any], most_held_out: int) -> Parts[Any]:
    if len(examples) < 2:
        raise InputError(f"`keep` needs two or more examples of {name!r}, or one prompt.")
    count = min(math.ceil(HELD_OUT_SHARE * len(examples)), most_held_out)
    return Parts(examples[count:], examples[:count])


def _filled(samples: list[Sample], count: int) -> list[Sample]:
    """So many of them. Prompts that run out are asked again, for other answers."""
    return list(islice(chain(samples, cycle(one for one in samples if one.is_prompt)), count))


def _in_batches(rows: Sequence[Any], size: float) -> Iterable[list[Any]]:
    step = max(round(size), 1)
    return (list(rows[first : first + step]) for first in range(0, len(rows), step))


def _padded(samples: list[Sample]) -> Batch:
    """On the right, where a causal model needs no attention mask."""
    tokens = pad_sequence([torch.tensor(one.tokens[:-1]) for one in samples], batch_first=True)
    places = torch.arange(1, tokens.shape[1] + 1)
    counts = [(places >= one.prompt) & (places < len(one.tokens)) for one in samples]
    return {"input_ids": tokens}, torch.stack(counts)


def _load(file: Path) -> KeptSet | None:
    """None if it is missing, damaged or of another version, which only costs making it again."""
    try:
        stored = torch.load(file, weights_only=True)
    except (OSError, EOFError, RuntimeError, pickle.UnpicklingError):
        return None
    is_known = stored.get("format_version") == FORMAT_VERSION
    return KeptSet(replayed=stored["replayed"], held_out=stored["held_out"]) if is_known else None

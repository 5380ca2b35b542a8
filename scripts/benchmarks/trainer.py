"""Benchmark MixMaxTrainer against transformers' Trainer: step time and realised token shares."""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import datasets
import numpy as np
from transformers import DataCollatorForSeq2Seq, Trainer, TrainerCallback, TrainingArguments
from trl import SFTConfig

from benchmarks.measure import Row
from mixmix.hf import MixMaxSFTTrainer, MixMaxTrainer
from reproduction.finetune_setup import QUIET, chat_sources, small_model, small_tokenizer

REQUESTED = {"code": 0.3, "maths": 0.4, "medicine": 0.28, "verdicts": 0.02}
STEPS, BATCH, REPEATS = 400, 8, 24


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    sources, tokenizer = chat_sources(data), small_tokenizer(data)
    with tempfile.TemporaryDirectory() as out:

        def sft(weights: dict[str, float], **arguments: Any) -> Any:
            plain: Any = {"bf16": False, "gradient_checkpointing": False, "max_steps": STEPS}
            args = SFTConfig(out, **QUIET, **plain | arguments)
            settings: Any = {"processing_class": tokenizer, "weights": weights, "adapt": False}
            return MixMaxSFTTrainer(small_model(8, 1), args, train_dataset=sources, **settings)

        prepared = sft(REQUESTED).train_dataset
        tokenised = {
            n: each.select_columns(["input_ids", "labels"]) for n, each in prepared.items()
        }
        collator = DataCollatorForSeq2Seq(tokenizer)
        args = TrainingArguments(out, **QUIET, max_steps=STEPS)
        even = dict.fromkeys(REQUESTED, 0.25)
        fixed: Any = {"weights": even, "adapt": False}
        plain_trainer = MixMaxTrainer(small_model(8, 1), args, collator, tokenised, **fixed)
        packed = sft(even, packing=True, per_device_train_batch_size=2)
        trainers = {"`MixMaxTrainer`": plain_trainer, "`MixMaxSFTTrainer`, packed": packed}
        yield from _shares(trainers, even, tokenised)
        yield from _shares(
            {"`MixMaxSFTTrainer`": sft(REQUESTED, max_steps=60)}, REQUESTED, tokenised
        )
        yield _step_cost(out, tokenised["maths"], collator)


def _shares(
    trainers: dict[str, Any], weights: dict[str, float], tokenised: dict[str, datasets.Dataset]
) -> Iterator[Row]:
    """Compare requested and realised token shares, counting the labels that reach the model."""
    source_of_answer = {
        _answer(labels): group
        for group, source in enumerate(tokenised.values())
        for labels in source["labels"]
    }
    requested = np.array(list(weights.values()))
    mixed = datasets.interleave_datasets(list(tokenised.values()), requested.tolist(), seed=0)
    interleaved = _token_shares(list(mixed["labels"]), source_of_answer)
    for name, trainer in trainers.items():
        realised = _token_shares(_labels_trained_on(trainer), source_of_answer)
        yield Row(
            f"{name}, asked for {_percents(requested)}",
            f"`interleave_datasets`: {_percents(interleaved)}",
            _percents(realised),
            f"off by {100 * abs(realised - requested).max():.1f} points at most",
        )


def _labels_trained_on(trainer: Any) -> list[list[int]]:
    seen: list[list[int]] = []
    step = trainer.training_step

    def recording(model: Any, inputs: Any, *rest: Any) -> Any:
        seen.extend(inputs["labels"].tolist())
        return step(model, inputs, *rest)

    trainer.training_step = recording
    trainer.train()
    return seen


def _answer(labels: list[int]) -> tuple[int, ...]:
    return tuple(label for label in labels if label != -100)


def _token_shares(
    label_rows: list[list[int]], source_of_answer: dict[tuple[int, ...], int]
) -> np.ndarray:
    tokens = np.zeros(len(REQUESTED))
    for row in map(np.array, label_rows):
        # A packed row holds several answers, separated by masked prompts.
        boundaries = np.flatnonzero(np.diff(row == -100)) + 1
        for part in np.split(row, boundaries):
            if answer := _answer(part.tolist()):
                tokens[source_of_answer[answer]] += len(answer)
    return tokens / tokens.sum()


def _percents(shares: np.ndarray) -> str:
    return " / ".join(f"{100 * share:.1f}" for share in shares)


def _step_cost(out: str, examples: datasets.Dataset, collator: Any) -> Row:
    """Time a step of each trainer, on rows cut to one length so that the batches match in size."""
    long = examples.filter(lambda row: len(row["labels"]) >= 128)
    cut = long.map(lambda row: {key: values[-128:] for key, values in row.items()})
    parts = {str(part): cut.shard(4, part) for part in range(4)}
    args = TrainingArguments(out, **QUIET, max_steps=7, per_device_train_batch_size=BATCH)
    clocks = _Clock(), _Clock()
    for _ in range(REPEATS):  # alternate short runs, because machine load varies
        Trainer(small_model(), args, collator, cut, callbacks=[clocks[0]]).train()
        mixed = MixMaxTrainer(small_model(), args, collator, parts, adapt=False)
        mixed.add_callback(clocks[1])
        mixed.train()
    stock, ours = (1000 * statistics.median(clock.steps) for clock in clocks)
    return Row(
        f"a step on fixed weights: {BATCH} × 128 tokens, 2 layers of width 64",
        f"`Trainer`: {stock:.1f} ms",
        f"{ours:.1f} ms",
        f"{ours / stock - 1:+.1%}",
    )


class _Clock(TrainerCallback):
    """Records the CPU time between the ends of consecutive steps, which includes data loading."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self._last = 0.0

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        now = time.process_time()
        if state.global_step > 1:
            self.steps.append(now - self._last)
        self._last = now

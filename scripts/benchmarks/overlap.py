"""Benchmark the scan for held-out questions: its time, what it finds, and its false alarms."""

from __future__ import annotations

import gzip
import json
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from datasets import Dataset
from transformers import AutoTokenizer

from benchmarks.measure import Row, median_seconds
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer_files import wrap_tokenizer
from mixmix.data.overlap import Questions, Rows
from mixmix.hf.example_checks import OverlapCheck
from mixmix.readers.record_forms import Fields, TokenIds

ROWS, LENGTH = 1_000_000, 48
TOKENIZER = "HuggingFaceTB/SmolLM2-135M-Instruct"


def random_rows(count: int, seed: int) -> Dataset:
    """Return rows that share their first 16 tokens, and whose last 8 count in the loss."""
    ids = np.random.default_rng(seed).zipf(1.3, (count, LENGTH)).clip(max=50_000).astype(np.int32)
    ids[:, :16] = np.arange(16)
    columns = {"input_ids": ids, "labels": np.where(np.arange(LENGTH) < LENGTH - 8, -100, ids)}
    offsets = np.arange(count + 1) * LENGTH
    lists = {
        name: pa.ListArray.from_arrays(offsets, each.ravel()) for name, each in columns.items()
    }
    return Dataset(pa.table(lists), fingerprint=f"{count}-{seed}")


def scan(source: Dataset, targets: int) -> None:
    held_out = {f"target {n}": random_rows(200, n + 1) for n in range(targets)}
    OverlapCheck(removes=False)({"source": source}, held_out, None)


def planted_copies(data: Path) -> tuple[int, float, float]:
    """Return the number of tasks, and the shares of planted and of clean rows that are flagged.

    Each task's target has 50 examples. Its source has 25 of them under another system prompt and
    with a reworded answer, and 90 others. The settings were chosen on a task's first 250.
    """
    answers: dict[str, dict[str, str]] = defaultdict(dict)
    with gzip.open(data / "tasks" / "examples.jsonl.gz") as lines:
        for row in map(json.loads, lines):
            answers[row["task"]].setdefault(row["input"], row["output"].strip() or ".")
    with (data / "tasks" / "tasks.jsonl").open() as tasks:
        instructions = {task["task"]: task["definition"][:150] for task in map(json.loads, tasks)}
    renderer, fields = Renderer(wrap_tokenizer(AutoTokenizer.from_pretrained(TOKENIZER))), Fields()

    def tokens(task: str, pairs: list[tuple[str, str]], system: str, lead: str) -> list[TokenIds]:
        shared = {"system": system, "instruction": instructions[task]}
        records = (shared | {"input": asked, "output": lead + answer} for asked, answer in pairs)
        return renderer.tokens([fields.read(record).content for record in records])

    flagged = []
    for task in answers:
        if len(pairs := list(answers[task].items())[250:]) >= 140:
            target = tokens(task, pairs[:50], "You are a careful grader.", "")
            source = tokens(task, pairs[25:140], "Answer briefly!", "Well, ")
            questions = Questions({task: target}, renderer.tokenizer.special_ids)
            copies = questions.find(Rows.of([one.ids for one in source]))
            flagged.append(np.isin(range(115), copies.row))
    return len(flagged), np.mean(flagged, 0)[:25].mean(), np.mean(flagged, 0)[25:].mean()


def rows(data: Path | None) -> Iterator[Row]:
    source = random_rows(ROWS, 0)
    scans = partial(scan, source.take(ROWS // 10), 1), partial(scan, source, 1)
    tenth, one, many = median_seconds(*scans, partial(scan, source, 20))
    work = f"the overlap scan of {ROWS:,} rows of {LENGTH} tokens"
    yield Row(work, f"a tenth of the rows: {tenth:.2f} s", f"{one:.1f} s", f"{one / tenth:.1f}×")
    yield Row("the same for 20 targets", f"one: {one:.1f} s", f"{many:.1f} s", f"{many / one:.1f}×")
    if data:
        tasks, found, false = planted_copies(data)
        outcome = f"flags {false:.2%} of clean rows"
        yield Row(f"reworded copies in {tasks} tasks", "", f"finds {found:.1%}", outcome)

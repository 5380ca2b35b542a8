"""Build the selection trial's two pools, one of text and one of tasks, and their targets."""

from __future__ import annotations

import random
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

from reproduction.clusters import read
from reproduction.right_answers import tasks
from reproduction.targets.corpus import FILES, Corpus, Examples

MODEL = "EleutherAI/pythia-14m"
PAGES = ("article", "documentation", "forum", "product", "service", "collection", "listing")
ABSENT = "listing"
"""The type of page that the pool lacks."""
ROW_TOKENS = 48
ROWS_OF_A_KIND, ROWS_OF_A_TASK, ROWS_OF_A_SMALL_TASK = 2000, 300, 60
TEXT_EXAMPLES, TASK_EXAMPLES, TEST_EXAMPLES = 200, 100, 300

Record = dict[str, str]


class Problem(NamedTuple):
    pool: list[Record]
    target: list[Record]
    pool_rows: Examples
    """The pool as token ids. `target_rows` is the same for the target."""
    target_rows: Examples
    test: Examples | list[tasks.Pair]


def is_task(target: str) -> bool:
    """Return True for a task's number. Any other target names kinds of text, joined by " + "."""
    return target.isdigit()


def problem_for(data: str, target: str, seed: int) -> Problem:
    """Return the pool and the target. Each seed draws other examples of the target."""
    return (_task_problem if is_task(target) else _text_problem)(data, target, seed)


@dataclass(frozen=True)
class _WithPages(Corpus):
    def documents(self, kind: str) -> list[str]:
        if kind not in PAGES:
            return super().documents(kind)
        pages = read(self.data / "web" / "pages.jsonl.gz")
        return [page["text"] for page in pages if page["page_type"] == kind]


def _text_problem(data: str, target: str, seed: int) -> Problem:
    corpus, kinds = _corpus(data), target.split(" + ")

    def blend(part: str, count: int, seed: int) -> Examples:
        return [row for k in kinds for row in corpus.examples(k, part, count // len(kinds), seed)]

    rows, pool = _text_pool(data)
    wanted = blend("steer", TEXT_EXAMPLES, seed)
    return Problem(pool, _as_text(wanted), rows, wanted, blend("test", TEST_EXAMPLES, 0))


@cache
def _corpus(data: str) -> Corpus:
    return _WithPages(Path(data), tasks.tokenizer_of(MODEL), 1, ROW_TOKENS - 1)


@cache
def _text_pool(data: str) -> tuple[Examples, list[Record]]:
    kinds = [kind for kind in (*FILES, *PAGES) if kind != ABSENT]
    rows = [row for kind in kinds for row in _corpus(data).examples(kind, "train", ROWS_OF_A_KIND)]
    random.Random(0).shuffle(rows)
    return rows, _as_text(rows)


def _as_text(rows: Examples) -> list[Record]:
    texts = tasks.tokenizer_of(MODEL).batch_decode([row["input_ids"] for row in rows])
    return [{"text": text} for text in texts]


def _task_problem(data: str, target: str, seed: int) -> Problem:
    seen = tasks.read_tasks(data)[1][target][: tasks.TEST + tasks.DRAWN]
    # Tasks from one dataset share inputs, so others' rows that hold a part of these are left out.
    held_out = {part for prompt, _ in seen for part in tasks.parts_of(prompt)}
    pairs, rows = [], []
    for task, parts, pair, row in _task_pool(data):
        if task == target or held_out.isdisjoint(parts):
            pairs.append(pair)
            rows.append(row)
    test, drawn = _unnamed(seen[: tasks.TEST]), _unnamed(seen[tasks.TEST :])
    wanted = random.Random(seed).sample(drawn, TASK_EXAMPLES)
    return Problem(_as_pairs(pairs), _as_pairs(wanted), rows, tasks.tokenised(MODEL, wanted), test)


@cache
def _task_pool(data: str) -> list[tuple[str, set[str], tasks.Pair, Any]]:
    """Return each row's task, the parts of its input, the row itself and its tokens."""
    pool: list[Any] = []
    for task, own in tasks.read_tasks(data)[1].items():
        if tasks.is_short(own):
            own = own[tasks.TEST + tasks.DRAWN :][:ROWS_OF_A_TASK] or own[:ROWS_OF_A_SMALL_TASK]
            parts, pairs = [tasks.parts_of(prompt) for prompt, _ in own], _unnamed(own)
            pool += zip(repeat(task), parts, pairs, tasks.tokenised(MODEL, pairs))
    random.Random(0).shuffle(pool)
    return pool


def _unnamed(pairs: list[tasks.Pair]) -> list[tasks.Pair]:
    """Remove the category from each prompt, since it would give the task away."""
    return [(prompt.partition("\n")[2], answer) for prompt, answer in pairs]


def _as_pairs(pairs: list[tasks.Pair]) -> list[Record]:
    return [{"prompt": prompt, "completion": answer} for prompt, answer in pairs]

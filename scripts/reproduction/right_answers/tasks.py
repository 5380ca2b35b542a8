"""Targets and sources from Super-NaturalInstructions, as token ids."""

from __future__ import annotations

import gzip
import json
import random
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from transformers import AutoTokenizer

Pair = tuple[str, str]
"""An example's prompt and answer."""
Rows = list[dict[str, list[int]]]

TUNING = (
    *("115", "274", "356", "357", "391", "472", "493", "566", "567", "575", "834"),
    *("1418", "1434", "1583", "1623"),
)
PUBLISHED = ("083", "114", "276", "289", "346", "846", "970", "1285", "1360", "1408", "1529")
"""One task of each other dataset, if 500 rows teach pythia-14m to beat guessing by 10 points."""
POOLS = ("the task", "related tasks", "nothing useful")
SOURCES, SOURCE_ROWS, TEST, DRAWN = 8, 500, 400, 300
"""`DRAWN` examples of a task are shuffled anew for each seed, and the target is the first few."""
MAX_CHARACTERS = 160
"""Length to which an input is cut, keeping its end."""
WRONG_SHARE = 0.3


class Case(NamedTuple):
    task: str
    size: int
    pool: str


class Data(NamedTuple):
    sources: dict[str, list[Pair]]
    target: list[Pair]
    spare: list[Pair]
    """Further examples of the target. Only the baselines use them, to choose their settings."""
    test: list[Pair]


def cases(tasks: tuple[str, ...]) -> list[Case]:
    """Give every task both sizes, and deal the kinds of pool out in turn."""
    pairs = [(task, size) for task in tasks for size in (50, 200)]
    return [Case(*pair, POOLS[number % len(POOLS)]) for number, pair in enumerate(pairs)]


def data_for(folder: str, case: Case, seed: int) -> Data:
    about, examples = read_tasks(folder)
    own, rng = examples[case.task], random.Random(case.task)
    test, drawn, rest = own[:TEST], own[TEST : TEST + DRAWN], own[TEST + DRAWN :][:SOURCE_ROWS]
    random.Random(seed).shuffle(drawn)
    answers = sorted({answer for _, answer in own})
    wrong = dict(zip(answers, answers[1:] + answers[:1], strict=True))
    sources = {}
    if case.pool == "the task":
        noisy = [(p, wrong[a] if rng.random() < WRONG_SHARE else a) for p, a in rest]
        sources = {"the task": rest, "30% wrong": noisy}
    if case.pool != "related tasks":
        sources["flipped"] = [(prompt, wrong[answer]) for prompt, answer in rest]

    def kinship(task: str) -> int:
        same = [about[task][key] == about[case.task][key] for key in ("source", "category")]
        return 2 * same[0] + same[1]

    # Tasks from one dataset share inputs, so rows that hold any part of the target's are left out.
    held_out = {part for prompt, _ in test + drawn for part in parts_of(prompt)}
    others = [task for task in examples if task != case.task and len(examples[task]) >= 200]
    rng.shuffle(others)
    related = sorted(filter(kinship, others), key=kinship, reverse=True)
    unrelated = [task for task in others if not kinship(task) and is_short(examples[task])]
    for task in (related[: SOURCES // 2] if case.pool == "related tasks" else []) + unrelated:
        clean = [pair for pair in examples[task] if held_out.isdisjoint(parts_of(pair[0]))]
        if len(sources) < SOURCES and len(clean) >= 50:
            sources[f"task {task}"] = clean[:SOURCE_ROWS]
    return Data(sources, drawn[: case.size], drawn[-100:], test)


def tokenised(model: str, pairs: list[Pair]) -> Rows:
    """Put the pairs in the model's chat template, or else write them as a prompt and an answer."""
    tokenizer = tokenizer_of(model)
    prompts, answers = zip(*pairs, strict=True)
    if tokenizer.chat_template:
        system = {"role": "system", "content": "Answer."}  # the default one is long
        chats = [[system, {"role": "user", "content": prompt}] for prompt in prompts]
        texts = tokenizer.apply_chat_template(chats, add_generation_prompt=True, tokenize=False)
    else:
        texts, answers = [f"{one}\nAnswer:" for one in prompts], tuple(f" {a}" for a in answers)
    ends = [tokenizer.eos_token_id]
    parts = (tokenizer(list(each), add_special_tokens=False).input_ids for each in (texts, answers))
    return [
        {"input_ids": prompt + answer + ends, "labels": [-100] * len(prompt) + answer + ends}
        for prompt, answer in zip(*parts, strict=True)
    ]


@cache
def tokenizer_of(model: str) -> Any:
    return AutoTokenizer.from_pretrained(model)


@cache
def read_tasks(folder: str) -> tuple[dict[str, Any], dict[str, list[Pair]]]:
    """Return each task's description, and its distinct examples in a fixed random order."""
    lines = Path(folder, "tasks", "tasks.jsonl").read_text().splitlines()
    about = {_number(task["task"]): task for task in map(json.loads, lines)}
    found: dict[str, dict[str, str]] = defaultdict(dict)
    with gzip.open(Path(folder, "tasks", "examples.jsonl.gz"), "rt") as file:
        for row in map(json.loads, file):
            task = _number(row["task"])
            prompt = f"{about[task]['category']}\n{row['input'].strip()[-MAX_CHARACTERS:]}"
            found[task].setdefault(prompt, row["output"].strip())
    examples = {task: list(pairs.items()) for task, pairs in found.items()}
    for task, pairs in examples.items():
        random.Random(task).shuffle(pairs)
    return about, examples


def _number(task: str) -> str:
    return task.partition("_")[0].removeprefix("task")


def is_short(pairs: list[Pair]) -> bool:
    """Return True if a task's answers are short on average, which keeps the trial quick."""
    return sum(len(answer) for _, answer in pairs) <= 50 * len(pairs)


def parts_of(prompt: str) -> set[str]:
    """Return the input, and its runs of eight words."""
    words = prompt.partition("\n")[2].lower().split()
    return {" ".join(words[at : at + 8]) for at in range(max(len(words) - 7, 1))}

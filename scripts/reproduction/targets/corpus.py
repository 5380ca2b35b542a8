"""The ten sources and seven targets of the fine-tuning experiments, as short real-text examples."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoTokenizer

Example = dict[str, list[int]]
Examples = list[Example]

PROMPT = ANSWER = 12
"""Lengths in tokens. They are short so that hundreds of runs are feasible on one core."""
PARTS = {"train": (0.0, 0.6), "steer": (0.6, 0.8), "test": (0.8, 1.0)}
"""Each split's range of a file's shuffled documents. "steer" is the validation split."""
FILES = {
    "maths": "gsm8k_math",
    "wikipedia": "wikipedia",
    "python": "python_code",
    "law": "us_code_legal",
    "medicine": "pubmed_abstracts",
    "spanish": "spanish_quijote",
    "novels": "english_novels",
}
TOPICS = {"maths": " math", "wikipedia": " history", "law": " law", "medicine": " medicine"}
SIZES = {
    "maths": 3000,
    "wikipedia": 4000,
    "python": 1500,
    "law": 600,
    "medicine": 120,
    "spanish": 40,
    "topics": 400,
}
"""The clean sources. `topics` asks which of four files a passage is from."""
JUNK = ("shuffled words", "wrong answers")
TARGETS = {
    "like one source": ["maths"],
    "like a scarce source": ["spanish"],
    "a blend of two": ["python", "law"],
    "a blend of three": ["maths", "wikipedia", "medicine"],
    "like no source": ["novels"],
    "half like no source": ["novels", "medicine"],
    "topics": ["topics"],
}
TARGET_EXAMPLES, TEST_EXAMPLES = 200, 300


@dataclass(frozen=True)
class Corpus:
    data: Path
    tokenizer: Any
    prompt: int = PROMPT
    answer: int = ANSWER

    def sources(self, with_junk: bool = True) -> dict[str, Examples]:
        rng = np.random.default_rng(0)
        sources = {name: self.examples(name, "train", size) for name, size in SIZES.items()}
        sources["law, nearly copied"] = [_near_copy(row, rng) for row in sources["law"]]
        if with_junk:
            words = self.examples("wikipedia", "train", 2000, seed=1)
            sources["shuffled words"] = [self._shuffled(row, rng) for row in words]
            sources["wrong answers"] = [self._wrong(row, rng) for row in sources["topics"]]
        return sources

    def target(self, name: str, part: str, count: int, seed: int = 0) -> Examples:
        """Return a target's examples, interleaving its kinds so that any prefix is balanced."""
        kinds = [self.examples(kind, part, count, seed) for kind in TARGETS[name]]
        return [kinds[n % len(kinds)][n // len(kinds)] for n in range(count)]

    def examples(self, kind: str, part: str, count: int, seed: int = 0) -> Examples:
        if kind != "topics":
            return [_example(row, self.answer) for row in self._windows(kind, part, count, seed)]
        question = self.tokenizer("\nTopic:", add_special_tokens=False)["input_ids"]
        passages = [self._windows(name, part, count, seed + 100) for name in TOPICS]
        rows = []
        for number in range(count):
            index, topic = divmod(number, len(TOPICS))
            passage = passages[topic][index][len(question) + 1 :]
            rows.append(_example([*passage, *question, self.labels[topic]], 1))
        return rows

    @property
    def labels(self) -> list[int]:
        """Return the label token of each topic."""
        tokens = self.tokenizer(list(TOPICS.values()), add_special_tokens=False)["input_ids"]
        return [first for first, *_ in tokens]

    def documents(self, kind: str) -> list[str]:
        lines = (self.data / "text" / f"{FILES[kind]}.jsonl").read_bytes().splitlines()
        return [json.loads(line)["text"] for line in lines]

    def _windows(self, kind: str, part: str, count: int, seed: int) -> list[list[int]]:
        tokens, length = _tokens(self, kind, part), self.prompt + self.answer
        windows = tokens[: len(tokens) - len(tokens) % length].reshape(-1, length)
        return np.random.default_rng(seed).permutation(windows)[:count].tolist()

    def _shuffled(self, row: Example, rng: np.random.Generator) -> Example:
        words = rng.permutation(self.tokenizer.decode(row["input_ids"]).split())
        tokens = self.tokenizer(" " + " ".join(words), add_special_tokens=False)["input_ids"]
        return _example(np.resize(tokens, PROMPT + ANSWER).tolist(), ANSWER)

    def _wrong(self, row: Example, rng: np.random.Generator) -> Example:
        *prompt, right = row["input_ids"]
        return _example([*prompt, int(rng.choice([t for t in self.labels if t != right]))], 1)


@cache
def corpus_for(data: str, model: str) -> Corpus:
    return Corpus(Path(data), AutoTokenizer.from_pretrained(model))


@cache
def _tokens(corpus: Corpus, kind: str, part: str) -> np.ndarray:
    documents = corpus.documents(kind)
    order = np.random.default_rng(0).permutation(len(documents))
    start, stop = (round(share * len(documents)) for share in PARTS[part])
    max_characters = max(1_500_000 // len(documents), 1000)  # so that no long document dominates
    texts = [documents[number][:max_characters] for number in order[start:stop]]
    found = corpus.tokenizer(texts, add_special_tokens=False, verbose=False)
    return np.concatenate(found["input_ids"])


def _example(tokens: Sequence[int], answer: int) -> Example:
    masked = [-100] * (len(tokens) - answer)
    return {"input_ids": list(tokens), "labels": [*masked, *tokens[-answer:]]}


def _near_copy(row: Example, rng: np.random.Generator) -> Example:
    """Copy an example, overwriting one random prompt token with another."""
    tokens = list(row["input_ids"])
    tokens[rng.integers(PROMPT)] = tokens[rng.integers(PROMPT)]
    return _example(tokens, ANSWER)

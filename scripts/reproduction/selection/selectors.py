"""Pick rows of a pool for a target, with mixmix and with each of its peers."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from datasets import Dataset

import mixmix
from reproduction.selection.problems import Record, problem_for

_embeddings: dict[str, np.ndarray] = {}


def selected(data: str, target: str, method: str, count: int, seed: int) -> dict[str, Any]:
    """Return the indices of the `count` rows that a method picks."""
    problem = problem_for(data, target, seed)
    np.random.seed(seed)  # DSIR draws from NumPy's global state
    return {"rows": sorted(map(int, SELECTORS[method](problem.pool, problem.target, count)))}


def _by_mixmix(pool: list[Record], target: list[Record], count: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=mixmix.MixmixWarning):
        numbered = Dataset.from_list(pool).add_column("row", range(len(pool)))
        return mixmix.select(numbered, target, examples=count)["row"]


def _at_random(pool: list[Record], _target: list[Record], count: int) -> Any:
    return np.random.permutation(len(pool))[:count]


def _by_dsir(pool: list[Record], target: list[Record], count: int, top_k: bool) -> Any:
    from data_selection import HashedNgramDSIR

    with TemporaryDirectory() as name:
        files = [Path(name, "pool.jsonl"), Path(name, "target.jsonl")]
        for file, records in zip(files, (pool, target), strict=True):
            rows = ({"text": text, "row": row} for row, text in enumerate(texts_of(records)))
            file.write_text("".join(json.dumps(row) + "\n" for row in rows))
        paths = ([str(file)] for file in files)
        selector = HashedNgramDSIR(*paths, f"{name}/cache", num_proc=1, min_example_length=1)
        selector.fit_importance_estimator()
        selector.compute_importance_weights()
        selector.resample(f"{name}/out", count, f"{name}/resampling", top_k)
        lines = Path(name, "out", "0.jsonl").read_text().splitlines()
    return [json.loads(line)["row"] for line in lines]


def _by_bm25(pool: list[Record], target: list[Record], count: int) -> Any:
    import bm25s

    index, words = bm25s.BM25(), partial(bm25s.tokenize, show_progress=False)
    index.index(words(texts_of(pool)), show_progress=False)
    return _in_turns(index.retrieve(words(texts_of(target)), k=count, show_progress=False)[0])


def _by_minilm(pool: list[Record], target: list[Record], count: int) -> Any:
    cosines = _embedded(texts_of(target)) @ _embedded(texts_of(pool)).T
    return _in_turns(np.argsort(-cosines, axis=1)[:, :count])


def _in_turns(ranked: np.ndarray) -> list[int]:
    """Take each query's best row, then each one's second best, and so on, until there are K.

    `ranked` has the (queries, K) best rows of each query.
    """
    return list(dict.fromkeys(ranked.T.ravel().tolist()))[: ranked.shape[1]]


def _embedded(texts: list[str]) -> np.ndarray:
    if new := list(set(texts) - _embeddings.keys()):
        _embeddings.update(zip(new, _minilm().encode(new, normalize_embeddings=True), strict=True))
    return np.array([_embeddings[text] for text in texts])


@cache
def _minilm() -> Any:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")


def texts_of(records: list[Record]) -> list[str]:
    return ["\n".join(record.values()) for record in records]


SELECTORS: dict[str, Callable[[list[Record], list[Record], int], Any]] = {
    "mixmix": _by_mixmix,
    "random": _at_random,
    "DSIR": partial(_by_dsir, top_k=False),
    "DSIR, top k": partial(_by_dsir, top_k=True),
    "BM25": _by_bm25,
    "MiniLM": _by_minilm,
}

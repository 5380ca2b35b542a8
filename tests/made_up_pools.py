"""Pools whose records come from known kinds of text, and helpers to run commands on them."""

import json
import shlex

import numpy as np
import pyarrow.parquet as pq

from mixmix.cli import main

KINDS = ("law", "code", "verse", "news")


def texts(kind, count, seed=0, words=(10, 60)):
    """Return texts from a Markov chain over 40 words that belong to `kind` alone."""
    rng = np.random.default_rng([seed, *kind.encode()])
    walks = (rng.integers(1, 5, rng.integers(*words)).cumsum() for _ in range(count))
    return [" ".join(f"{kind}{word}" for word in (walk + rng.integers(40)) % 40) for walk in walks]


def records(kind, count, seed=0, **settings):
    made = texts(kind, count, seed, **settings)
    return [{"text": text, "kind": kind, "id": f"{kind}-{n}"} for n, text in enumerate(made)]


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def write_pool(folder, count=300):
    """Write `pool/` with a file for each kind, and a target that blends two kinds three to one."""
    for number, kind in enumerate(KINDS):
        write(folder / "pool" / f"{kind}.jsonl", records(kind, count, words=(10, 40 + 40 * number)))
    write(folder / "target.jsonl", records("law", 45, seed=1) + records("verse", 15, seed=1))


def run(line):
    return main(shlex.split(line))


def rows_in(folder):
    return pq.read_table(f"{folder}/data").to_pylist()

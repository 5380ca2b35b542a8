"""Benchmark `select` against the DSIR package, and all three pool commands against size."""

from __future__ import annotations

import json
import os
import random
import shlex
import time
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row, in_new_process
from mixmix.cli import main

FILE_MEGABYTES, EXAMPLES = 20, 2000
TARGET = ("pubmed_abstracts", "python_code")


def write_pool(data: Path, folder: Path, megabytes: int) -> list[str]:
    """Write distinct documents, each of random passages of one real domain, and a target.

    The target's 200 documents come from text that the pool does not use.
    """
    rng, texts = random.Random(0), {}
    for file in sorted((data / "text").glob("*.jsonl")):
        texts[file.stem] = "\n".join(json.loads(r)["text"] for r in file.read_bytes().splitlines())

    def line(domain: str, start: float, stop: float, most: int = 7) -> str:
        text = texts[domain]
        places = [int(rng.uniform(start, stop) * len(text)) for _ in range(rng.randint(1, most))]
        passages = "\n".join(text[place : place + 600] for place in places)
        return json.dumps({"text": passages, "domain": domain}) + "\n"

    (folder / "pool").mkdir()
    (folder / "target.jsonl").write_text("".join(line(name, 0.8, 0.99, 1) for name in TARGET * 100))
    files = [folder / "pool" / f"part-{n}.jsonl" for n in range(megabytes // FILE_MEGABYTES)]
    for path in files:
        with path.open("w") as out:
            while out.tell() < FILE_MEGABYTES * 1e6:
                out.writelines(line(name, 0, 0.79) for name in rng.choices(list(texts), k=100))
    return list(map(str, files))


def ours(folder: Path, line: str, workers: int) -> None:
    os.chdir(folder)
    if main([*shlex.split(line), "--out", "out", "--workers", str(workers)]):
        raise RuntimeError(f"mixmix {line} failed")


def dsir(folder: Path, files: list[str], workers: int) -> None:
    from data_selection import HashedNgramDSIR

    targets, cache = [str(folder / "target.jsonl")], str(folder / "cache")
    selector = HashedNgramDSIR(files, targets, cache, num_proc=workers, min_example_length=1)
    selector.fit_importance_estimator()
    selector.compute_importance_weights()
    selector.resample(str(folder / "dsir"), EXAMPLES, str(folder / "resampling"))


def timed(*call: object) -> tuple[float, int]:
    """Return the seconds and the peak memory of a call in a new process, imports included."""
    started = time.perf_counter()
    peak = in_new_process(*call)[1]  # type: ignore[arg-type]
    return time.perf_counter() - started, peak


def blend(folder: Path) -> str:
    lines = (line for file in folder.glob("*.jsonl") for line in file.read_bytes().splitlines())
    counts = Counter(json.loads(line)["domain"] for line in lines)
    return " and ".join(f"{counts[name] / counts.total():.0%}" for name in TARGET)


def against_dsir(data: Path | None, megabytes: int = 200, workers: int = 2) -> Iterator[Row]:
    """Compare with DSIR, if `pip install data-selection` has been run."""
    if not (data and find_spec("data_selection")):
        return
    with TemporaryDirectory() as name:
        files = write_pool(data, folder := Path(name), megabytes)
        line = f"select pool --target target.jsonl --examples {EXAMPLES} --format jsonl"
        own, theirs = timed(ours, folder, line, workers)[0], timed(dsir, folder, files, workers)[0]
        work = f"select {EXAMPLES:,} documents from {megabytes} MB, on {workers} cores"
        yield Row(work, f"DSIR: {theirs:.0f} s", f"{own:.1f} s", f"{theirs / own:.1f}× faster")
        work = "the shares that go to the two halves of the target"
        yield Row(work, f"DSIR: {blend(folder / 'dsir')}", blend(folder / "out" / "data"), "")


def rows(data: Path | None, sizes: tuple[int, int] = (200, 2000)) -> Iterator[Row]:
    """Run each command in one process. What it writes grows with the pool."""
    if not data:
        return
    found: dict[str, list[tuple[float, int]]] = {}
    for size in sizes:
        lines = (
            f"select pool --target target.jsonl --examples {10 * size}",
            "cluster pool --clusters 24",
            "build '{wikipedia: 1, python_code: 3}' --data.path pool --data.domain_field domain "
            f"--tokens {size / 10}M",
        )
        with TemporaryDirectory() as name:
            write_pool(data, Path(name), size)
            for line in lines:
                found.setdefault(line.split()[0], []).append(timed(ours, Path(name), line, 1))
    for command, pair in found.items():
        small, large = (f"{seconds:.0f} s, {peak / 1e9:.2f} GB" for seconds, peak in pair)
        outcome = f"{pair[1][0] / pair[0][0]:.1f}× the time"
        yield Row(f"`{command}` on {sizes[1]:,} MB", f"on {sizes[0]} MB: {small}", large, outcome)

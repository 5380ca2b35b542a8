"""Benchmark corpus preparation: its time against the tokenizer alone, and its memory on 2 GB."""

from __future__ import annotations

import itertools
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import tokenizers

from benchmarks.measure import Row, in_new_process, median_seconds
from mixmix.corpus import CorpusConfig, prepare
from mixmix.corpus.builtin import BUILTIN_DOMAINS

LARGE_BYTES = 2 * 10**9
Texts = dict[str, list[str]]


def rows(data: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        texts, tokenizer = _real_corpus(data) if data else _installed_corpus(scratch)
        half = {name: documents[::2] for name, documents in texts.items()}
        yield _time_row(half, tokenizer, scratch)
        yield _memory_row(texts, scratch)


def _time_row(texts: Texts, tokenizer: Path, scratch: Path) -> Row:
    (scratch / "text").mkdir()
    for name, documents in texts.items():
        lines = "".join(json.dumps({"text": text}) + "\n" for text in documents)
        (scratch / "text" / f"{name}.jsonl").write_text(lines)
    everything = list(itertools.chain(*texts.values()))
    config = CorpusConfig(path=str(scratch / "text"), tokenizer=str(tokenizer))
    loaded = tokenizers.Tokenizer.from_file(str(tokenizer))
    bare, ours = median_seconds(
        lambda: loaded.encode_batch_fast(everything, add_special_tokens=False),
        lambda: prepare(config, Path(tempfile.mkdtemp(dir=scratch))),
    )
    megabytes = sum(len(text.encode()) for text in everything) / 1e6
    return Row(
        f"tokenise {megabytes:.0f} MB, from files to the split store",
        f"`encode_batch_fast` on text in memory: {bare:.1f} s",
        f"{ours:.1f} s",
        f"{ours / bare:.2f}× the time",
    )


def _memory_row(texts: Texts, scratch: Path) -> Row:
    """Measure peak memory on a corpus that repeats the texts, numbered so that each is unique."""
    (scratch / "large").mkdir()
    size = 0
    for name, documents in texts.items():
        tails = [json.dumps(text)[1:].encode() for text in documents]
        with (scratch / "large" / f"{name}.jsonl").open("wb") as file:
            for number, tail in enumerate(itertools.cycle(tails)):
                size += file.write(b'{"text": "%d %s}\n' % (number, tail))
                if file.tell() >= LARGE_BYTES / len(texts):
                    break
    seconds, peak = in_new_process(_seconds_to_prepare, scratch / "large", scratch / "cache")
    return Row(
        f"prepare {size / 1e9:.1f} GB of JSON Lines, as bytes",
        f"the corpus's size: {size / 1e9:.1f} GB",
        f"{peak / 1e9:.2f} GB at the peak, in {seconds:.0f} s",
        f"{peak / size:.2f}× its size",
    )


def _seconds_to_prepare(corpus: Path, cache: Path) -> float:
    started = time.perf_counter()
    prepare(CorpusConfig(path=str(corpus)), cache)
    return time.perf_counter() - started


def _real_corpus(data: Path) -> tuple[Texts, Path]:
    texts = {
        path.stem: [json.loads(line)["text"] for line in path.read_bytes().splitlines()]
        for path in sorted((data / "text").glob("*.jsonl"))
    }
    return texts, data / "tokenizer" / "tokenizer.json"


def _installed_corpus(scratch: Path) -> tuple[Texts, Path]:
    """Return the built-in corpus and the path of a tokenizer trained on it."""
    texts = {name: list(read()) for name, read in BUILTIN_DOMAINS.items()}
    trained = tokenizers.ByteLevelBPETokenizer()
    everything = itertools.chain(*texts.values())
    trained.train_from_iterator(everything, special_tokens=["<|endoftext|>"], show_progress=False)
    trained.save(str(scratch / "tokenizer.json"))
    return texts, scratch / "tokenizer.json"

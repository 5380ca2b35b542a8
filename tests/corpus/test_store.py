"""Test the token cache, the token budget, and the resources that preparing a corpus uses."""

import json
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pydantic import ValidationError

from mixmix.corpus import SPLITS, CorpusConfig, documents
from mixmix.errors import InputError, MixmixWarning


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def prepare_in_new_process(tmp_path, settings, before="", after=""):
    script = f"""
import os, resource, signal, sys
from mixmix.corpus import CorpusConfig, domain, prepare
{before}
store = prepare(CorpusConfig(**{settings!r}), {str(tmp_path / "cache")!r})
{after}"""
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


@pytest.fixture
def tokenised(monkeypatch):
    """Return a list that records the name of each domain as it is tokenised."""
    names = []
    run = documents.Tokenising.run

    def recorded(self, records):
        run(self, records)
        names.extend(self.writers)

    monkeypatch.setattr(documents.Tokenising, "run", recorded)
    return names


def test_a_second_call_writes_nothing(corpus, write, build, tmp_path):
    folder = write(corpus)
    store = build(folder)
    before = snapshot(tmp_path)
    assert build(folder) == store
    assert snapshot(tmp_path) == before
    assert isinstance(store.domains["code"].tokens("train"), np.memmap)


def test_only_new_content_is_tokenised(corpus, make_documents, write, build, tmp_path, tokenised):
    first = build(write(corpus))
    assert build(shutil.copytree(tmp_path / "corpus", tmp_path / "moved")) == first
    build(write({"maths": make_documents("maths")}))
    same_size = [text.replace("loss", "gain") for text in corpus["code"]]
    changed = build(write({"code": same_size}))
    assert tokenised == ["code", "prose", "maths", "code"]
    assert changed.domains["code"].fingerprint != first.domains["code"].fingerprint


def test_the_tokenizer_and_the_split_are_in_the_fingerprint(corpus, write, build, tokenizer_file):
    folder = write(corpus)
    stores = build(folder), build(folder, tokenizer=tokenizer_file), build(folder, test_share=0.3)
    assert len({store.domains["code"].fingerprint for store in stores}) == 3


def test_a_damaged_store_is_rebuilt(corpus, write, build, texts_of):
    folder = write(corpus)
    build(folder).domains["code"].file("train").write_bytes(b"cut")
    assert sorted(texts_of(build(folder).domains["code"])) == sorted(corpus["code"])


def test_callers_at_the_same_time_share_the_work(corpus, write, build, tokenised):
    with ThreadPoolExecutor(3) as pool:
        stores = list(pool.map(build, [write(corpus)] * 3))
    assert stores[0] == stores[1] == stores[2]
    assert tokenised == ["code", "prose"]


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ("domain.DomainWriter.finish = lambda *_: os.kill(os.getpid(), signal.SIGKILL)", ""),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))", "File too large"),
    ],
    ids=["kill", "full disk"],
)
def test_a_crash_leaves_no_partial_store(
    failure, message, corpus, write, build, tmp_path, texts_of
):
    folder = write(corpus)
    process = prepare_in_new_process(tmp_path, {"path": str(folder)}, before=failure)
    assert process.returncode != 0
    assert message in process.stderr
    assert not list(tmp_path.glob("cache/*/domains/*"))
    assert sorted(texts_of(build(folder).domains["code"])) == sorted(corpus["code"])
    assert not list(tmp_path.glob("cache/*/drafts"))


def test_local_data_needs_no_socket_and_no_heavy_import(corpus, write, tokenizer_file, tmp_path):
    process = prepare_in_new_process(
        tmp_path,
        {"path": str(write(corpus)), "tokenizer": str(tokenizer_file.parent)},
        before="sys.addaudithook(lambda event, _: event.startswith('socket.') and os._exit(3))",
        after="print({'torch', 'transformers', 'datasets', 'huggingface_hub'} & set(sys.modules))",
    )
    assert (process.returncode, process.stdout) == (0, "set()\n")


def test_a_budget_takes_the_first_tokens_and_reads_no_further(
    make_documents, write, build, texts_of
):
    texts = make_documents("web", count=10_000)
    folder = write({"web": texts, "small": texts[:40]})
    with (folder / "web.jsonl").open("a") as file:
        file.write("a broken line that is never reached")
    with pytest.warns(MixmixWarning, match=r"first 20,000 tokens of web were read\."):
        domain = build(folder, max_tokens_per_domain=20_000).domains["web"]
    assert sum(domain.lengths.values()) == 20_000
    read = texts_of(domain)
    assert set(texts[: len(read) - 1]) < set(read)


def test_memory_does_not_grow_with_the_corpus(tmp_path, build, monkeypatch, recwarn):
    monkeypatch.setattr(documents, "_BATCH_CHARACTERS", 2**18)

    def peak(megabytes):
        folder = tmp_path / str(megabytes)
        folder.mkdir()
        (folder / "book.txt").write_text("a line of one long book\n" * 40_000 * megabytes)
        rows = (json.dumps({"text": f"{n} " * 200}) for n in range(1000 * megabytes))
        (folder / "web.jsonl").write_text("\n".join(rows))
        tracemalloc.start()
        build(folder)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2) * 1.2 > peak(10)


def test_with_no_path_there_is_a_small_real_corpus(build, recwarn):
    store = build()
    assert list(store.domains) == ["cpp", "documentation", "licences", "python"]
    for domain in store.domains.values():
        assert sum(domain.bytes.values()) > 400_000
        assert min(domain.documents[split] for split in SPLITS) >= 20
    assert not recwarn


def test_reader_version_1_keeps_the_builtin_corpus_in_long_documents(build):
    now, before = (build(reader_version=version).domains for version in (2, 1))
    assert now["python"].mean_document_tokens < 2003
    assert before["python"].mean_document_tokens > 10_000
    for domain in before.values():  # fewer of its passages are dropped as copies
        assert sum(domain.bytes.values()) > 500_000
        assert min(domain.documents[split] for split in SPLITS) >= 5


@pytest.mark.parametrize(
    "settings",
    [{"validation_share": 0.5, "test_share": 0.5}, {"test_share": 0}, {"domain_field": "source"}],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(ValidationError):
        CorpusConfig(**settings)


def test_a_broken_symlink_is_named(corpus, write, build):
    folder = write(corpus)
    (folder / "gone.jsonl").symlink_to(folder / "nowhere")
    with pytest.raises(InputError, match=r"gone\.jsonl: No such file"):
        build(folder)

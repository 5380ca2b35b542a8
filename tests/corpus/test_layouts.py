"""Check that every layout of the same corpus gives the same token store."""

import bz2
import gzip
import json
import lzma
from itertools import product

import datasets
import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from mixmix.errors import InputError, MixmixWarning

pytestmark = pytest.mark.filterwarnings("error::mixmix.errors.MixmixWarning")


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def records(texts, field="text"):
    return [{field: text} for text in texts]


def mixed(corpus, label):
    """Interleave the records of all domains, adding the fields that `label` returns."""
    rows = [
        (n, {"text": text, **label(name, n)})
        for name, texts in corpus.items()
        for n, text in enumerate(texts)
    ]
    return [row for _, row in sorted(rows, key=lambda pair: pair[0])]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def compressed(suffix, compress):
    def layout(folder, corpus):
        for name, texts in corpus.items():
            halves = lines(records(texts[:30])), lines(records(texts[30:]))
            save(folder / f"{name}{suffix}", b"".join(map(compress, halves)))  # as `cat` joins them

    return layout


def tables(suffix, write):
    def layout(folder, corpus):
        for name, texts in corpus.items():
            write(pa.table({"id": range(len(texts)), "text": texts}), folder / f"{name}{suffix}")

    return layout


def arrow(open_writer):
    def write(table, path):
        with open_writer(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=300)

    return tables(".arrow", write)


def text_files(folder, corpus):
    for name, texts in corpus.items():
        for n, text in enumerate(texts):
            save(folder / name / f"{n}.txt", text.encode())
        save(folder / name / "README.md", b"About this folder.")


def shard_folders(folder, corpus):
    for name, texts in corpus.items():
        size = len(texts) // 12 + 1
        for n, start in enumerate(range(0, len(texts), size)):
            shard = lines(records(texts[start : start + size]))
            save(folder / name / "deeper" / f"part-{n}.jsonl", shard)
    for stray in ("README.md", "LICENSE", ".DS_Store", "__MACOSX/x.jsonl", "dataset_info.json"):
        save(folder / stray, b"{}")


def numbered_shards(folder, corpus):
    for name, texts in corpus.items():
        for n, part in enumerate([texts[:50], texts[50:]]):
            save(folder / f"{name}-0000{n}-of-00002.json", lines(records(part)))


def explicit_map(folder, corpus):
    for n, texts in enumerate(corpus.values()):
        save(folder / f"{n}_a.jsonl", lines(records(texts[:9], "content")))
        save(folder / f"{n}_b.jsonl", lines(records(texts[9:], "content")))
    domains = {name: f"{n}_*.jsonl" for n, name in enumerate(corpus)}
    return {"domains": domains, "text_field": "content"}


def pattern(folder, corpus):
    compressed(".jsonl", bytes)(folder, corpus)
    save(folder / "other.txt", b"Not wanted.")
    return {"path": folder / "*.jsonl"}


def pile(folder, corpus):
    shapes = [1, "one", None, [1, {"a": 2}], float("nan"), 10**30]
    rows = mixed(corpus, lambda name, n: {"meta": {"pile_set_name": name, "x": shapes[n % 6]}})
    save(folder / "00.jsonl.zst", zstandard.compress(lines(rows)))
    return {"domain_field": "meta.pile_set_name"}


def slimpajama(folder, corpus):
    rows = mixed(corpus, lambda name, n: {"meta": {"redpajama_set_name": name}})
    pq.write_table(pa.Table.from_pylist(rows), folder / "all.parquet")
    return {"domain_field": "meta.redpajama_set_name"}


def metadata_as_json_text(folder, corpus):
    rows = mixed(corpus, lambda name, n: {"meta": json.dumps({"set": name})})
    pq.write_table(pa.Table.from_pylist(rows), folder / "all.parquet")
    return {"domain_field": "meta.set"}


def dolma(folder, corpus):
    rows = mixed(corpus, lambda name, n: {"source": f"{name}-{n % 2}"})
    rows.append({"text": "Not listed.", "source": "other"})
    save(folder / "v1" / "0000.json.gz", gzip.compress(lines(rows)))
    domains = {name: [f"{name}-0", f"{name}-1"] for name in corpus}
    return {"domain_field": "source", "domains": domains}


def saved_dataset(folder, corpus):
    dataset = datasets.Dataset.from_list(mixed(corpus, lambda name, n: {"kind": name}))
    dataset.class_encode_column("kind").save_to_disk(folder, num_shards=2)
    datasets.load_from_disk(folder).map(lambda row: row)  # leaves a cached copy in the folder
    return {"domain_field": "kind"}


def saved_dataset_dict(folder, corpus):
    parts = {name: datasets.Dataset.from_dict({"text": texts}) for name, texts in corpus.items()}
    datasets.DatasetDict(parts).save_to_disk(folder)


def streamed_by_name(folder, corpus):
    """Use a local folder as a Hub dataset, which `load_dataset` allows."""
    save(folder / "train.jsonl", lines(mixed(corpus, lambda name, n: {"source": name})))
    return {"path": f"hf:{folder}::train", "domain_field": "source"}


LAYOUTS = {
    "gz": compressed(".jsonl.gz", gzip.compress),
    "zst": compressed(".jsonl.zst", zstandard.compress),
    "bz2": compressed(".ndjson.bz2", lambda content: bz2.compress(content, 1)),
    "xz": compressed(".JSONL.XZ", lambda content: lzma.compress(content, preset=0)),
    "unpacked_by_a_browser": compressed(".jsonl.gz", bytes),
    "parquet": tables(".parquet", pq.write_table),
    "arrow_file": arrow(pa.ipc.new_file),
    "arrow_stream": arrow(pa.ipc.new_stream),
} | {
    layout.__name__: layout
    for layout in (
        *(text_files, shard_folders, numbered_shards, explicit_map, pattern, pile, slimpajama),
        *(metadata_as_json_text, dolma, saved_dataset, saved_dataset_dict, streamed_by_name),
    )
}


@pytest.fixture
def fingerprints_from(tmp_path, build, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "hf")

    def fingerprints_from(layout, corpus):
        folder = tmp_path / "laid out"
        folder.mkdir()
        return fingerprints(build(**{"path": folder, **(LAYOUTS[layout](folder, corpus) or {})}))

    return fingerprints_from


def fingerprints(store):
    return [(name, domain.fingerprint) for name, domain in store.domains.items()]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_store(layout, corpus, write, build, fingerprints_from):
    assert fingerprints_from(layout, corpus) == fingerprints(build(write(corpus)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_every_layout_of_the_real_domains_gives_the_same_store(
    layout, real_data, build, fingerprints_from
):
    corpus = {
        path.stem: [json.loads(line)["text"] for line in path.read_bytes().splitlines()]
        for path in sorted((real_data / "text").glob("*.jsonl"))
    }
    assert fingerprints_from(layout, corpus) == fingerprints(build(real_data / "text"))


def test_files_that_are_left_out_are_named_every_time(corpus, write, build):
    folder = write(corpus)
    save(folder / "stats.json", b'{\n"text": 12\n}')
    save(folder / "table.csv", b"text\nhello")
    for _ in range(2):
        with pytest.warns(MixmixWarning, match=r"Left out.*stats\.json.*table\.csv"):
            assert list(build(folder).domains) == ["code", "prose"]


@pytest.mark.parametrize("ending", ["", "/*.jsonl", "/**/*.jsonl"])
def test_a_url_is_read_as_a_local_folder_is(ending, corpus, write, build, tmp_path):
    folder, url = write(corpus), f"memory://{tmp_path.name}/corpus"
    fsspec.filesystem("memory").put(str(folder), url, recursive=True)
    assert fingerprints(build(url + ending)) == fingerprints(build(folder))
    assert list(build(url, domains={"one": "code.jsonl"}).domains) == ["one"]


@pytest.mark.parametrize(
    ("url", "message"), [("memory://nothing", "no such file"), ("s4://a/b", "cannot be opened")]
)
def test_a_url_that_cannot_be_read_is_refused(url, message, build):
    with pytest.raises(InputError, match=message):
        build(url)


def test_what_a_map_cached_is_not_read_as_more_data(corpus, write, build, tmp_path, texts_of):
    file = str(write(corpus) / "code.jsonl")
    loaded = datasets.Dataset.from_json(file, cache_dir=str(tmp_path / "loaded"))
    loaded.map(lambda row: {"text": row["text"].upper()})
    with pytest.warns(MixmixWarning, match=r"cache-\w+\.arrow \(is a copy"):
        (domain,) = build(tmp_path / "loaded" / "json").domains.values()
    assert sorted(texts_of(domain)) == sorted(corpus["code"])


def test_matched_folders_that_are_merged_are_named(make_documents, build, tmp_path, recwarn):
    for word, topic, number in product(["decile_000", "chunk"], ["art", "law"], "89"):
        content = lines(records(make_documents(f"{topic} {number}")))
        save(tmp_path / word / topic / f"{word}{number}" / "part-0.jsonl", content)
    assert list(build(f"{tmp_path}/chunk/*/*").domains) == ["art", "law"]
    assert not [one for one in recwarn if one.category is MixmixWarning]
    with pytest.warns(MixmixWarning, match="decile_0008, .*decile_0009, which are merged"):
        build(f"{tmp_path}/decile_000/*/*")


def test_a_pattern_reads_any_kind_of_file_as_text(corpus, tmp_path, build, texts_of):
    for n, text in enumerate(corpus["code"]):
        save(tmp_path / "src" / str(n % 3) / f"{n}.py", text.encode())
    store = build(domains={"code": f"{tmp_path}/src/**/*.py"})
    assert sorted(texts_of(store.domains["code"])) == sorted(corpus["code"])


def test_a_domain_named_train_gets_a_warning(corpus, write, build):
    with pytest.warns(MixmixWarning, match="named 'train'"):
        build(write({"train": corpus["code"], "prose": corpus["prose"]}))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": "nowhere"}, "nowhere: no such file or folder"),
        ({"path": "allenai/c4"}, "write hf:allenai/c4"),
        ({"path": "empty"}, "empty holds no JSON Lines"),
        ({"path": "table.csv"}, "table.csv is not JSON Lines"),
        ({"path": "notes.txt", "domain_field": "source"}, "notes.txt is plain text"),
        ({"path": "blank.jsonl"}, "no text for the domain 'blank' in blank.jsonl"),
        ({"path": "many.jsonl", "domain_field": "id"}, "more than 1,000 values"),
        ({"path": "many.jsonl", "domain_field": "id", "domains": {"a": "x"}}, "domain 'a'"),
        ({"path": "many.jsonl", "domain_field": "id", "domains": {"a": 1, "b": 1}}, "in both"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(settings, message, tmp_path, monkeypatch, build):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    for name in ("table.csv", "notes.txt", "blank.jsonl"):
        save(tmp_path / name, b"\n")
    save(tmp_path / "many.jsonl", lines({"text": "a", "id": n} for n in range(1001)))
    with pytest.raises(InputError, match=message):
        build(**settings)

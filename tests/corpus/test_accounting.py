"""Check that every file is assigned to one domain and split, or is skipped with a reason."""

import gzip
import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixmix.cli import main
from mixmix.corpus import CorpusConfig
from mixmix.corpus import account as accounts
from mixmix.corpus.layout import find_layout
from mixmix.corpus.sources import HubDataset
from mixmix.errors import InputError, MixmixWarning

UUID = "0a1b2c3d-0000-4000-8000-0123456789ab"
# Each line is a file and its expected place: DOMAIN, DOMAIN/SPLIT, or - if it is skipped.
LAYOUTS = {
    "dolma": """
        books-0000.json.gz books
        c4-0000.json.gz c4
        c4-0001.json.gz c4
        cc_en_head-0999.json.gz cc_en_head
        cc_en_head-1000.json.gz cc_en_head""",
    "dolma's toolkit": """
        documents/wiki/0000.json.gz wiki
        documents/forums/0000.json.gz forums
        attributes/toxicity/wiki/0000.json.gz -""",
    "redpajama": f"""
        arxiv_{UUID}.jsonl arxiv
        arxiv_{UUID[::-1][:8].replace("-", "0")}{UUID[8:]}.jsonl arxiv
        common_crawl/2019-30/en_head_0000.json.gz.dedup.classifier.jsonl.gz common_crawl
        common_crawl/urls.txt -""",
    "the pile": """
        train/00.jsonl root
        train/10.jsonl root
        val.jsonl root/validation
        test.jsonl root/test""",
    "slimpajama": """
        train/chunk1/example_train_0.jsonl example
        train/chunk2/example_train_17.jsonl example
        validation/chunk1/example_holdout_0.jsonl example/validation
        test/chunk1/example_holdout_0.jsonl example/test""",
    "c4": """
        README.md -
        en/c4-train.00000-of-01024.json.gz en
        en/c4-validation.00000-of-00008.json.gz en/validation
        realnewslike/c4-train.00000-of-00512.json.gz realnewslike""",
    "mc4": """
        c4-af.tfrecord-00000-of-00064.json.gz c4-af
        c4-af-validation.tfrecord-00000-of-00001.json.gz c4-af/validation
        c4-de.tfrecord-00000-of-02048.json.gz c4-de""",
    "fineweb-2": """
        .gitattributes -
        data/deu_Latn/train/000_00000.parquet deu_Latn
        data/deu_Latn/test/000_00000.parquet deu_Latn/test
        data/swh_Latn/train/000_00001.parquet swh_Latn""",
    "a dataset pushed to the hub": """
        data/train-00000-of-00002-a09b74b3ef9c3b56.parquet root
        data/train-00001-of-00002-b42a775f407cee45.parquet root
        data/test-00000-of-00001.parquet root/test""",
    "the hub's cache": """
        blobs/abc -
        snapshots/f00/web/train.jsonl web
        snapshots/f00/code/train.jsonl code""",
    "the hub's cache of several datasets": """
        datasets--a--web/blobs/abc -
        datasets--a--web/snapshots/f00/train.jsonl web
        datasets--b--code/blobs/def -
        datasets--b--code/snapshots/ba4/data/test.jsonl code/test
        datasets--b--code/snapshots/ba4/data/train.jsonl code""",
    "dclm": """
        global-shard_01_of_10/local-shard_0_of_10/shard_00000000_web.jsonl web
        global-shard_02_of_10/local-shard_3_of_10/shard_00000417_web.jsonl web""",
    "splits above domains": """
        train/web.jsonl web
        train/books/1.txt books
        dev/web.jsonl web/validation
        test/books/2.txt books/test
        test/other.jsonl -""",
    "splits in names": """
        wiki.train.txt wiki
        wiki.valid.txt wiki/validation
        code_train.jsonl code
        code_test.jsonl code/test""",
    "spark": f"""
        _SUCCESS -
        lang=en/part-00000-{UUID}-c000.snappy.parquet en
        lang=pt%2DBR/part-00000 pt-BR
        _temporary/0/lang=en/part-00001.parquet -""",
    "shards alone": """
        part-0.jsonl root
        chunk2/part-1.jsonl root""",
    "numbered from one": """
        web-1.jsonl web
        web-2.jsonl web
        code-1.jsonl code""",
    "split by hand": """
        web.jsonl.00 web
        web.jsonl.01 web
        web.jsonl.bak -
        code.part1.jsonl code""",
    "names that only look like it": """
        unit_test.jsonl unit_test
        web.jsonl web
        web_dev.jsonl web_dev
        test_cases/train.jsonl test_cases
        test_cases/val.jsonl test_cases/validation
        gpt-4.jsonl gpt-4
        training/a.txt training
        books/emma.txt books
        books/the-test.txt books""",
}


def save(path, rows=None):
    rows = rows or [{"text": f"{path} {n}"} for n in range(3)]
    path.parent.mkdir(parents=True, exist_ok=True)
    if "attributes" in path.parts:
        rows = [{"id": "1", "attributes": {"score": [[0, 9, 0.5]]}}]
    if path.suffix == ".parquet":
        return pq.write_table(pa.Table.from_pylist(rows), path)
    content = "".join(json.dumps(row) + "\n" for row in rows)
    content = f"The prose of {path}." if path.suffix in (".txt", ".md") else content
    return path.write_bytes(
        gzip.compress(content.encode()) if path.suffix == ".gz" else content.encode()
    )


def places(root, **settings):
    """Return each file's "domain/split" by relative path, and the layout."""
    layout = find_layout(CorpusConfig(**{"path": root} | settings))
    found = [
        (file.path.relative_to(root).as_posix(), f"{name}/{split}".removesuffix("/train"))
        for split, sources in layout.sources.items()
        for name, files in sources.items()
        for file in files
    ]
    assert len(found) == len(dict(found))
    return dict(found), layout


def rows(label, count=60, **more):
    return [{"text": f"{label} says {n} things at length", **more} for n in range(count)]


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_file_goes_where_its_owner_would_put_it(name, tmp_path):
    expected = dict(line.split() for line in LAYOUTS[name].strip().splitlines())
    root = tmp_path / "root"
    for file in expected:
        save(root / file)
    found, layout = places(root)
    assert found == {file: place for file, place in expected.items() if place != "-"}
    for file in expected.keys() - found.keys():
        assert not layout.unread.keys().isdisjoint([root / file, *(root / file).parents]), file
    assert not layout.doubts


@pytest.mark.parametrize(
    ("files", "settings", "doubt"),
    [
        ("cluster_0.jsonl cluster_1.jsonl", {}, "'cluster_0' and 'cluster_1' differ only in a n"),
        ("news-2023-01.jsonl news-2023-02.jsonl a.jsonl", {}, "differ only in a number"),
        ("web_aa.jsonl web_ab.jsonl code.jsonl", {}, "'web_aa' and 'web_ab' look like parts"),
        ("data/a/0000.parquet sample/10BT/0000.parquet", {}, "named 'data'"),
        ("year=2020/source=a/x.jsonl year=2020/source=b/x.jsonl", {}, "by year and source"),
        ("a/test.jsonl b/x.jsonl", {}, r"test\.jsonl is named like held-out data"),
        ("a/x.jsonl a/y.jsonl", {"domains": {"all": "a", "x": "a/x.jsonl"}}, r"\(all, x\)"),
    ],
)
def test_ambiguous_names_get_a_warning(files, settings, doubt, tmp_path):
    for file in files.split():
        save(tmp_path / file)
    layout = find_layout(CorpusConfig(path=tmp_path, **settings))
    assert any(re.search(doubt, message) for message in layout.doubts), layout.doubts


FOLDERS = ["web", "code", "data", "train", "test", "dev", "chunk1", "lang=en", "007", ".git"]
STEMS = ["web", "web-0001", "web_test", "train", "val", "part-3", "00", "gpt-2", "README"]
SUFFIXES = [".jsonl", ".json.gz", ".txt", ".csv", ".jsonl.00"]
PATHS = st.tuples(
    st.lists(st.sampled_from(FOLDERS), max_size=3),
    st.sampled_from(STEMS),
    st.sampled_from(SUFFIXES),
).map(lambda parts: Path(*parts[0], parts[1] + parts[2]).as_posix())


@given(files=st.sets(PATHS, max_size=8), pattern=st.sampled_from(["", "**/*.jsonl"]))
def test_no_file_of_any_tree_is_lost_or_read_twice(files, pattern):
    with tempfile.TemporaryDirectory() as scratch:
        root, files = Path(scratch), files | {"books.jsonl"}
        for file in files:
            save(root / file)
        found, layout = places(root, path=root / pattern)
    for file in files:
        is_named = not layout.unread.keys().isdisjoint([root / file, *(root / file).parents])
        assert is_named != (file in found), file
        if is_named and not pattern and re.fullmatch(r"(?!.*(\.git|test|val)).*\.jsonl", file):
            assert layout.unread[root / file].reason.startswith("looks like a copy")
    assert {place.partition("/")[0] for place in found.values()} == set(layout.sources["train"])


def test_a_pattern_over_folders_of_shards_finds_the_folders(tmp_path):
    for file in ("web/part-0.jsonl", "web/part-1.jsonl", "code/part-0.jsonl"):
        save(tmp_path / file)
    save(tmp_path / "web/part-2.jsonl.gz")
    found, layout = places(tmp_path, path=tmp_path / "**/*.jsonl")
    assert Counter(found.values()) == {"web": 2, "code": 1}
    assert not layout.unread[tmp_path / "web/part-2.jsonl.gz"].is_expected


def test_a_duplicate_file_is_skipped_but_other_data_of_the_same_name_is_read(tmp_path, build):
    root = tmp_path / "root"
    for file in ("web.jsonl", "web.jsonl.gz", "web.parquet", "code/a.jsonl"):
        save(root / file, rows(file[:3]))
    save(root / "web.jsonl", rows("web", 9))  # unpacked only in part
    save(root / "code/a.jsonl.gz", rows("other"))
    (root / "code/b.jsonl").symlink_to("a.jsonl")
    expected = r"b\.jsonl \(is the same file.*web\.jsonl.* \(looks like a copy"
    with pytest.warns(MixmixWarning, match=expected):
        domains = build(root).domains
    assert {name: sum(d.documents.values()) for name, d in domains.items()} == {
        "code": 120,
        "web": 60,
    }


def test_reader_version_1_takes_names_literally(tmp_path):
    for file in (
        "a-0000.jsonl",
        "a-0001.jsonl",
        "b/train.jsonl",
        "b/test.jsonl",
        "b/part-0",
        "c.npy",
    ):
        save(tmp_path / file)
    found, _ = places(tmp_path, reader_version=1, keep_splits=False)
    assert Counter(found.values()) == {"a-0000": 1, "a-0001": 1, "b": 2}


@pytest.mark.parametrize("how", ["names", "settings", "field"])
def test_held_out_files_are_held_out_whole(how, tmp_path, build, texts_of):
    root, name = tmp_path / "root", "mine" if how == "settings" else "validation"
    save(root / "web/train.jsonl", rows("web", source="web"))
    save(root / f"web/{name}.jsonl", held := rows("held", 7, source="web"))
    save(root / "code/train.jsonl", rows("code", source="code"))
    settings = {
        "names": {},
        "settings": {"validation_files": {"web": "web/mine.jsonl"}},
        "field": {"domain_field": "source"},
    }[how]
    web, code = map(build(root, **settings).domains.get, ("web", "code"))
    assert texts_of(web, ["validation"]) == [row["text"] for row in held]
    assert sorted(texts_of(web, ["train", "test"])) == sorted(row["text"] for row in rows("web"))
    assert all(code.documents.values()) and all(web.documents.values())
    pooled = build(root, keep_splits=False).domains["web"]
    assert sum(pooled.documents.values()) == 67 and pooled.fingerprint != web.fingerprint


def test_a_partitions_column_can_name_the_domains(tmp_path, build):
    for year, kind in ((2020, "crawl"), (2021, "crawl"), (2021, "forum"), (2021, "spam")):
        save(tmp_path / f"root/year={year}/kind={kind}/part-0.parquet", rows(f"{year} {kind}"))
    with pytest.warns(MixmixWarning, match=r"kind = 'forums'.*Did you mean 'forum'"):
        store = build(tmp_path / "root", domain_field="kind", domains={"web": ["crawl", "forums"]})
    assert sum(store.domains["web"].documents.values()) == 120


def test_a_listed_value_that_no_record_has_warns_even_from_the_cache(tmp_path, build):
    save(tmp_path / "a.jsonl", rows("a", kind="Pile-CC") + rows("b", kind="OpenWebText2"))
    for _ in range(2):
        with pytest.warns(MixmixWarning, match="'OpenWebText'.*Did you mean 'OpenWebText2'"):
            build(
                tmp_path / "a.jsonl",
                domain_field="kind",
                domains={"web": ["Pile-CC", "OpenWebText"]},
            )


def test_each_domain_has_its_own_fields(tmp_path, build, texts_of):
    root = tmp_path / "root"
    save(root / "news.jsonl", [{"title": f"T{n}", "body": f"B{n}"} for n in range(50)])
    save(root / "stack.parquet", [{"content": f"x = {n}"} for n in range(50)])
    save(root / "web.jsonl", rows("web"))
    with pytest.raises(InputError, match=r"data\.text_field\.news for this domain alone"):
        build(root)
    with pytest.raises(InputError, match=r"'new', which is not a domain. Did you mean 'news'"):
        build(root, text_field={"new": "body"})
    domains = build(root, text_field={"news": ["title", "body"]}).domains
    assert "T7\n\nB7" in texts_of(domains["news"]) and "x = 7" in texts_of(domains["stack"])


def test_records_are_told_from_other_json_by_their_fields(tmp_path):
    files = {
        "chat.json": [{"messages": [{"role": "user", "content": "a b"}] * 9000}],
        "code.json": {"notes": "long " * 20_000, "content": "x = 1"},
        "tokenizer.json": {"added": [{"content": "<s>"}], "vocab": dict(enumerate(range(20_000)))},
        "schema.json": [{"name": "body", "type": "text"}],
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    (tmp_path / "jq.jsonl").write_text(json.dumps({"text": "a"}, indent=2))
    layout = places(tmp_path)[1]
    formats = {name: file.format for name, (file,) in layout.sources["train"].items()}
    assert formats == {"chat": "array", "code": "json", "jq": "array"} and len(layout.unread) == 2


def test_a_git_lfs_pointer_is_refused(tmp_path, build):
    (tmp_path / "book.txt").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\n")
    with pytest.raises(InputError, match="git lfs pull"):
        build(tmp_path / "book.txt")


def test_a_hub_address_takes_a_folder_or_files(tmp_path, build, texts_of, monkeypatch):
    import datasets

    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "hf")
    for language in ("en", "de"):
        save(tmp_path / "repo" / language / "a.jsonl", rows(language))
    address = f"hf:{tmp_path / 'repo'}"
    store = build(
        domains={"en": f"{address}?data_dir=en", "de": f"{address}?data_files=de/*.jsonl"}
    )
    for name, domain in store.domains.items():
        assert sorted(texts_of(domain)) == sorted(row["text"] for row in rows(name))
    url, address_form = "hf://datasets/a/b@v1/en/*.gz", "hf:a/b@v1?data_files=en/*.gz"
    assert HubDataset(url)._arguments() == HubDataset(address_form)._arguments()
    with pytest.raises(InputError, match="is not of the form"):
        build("hf:a/b?folder=en")


@pytest.fixture
def overlapping(tmp_path):
    root = tmp_path / "root"
    save(root / "web/train.jsonl", rows("web", 300) + rows("both", 100) + [{"text": " "}])
    save(root / "web/test.jsonl", rows("web", 10) + rows("new", 10))
    save(root / "wiki.jsonl", rows("both", 100) * 2)
    (root / "table.csv").write_text("text\nhello")
    return root


def test_copies_are_counted(overlapping, build, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        store = build(overlapping)
    account = accounts.account_of(store)
    assert account["web"].copies[:3] == (pytest.approx(10 / 420), 100 / 420, "wiki")
    assert account["wiki"].copies[:3] == (0.5, 1, "web")
    messages = " ".join(accounts.warnings_about_mixing(account))
    assert re.search(
        r"wiki \(100%, most in web\).*wiki \(50%\).*Held-out documents are also", messages
    )
    monkeypatch.setattr(accounts, "MAX_COMPARED", 200)
    assert accounts.account_of(store)["wiki"].copies[:3] == (0.5, 1, "web")


def test_inspect_prints_the_account_and_needs_no_torch(overlapping):
    script = "import sys; from mixmix.cli import main; main(); print('torch' in sys.modules)"
    words = ["inspect", "--data.test_share", "0.2", str(overlapping)]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    tokens = sum(len(row["text"]) + 1 for row in rows("both", 100) * 2)
    assert re.search(
        rf"wiki +text +1 +200 +{tokens:,} .* 0\.0% +50\.0% +100\.0% \(web\)", done.stdout
    )
    for file in filter(Path.is_file, overlapping.rglob("*")):
        assert done.stdout.count(str(file)) == 1
    assert re.search(r"starts +both says \d+ things", done.stdout)
    assert "blank or have no answer: web (1)" in done.stdout and done.stdout.endswith("False\n")


def test_inspect_warns_of_one_domain_and_prints_no_terminal_code(tmp_path, capsys):
    save(tmp_path / "root/00.jsonl", rows("\x1b[31m[bold]"))
    assert main(["inspect", "--data.path", str(tmp_path / "root")]) == 0
    out, err = capsys.readouterr()
    assert "\x1b" not in out and "[bold]" in out
    assert re.search(r"nothing to mix.*data\.domain_field", err)

"""Test the reading of files in various encodings, and the errors for malformed files."""

import codecs
import gzip
import json
import re
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from mixmix.errors import InputError, MixmixWarning
from mixmix.readers import json_values

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32, compressed": lambda text: gzip.compress(text.encode("utf-32")),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
}
JSON_SAVED_AS = SAVED_AS | {
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "joined with marks": lambda text: b"".join(
        codecs.BOM_UTF8 + line for line in text.encode().splitlines(keepends=True)
    ),
}


@pytest.mark.parametrize("form", JSON_SAVED_AS)
def test_json_lines_are_read_alike_in_any_encoding(form, corpus, write, build):
    path = write(corpus) / "code.jsonl"
    clean = build(path).domains
    path.write_bytes(JSON_SAVED_AS[form](path.read_text(encoding="utf-8")))
    assert build(path).domains == clean


@pytest.mark.filterwarnings("ignore:Too few documents")
@pytest.mark.parametrize("form", SAVED_AS)
def test_text_is_read_alike_in_any_encoding(form, make_documents, write, tmp_path, build):
    text = "\n".join(make_documents("book", count=3000))  # longer than one piece
    (tmp_path / "book.txt").write_bytes(SAVED_AS[form](text))
    assert build(tmp_path / "book.txt").domains == build(write({"book": [text]})).domains


def test_half_an_emoji_is_replaced_and_empty_documents_are_dropped(corpus, write, build, texts_of):
    path = write(corpus) / "code.jsonl"
    with path.open("a") as file:
        file.write('{"text": "cut \\ud83d"}\n{"text": ""}\n{"text": " \\n"}\n')
    assert sorted(texts_of(build(path).domains["code"])) == sorted([*corpus["code"], "cut \ufffd"])


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (b'{"text": "cut off', "not JSON"),
        (b'{"txt": "a"}', "no field 'text'. Did you mean 'txt'"),
        (b'{"text": null}', "'text' is null, not text"),
        (b"[", "a JSON array starts here"),
        (b'["text"]', "a list is not a record"),
        (b'{"text": "caf\xe9"}', "not UTF-8"),
        (b"[" * 5000, "not JSON .it nests too deeply"),
        (json.dumps({"text": "long" * 5000}).encode(), "longer than the limit of 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_line_is_named_or_else_counted(line, problem, corpus, write, build, monkeypatch):
    monkeypatch.setattr(json_values, "MAX_RECORD_CHARACTERS", 10_000)
    path = write(corpus) / "code.jsonl"
    clean = build(path).domains
    lines = path.read_bytes().splitlines()
    path.write_bytes(b"\n".join([*lines[:6], line, *lines[6:], line]))
    place = re.escape(f"{path}, line 7: ") + problem
    with pytest.raises(InputError, match=f"{place}.*data.skip_broken"):
        build(path)
    for _ in range(2):
        with pytest.warns(MixmixWarning, match=f"Skipped 2 broken lines, starting at {place}"):
            store = build(path, skip_broken=True)
        assert (store.skipped, store.domains) == (2, clean)


@pytest.mark.parametrize(("line", "problem"), [(b"caf\xe9", "not UTF-8"), (b"a\0b", "a NUL")])
def test_a_text_files_fault_is_named_by_line(line, problem, tmp_path, build):
    (tmp_path / "book.txt").write_bytes(b"fine\r\n" * 5000 + line + b"\nfine")
    with pytest.raises(InputError, match=rf"book\.txt, line 5001: {problem}"):
        build(tmp_path / "book.txt")


@pytest.mark.parametrize(
    ("compress", "decompressor"),
    [
        (gzip.compress, lambda: zlib.decompressobj(wbits=31)),
        (zstandard.compress, lambda: zstandard.ZstdDecompressor().decompressobj()),
    ],
    ids=["gz", "zst"],
)
def test_a_cut_off_archive_is_named_by_line(compress, decompressor, make_documents, write, build):
    path = write({"code": make_documents("code", count=3000)}) / "code.jsonl"
    whole = compress(path.read_bytes())
    path.write_bytes(whole[: len(whole) // 2])
    intact_lines = decompressor().decompress(path.read_bytes()).count(b"\n")
    expected = rf"code\.jsonl, line {intact_lines + 1}: the file is cut off"
    with pytest.raises(InputError, match=expected):
        build(path)
    with pytest.warns(MixmixWarning, match="Skipped 1 broken line,"):
        assert sum(build(path, skip_broken=True).domains["code"].documents.values()) == intact_lines


def test_a_tables_faults_are_named(tmp_path, build):
    path = tmp_path / "code.parquet"
    pq.write_table(pa.table({"body": ["a", "b", None]}), path)
    with pytest.raises(InputError, match=r"no column 'text'.*body.*data\.text_field"):
        build(path, skip_broken=True)
    with pytest.raises(InputError, match=r"code\.parquet, row 3: 'body' is null"):
        build(path, text_field="body")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"code\.parquet, row 1: the file is cut off"):
        build(path, text_field="body")


def test_a_mistyped_nested_field_names_the_right_one(tmp_path, build):
    (tmp_path / "all.jsonl").write_text('{"text": "a", "meta": {"pile_set_name": "web"}}')
    with pytest.raises(InputError, match=r"line 1.*Did you mean 'meta\.pile_set_name'"):
        build(tmp_path / "all.jsonl", domain_field="meta.set_name")

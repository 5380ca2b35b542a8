"""Check that pre-tokenised files give the same tokens as the text that they came from."""

import json
import pickle
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers

from mixmix.corpus import SPLITS
from mixmix.corpus.account import account_of
from mixmix.data.windows import TokenWindows
from mixmix.errors import InputError, MixmixWarning
from mixmix.readers import mapped

MEGATRON = Path(__file__).parent / "megatron"
"""Files written by megatron-core 0.16's IndexedDatasetBuilder. See make.py in that folder."""


def write_index(prefix, lengths, dtype):
    code, width = {"<u2": (8, 2), "<i4": (4, 4)}[dtype]
    offsets = np.cumsum(np.r_[0, lengths[:-1]].astype(np.int64)) * width
    with Path(f"{prefix}.idx").open("wb") as file:
        file.write(struct.pack("<9sQBQQ", b"MMIDIDX", 1, code, len(lengths), len(lengths) + 1))
        for array in (np.array(lengths, "<i4"), offsets, np.arange(len(lengths) + 1)):
            array.tofile(file)


def megatron(dtype):
    def save(folder, name, documents):
        np.concatenate(documents).astype(dtype).tofile(folder / f"{name}_text_document.bin")
        write_index(folder / f"{name}_text_document", list(map(len, documents)), dtype)

    return save


def olmo(dtype):
    def save(folder, name, documents):
        (folder / name).mkdir()
        for n, shard in enumerate([documents[:30], documents[30:]]):
            np.concatenate(shard).astype(dtype).tofile(folder / name / f"part-{n}-00000.npy")
            (folder / name / f"part-{n}-00000.csv.gz").touch()

    return save


def llm_c(folder, name, documents):
    tokens = np.concatenate(documents).astype("<u2")
    header = np.r_[20240520, 1, len(tokens), [0] * 253].astype("<i4")
    (folder / f"{name}.bin").write_bytes(header.tobytes() + tokens.tobytes())
    return {"format": "tokens"}


def padded_column(folder, name, documents):
    width = max(map(len, documents))
    columns = {
        "input_ids": [[*ids, *[0] * (width - len(ids))] for ids in documents],
        "attention_mask": [[int(n < len(ids)) for n in range(width)] for ids in documents],
    }
    pq.write_table(pa.table(columns), folder / f"{name}.parquet")


SAVERS = {
    "megatron": megatron("<u2"),
    "megatron, wide": megatron("<i4"),
    "olmo": olmo("<u2"),
    "olmo, wide": olmo("<u4"),
    "numpy": lambda folder, name, documents: np.save(folder / name, np.concatenate(documents)),
    "llm.c": llm_c,
    "input_ids": padded_column,
}


def documents_of(domain, end=0):
    """Return the domain's sorted documents, checking that none spans two splits."""
    found = []
    for tokens in (np.asarray(domain.tokens(split)) for split in SPLITS):
        assert tokens[-1] == end
        found += [one.tolist() for one in np.split(tokens, np.flatnonzero(tokens == end)[:-1] + 1)]
    return sorted(found)


@pytest.fixture
def tokenised(corpus, tokenizer_file, tmp_path):
    def tokenised(kind):
        backend = tokenizers.Tokenizer.from_file(str(tokenizer_file))
        (folder := tmp_path / "tokens").mkdir()
        for name, texts in corpus.items():
            documents = [[*one.ids, 0] for one in backend.encode_batch(texts)]
            settings = SAVERS[kind](folder, name, documents)
        return {"path": folder, "tokenizer": tokenizer_file, **(settings or {})}

    return tokenised


@pytest.mark.filterwarnings("error::mixmix.errors.MixmixWarning")
@pytest.mark.parametrize("kind", SAVERS)
def test_ids_give_the_documents_that_their_text_gives(kind, tokenised, corpus, write, build):
    settings = tokenised(kind)
    ids, text = build(**settings), build(write(corpus), tokenizer=settings["tokenizer"])
    assert list(ids.domains) == list(text.domains)
    for ours, theirs in zip(ids.domains.values(), text.domains.values(), strict=True):
        assert documents_of(ours) == documents_of(theirs)
        assert sum(ours.documents.values()) == 80
        assert ours.mean_document_tokens == theirs.mean_document_tokens
        assert sum(ours.bytes.values()) == pytest.approx(sum(theirs.bytes.values()), rel=0.03)


@pytest.mark.parametrize("name", ["documents", "sentences"])
def test_files_from_megatrons_own_builder_are_read(name, build):
    with pytest.warns(MixmixWarning, match="no tokenizer"):
        (ids,) = build(MEGATRON / name).domains.values()  # by its prefix, as Megatron names it
    (text,) = build(MEGATRON / "text.jsonl").domains.values()
    assert documents_of(ids, end=256) == documents_of(text, end=256)
    assert ids.documents == {"train": 16, "validation": 2, "test": 2}


@pytest.mark.filterwarnings("ignore:The token ids")
def test_a_hundred_gigabytes_are_neither_read_nor_copied(tmp_path, build, monkeypatch):
    lengths = np.full(50_000, 10**6)
    write_index(tmp_path / "web", lengths, "<u2")
    with (tmp_path / "web.bin").open("wb") as file:
        file.truncate(10**11)
        file.seek(2 * 39_999_999_992)
        np.arange(1, 9, dtype="<u2").tofile(file)
    read, slices = mapped.MappedTokens._read, []
    monkeypatch.setattr(
        mapped.MappedTokens, "_read", lambda self, a, b: slices.append(b - a) or read(self, a, b)
    )
    tracemalloc.start()
    store = build(tmp_path / "web.bin")
    account_of(store)
    windows = TokenWindows(store.domains["web"].split("train").tokens, 7)
    sent = pickle.dumps(windows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert store.domains["web"].lengths == {"train": 4e10, "validation": 5e9, "test": 5e9}
    assert pickle.loads(sent)[np.array([0, len(windows) - 1])].tolist() == [
        [0] * 8,
        [0, 1, 2, 3, 4, 5, 6, 7],
    ]
    assert peak < 2**26 and sum(slices) < 10**7 and len(sent) < 1000
    assert not (tmp_path / "cache").exists()
    (tmp_path / "web.bin").unlink()


def test_windows_run_across_more_files_than_may_be_open(tmp_path):
    tokens, spans = np.arange(3000), []
    for n, part in enumerate(np.split(tokens, 300)):
        part.tofile(tmp_path / f"{n}")
        spans.append(mapped.Span.of(tmp_path / f"{n}", "<i8", 0, len(part)))
    joined, plain = TokenWindows(mapped.MappedTokens(tuple(spans)), 23), TokenWindows(tokens, 23)
    assert len(joined) == len(plain)
    assert np.array_equal(joined[np.arange(len(plain))], plain[np.arange(len(plain))])
    (tmp_path / "0").write_bytes(b"shorter")
    with pytest.raises(InputError, match="changed while it was in use"):
        joined[0]


def test_token_files_respect_the_budget_row_boundaries_and_held_out_files(
    tmp_path, build, tokenizer_file
):
    (folder := tmp_path / "root").mkdir()
    np.save(folder / "web_train.npy", rows := np.arange(4000).reshape(100, 40) % 299)
    (folder / "web_val.jsonl").write_text(json.dumps({"text": "the loss of the mix"}))
    with pytest.warns(MixmixWarning, match="first 2,000 tokens"):
        web = build(folder, tokenizer=tokenizer_file, max_tokens_per_domain=2000).domains["web"]
    assert web.documents == {"train": 45, "validation": 1, "test": 5}
    assert np.array_equal(web.tokens("test"), rows[45:50].ravel())


def test_the_fingerprint_follows_the_content_and_not_the_place(tokenised, build):
    settings = tokenised("megatron")
    before = build(**settings).domains
    settings["path"] = settings["path"].rename(settings["path"].with_name("moved"))
    with (settings["path"] / "code_text_document.bin").open("r+b") as file:
        file.write(b"\1\0")
    after = build(**settings).domains
    assert [after[name].fingerprint == before[name].fingerprint for name in after] == [False, True]


@pytest.mark.parametrize(
    ("file", "damage", "problem"),
    [
        ("code_text_document.bin", lambda content: content[:-2], "One of the two files is cut off"),
        ("code_text_document.idx", lambda content: content[:-2], "is cut off"),
        ("code_text_document.idx", lambda content: b"TNTIDX", "not an index of token ids"),
        ("code_text_document.bin", lambda content: b"\0\2" + content[2:], "512 is not among the"),
        ("code.jsonl", lambda content: b'{"text": "a"}', "would count it twice"),
        ("vectors.npy", lambda content: b"\x93NUMPY\1\0", "is cut off, or is not an array"),
    ],
)
def test_faulty_token_files_are_refused(file, damage, problem, tokenised, build):
    settings = tokenised("megatron")
    (path := settings["path"] / file).touch()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=problem):
        build(**settings)


@pytest.mark.filterwarnings("ignore:The token ids")
@pytest.mark.parametrize("mask", ["labels", "completion_mask"])
def test_a_tables_labels_say_which_tokens_count(mask, tmp_path, build):
    def save(flags):
        rows = ({"input_ids": [n, 7, 8, 500], mask: flags} for n in range(50))
        (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return tmp_path / "a.jsonl"

    store = build(save([-100, -100, 8, 500] if mask == "labels" else [0, 0, 1, 1]))
    tokens = store.domains["a"].split("test").tokens[:]
    assert store.vocab_size == 501 and set(tokens[tokens >= 0]) == {8, 500}
    with pytest.raises(InputError, match="unshifted" if mask == "labels" else "1 entries for 4"):
        build(save([7, 8, 500, -100] if mask == "labels" else [1]))


def test_ids_beside_text_need_their_tokenizer(tokenised, corpus, write, build):
    folder = tokenised("numpy")["path"]
    write({"web": corpus["prose"]}, folder.name)
    with pytest.raises(InputError, match=r"some is text\. Set data\.tokenizer"):
        build(folder)

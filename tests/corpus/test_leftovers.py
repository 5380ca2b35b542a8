"""Check that pipeline leftovers, padding and file headers are not read as training data."""

import json
import re
import unicodedata

import numpy as np
import pytest

from mixmix.corpus import SPLITS
from mixmix.corpus.documents import Tokenising
from mixmix.errors import InputError, MixmixWarning
from mixmix.readers import records

pytestmark = pytest.mark.filterwarnings(
    "error::mixmix.errors.MixmixWarning", "ignore:The token ids came with no tokenizer"
)


@pytest.fixture
def save(tmp_path):
    """Return a function that writes 40 documents to each named file and returns the folder."""

    def save(*names, **fields):
        for name in names:
            (path := tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
            rows = ({"text": f"{name} {n}", **fields} for n in range(40))
            path.write_text("\n".join(map(json.dumps, rows)))
        return tmp_path / "root"

    return save


def sizes(store):
    return {name: sum(domain.documents.values()) for name, domain in store.domains.items()}


def all_ids(domain):
    return np.concatenate([domain.tokens(split)[:] for split in SPLITS]).tolist()


@pytest.mark.parametrize("pattern", ["", "*/**/*.jsonl"])
@pytest.mark.parametrize("place", ["Rejected/0.jsonl", "3_dropped/a/0.jsonl", "a.rejected.jsonl"])
def test_what_a_filter_threw_out_is_left_out_and_named(place, pattern, save, build):
    root = save("law/kept/0.jsonl", "maths/kept/0.jsonl", f"law/{place}")
    with pytest.warns(MixmixWarning, match=f"threw out, judging by the name {place.split('/')[0]}"):
        assert sizes(build(root / pattern)) == {"law": 40, "maths": 40}
    assert sizes(build(root, reader_version=2)) == {"law": 80, "maths": 40}


@pytest.mark.parametrize(
    "place", ["a_removed.jsonl", "01_raw/0.jsonl", "logs/errors.jsonl", "a (1).jsonl"]
)
def test_what_may_be_a_leftover_is_read_and_named(place, save, build):
    root = save("law/a.jsonl", "maths/a.jsonl", f"law/{place}")
    with pytest.warns(MixmixWarning, match=f"left behind: .*{re.escape(place)}. To leave"):
        assert sizes(build(root)) == {"law": 80, "maths": 40}
    assert sizes(build(root, domains={"law": f"law/{place}", "maths": "maths"}))["law"] == 40


def test_a_leftover_name_that_all_files_share_gets_no_warning(save, build):
    assert sizes(build(save("law/raw/a.jsonl", "maths/raw/a.jsonl"))) == {"law": 40, "maths": 40}


def test_a_folder_of_rejects_is_read_if_the_user_names_it(save, build):
    root = save("removed/law.jsonl", "removed/maths.jsonl", "pii_removed/0.jsonl")
    assert sizes(build(root / "removed")) == {"law": 40, "maths": 40}
    both = build(root, domains={"bad": "removed", "clean": "pii_removed"})
    assert sizes(both) == {"bad": 80, "clean": 40}


@pytest.mark.parametrize(
    "names",
    [
        ["law_9c41e07a.jsonl", "law_20481937.jsonl", "maths_f03b11d2.jsonl"],
        ["law.0000.a41bc9e.jsonl", "law.0001.77f01ab.jsonl", "maths.0000.0b1d9ce.jsonl"],
        ["5d1f09aa-law.jsonl", "e8720c3b-law.jsonl", "1be47a90-maths.jsonl"],
        ["data/law/5d1f09aa.jsonl", "data/law/e8720c3b.jsonl", "data/maths/1be47a90.jsonl"],
    ],
)
def test_shards_that_are_named_by_a_hash_are_one_domain(names, save, build):
    assert sizes(build(save(*names))) == {"law": 80, "maths": 40}


def test_names_that_differ_in_a_random_suffix_get_a_warning(save, build):
    with pytest.warns(MixmixWarning, match="differ only in a number or a hash"):
        build(save("law-Xk9Qz2pw.jsonl", "law-m3TTr8vA.jsonl", "decade.jsonl"))


def test_an_accent_names_one_domain_in_either_form(save, build):
    composed, apart = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
    save("a.jsonl", shop=composed)
    root = save("b.jsonl", shop=apart)
    with pytest.warns(MixmixWarning, match="are two domains"):
        assert len(build(root, domain_field="shop", reader_version=2).domains) == 2
    assert sizes(build(root, domain_field="shop")) == {composed: 80}
    assert sizes(build(root, domain_field="shop", domains={"all": apart})) == {"all": 80}


@pytest.mark.parametrize("block", [1, 50, 8192])
def test_a_line_with_the_end_token_ends_a_document(
    block, corpus, write, build, tmp_path, monkeypatch
):
    monkeypatch.setattr(records, "_TEXT_BLOCK_CHARACTERS", block)
    (path := tmp_path / "prose.txt").write_text("\n<|endoftext|>\n".join(corpus["prose"]), "utf-8")
    ours, theirs = (build(one).domains["prose"] for one in (path, write(corpus)))
    assert ours.fingerprint == theirs.fingerprint


def test_an_end_token_within_the_text_gets_a_warning(corpus, write, build):
    with pytest.warns(MixmixWarning, match=r"prose spells out the end token \(80 in all"):
        build(write({"prose": [f"{text}<|endoftext|>" for text in corpus["prose"]]}))


def test_plain_records_that_version_2_cached_are_not_tokenised_again(save, build, monkeypatch):
    before = build(root := save("law.jsonl"), reader_version=2).domains
    monkeypatch.delattr(Tokenising, "run")
    assert build(root).domains == before


@pytest.fixture
def padded(tmp_path):
    """Return a folder, and left-padded rows of 3 to 12 ids whose first two are a prompt."""
    rng = np.random.default_rng(0)
    place = np.arange(12) - rng.integers(10, size=(60, 1))
    ids = rng.integers(1, 250, place.shape) * (place >= 0)
    labels = np.where(place >= 2, ids, -100)
    (folder := tmp_path / "root" / "law").mkdir(parents=True)
    return folder, {"input_ids": ids, "attention_mask": place >= 0, "labels": labels}


def test_arrays_of_ids_and_masks_give_what_a_table_of_them_gives(padded, build, tmp_path):
    folder, arrays = padded
    for name, array in arrays.items():
        np.save(folder / f"part0_{name}.npy", array)
    rows = ({name: array[n].tolist() for name, array in arrays.items()} for n in range(60))
    (table := tmp_path / "law.jsonl").write_text("\n".join(map(json.dumps, rows)))
    ours = build(folder.parent).domains["law"]
    assert ours.fingerprint == build(table).domains["law"].fingerprint
    assert 0 not in all_ids(ours)

    np.save(folder / "part0_labels.npy", arrays["input_ids"])
    assert build(folder.parent).domains["law"].answers is None
    np.save(folder / "part0_labels.npy", arrays["labels"][1:])
    with pytest.raises(InputError, match=r"labels.npy has the shape \(59, 12\)"):
        build(folder.parent)


def test_padding_with_no_mask_gets_a_warning_and_positions_are_no_tokens(padded, build):
    folder, arrays = padded
    np.save(folder / "tokens.npy", arrays["input_ids"])
    np.save(folder / "position_ids.npy", np.tile(np.arange(12), (60, 1)))
    with (
        pytest.warns(MixmixWarning, match="of law is runs of the id 0. If that is padding"),
        pytest.warns(MixmixWarning, match="position_ids.npy"),
    ):
        assert sizes(build(folder.parent)) == {"law": 60}


@pytest.fixture
def chunk(tmp_path):
    """Return a function that writes a chunk as litdata's BinaryWriter does for TokensLoader."""

    def chunk(dtype):
        items = [np.arange(n, 2 * n, dtype=dtype) for n in range(5, 56)]
        offsets = 4 * (len(items) + 2) + np.cumsum([0, *(item.nbytes for item in items)])
        (path := tmp_path / "law" / "chunk-0-0.bin").parent.mkdir()
        header = np.array([len(items), *offsets], "<u4")
        path.write_bytes(header.tobytes() + np.concatenate(items).tobytes())
        listed = {"filename": path.name, "dim": sum(map(len, items))}
        index = {"chunks": [listed], "config": {"compression": None}}
        path.with_name("index.json").write_text(json.dumps(index))
        return path, items

    return chunk


@pytest.mark.parametrize("dtype", ["<u2", "<i4", "<i8"])
def test_a_chunk_of_litdata_gives_its_ids_and_is_cut_between_its_items(dtype, chunk, build):
    path, items = chunk(dtype)
    law = build(path.parent.parent, domains={"law": "law"}).domains["law"]
    assert all_ids(law) == np.concatenate(items).tolist()
    assert law.tokens("test").tolist() == np.concatenate(items[-law.documents["test"] :]).tolist()


def test_a_header_that_cannot_be_read_is_refused(chunk, build):
    path, _ = chunk("<i4")
    whole = path.read_bytes()
    path.write_bytes(whole[:-4])
    with pytest.raises(InputError, match="is cut off"):
        build(path)
    path.with_name("index.json").unlink()
    for content, kind in (whole, "chunk of litdata"), (b"LITPKDS" + bytes(993), "of lit-gpt"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=kind):
            build(path)

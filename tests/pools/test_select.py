"""Test `mixmix select` and `mixmix.select`."""

from collections import Counter

import datasets
import pytest

import mixmix
from made_up_pools import KINDS, records, rows_in, run, texts, write

SELECT = "select pool --target target.jsonl --out out --workers 1"


@pytest.mark.parametrize("is_large", [False, True])
def test_a_blend_gets_its_parts_from_a_pool_of_any_size(is_large, home, request, capsys):
    if is_large:
        request.getfixturevalue("large")
    write(home / "pool" / "copies.jsonl", records("law", 300, words=(10, 40)))
    write(home / "pool" / "leak.jsonl", leaked := records("verse", 15, seed=1))
    assert run(f"{SELECT} --examples 80") == 0
    rows = datasets.load_dataset("out", split="train").to_list()
    assert len({row["text"] for row in rows} - {row["text"] for row in leaked}) == len(rows) == 80
    kinds = Counter(row["kind"] for row in rows)
    assert kinds.keys() == {"law", "verse"} and kinds["verse"] > 8 and kinds["law"] > 45
    assert rows[0].keys() == {"text", "kind", "id"}
    assert (len(list((home / "out" / "data").iterdir())) > 1) == is_large
    assert "warning" not in capsys.readouterr().err
    assert f"    mixmix {SELECT} --examples 80" in (home / "out" / "README.md").read_text()


def test_only_a_few_records_of_a_large_pool_become_candidates(home, large, monkeypatch):
    from mixmix.pools import selection

    sizes, select_rows = [], selection.select_rows
    spy = lambda rows, *more: sizes.append(len(rows)) or select_rows(rows, *more)  # noqa: E731
    monkeypatch.setattr(selection, "select_rows", spy)
    assert run(f"{SELECT} --examples 20") == 0
    assert 80 <= sum(sizes) < 600


def test_a_pool_that_lacks_the_target_or_is_too_small_gets_a_warning(home, capsys):
    write(home / "other.jsonl", records("absent", 30))
    assert run(f"{SELECT} --target other.jsonl --examples 5k") == 0
    said = capsys.readouterr().err
    assert "little that the target other.jsonl wants" in said and "only 1,200 examples" in said


def test_tokens_are_those_of_the_tokenizer(home):
    from tokenizers import ByteLevelBPETokenizer

    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(
        texts("law", 50), 280, special_tokens=["</s>"], show_progress=False
    )
    tokenizer.save("tokenizer.json")
    assert run(f"{SELECT} --tokens 5k --data.tokenizer tokenizer.json") == 0
    lengths = [len(tokenizer.encode(row["text"])) for row in rows_in("out")]
    assert 5000 <= sum(lengths) < 5000 + max(lengths)


def as_ids(text):
    return [100 * "lcvn".index(word[0]) + int(word.lstrip("".join(KINDS))) for word in text.split()]


FORMS = {
    "messages": lambda text: {
        "messages": [{"role": "user", "content": text}, {"role": "assistant", "content": text[:9]}]
    },
    "alpaca": lambda text: {"instruction": text, "input": "", "output": text[:9]},
    "ids": lambda text: {"input_ids": as_ids(text)},
}


@pytest.mark.parametrize(
    ("form", "target_form"), [("messages", "alpaca"), ("alpaca", "messages"), ("ids", "ids")]
)
def test_a_dataset_of_any_form_gives_its_own_rows(form, target_form):
    rows = [FORMS[form](t) | {"kind": kind} for kind in KINDS for t in texts(kind, 40, 0, (20, 40))]
    pool = datasets.Dataset.from_list(rows).class_encode_column("kind")
    target = [FORMS[target_form](text) for text in texts("verse", 10, 0, (20, 40))]
    chosen = mixmix.select(pool, target, examples=30)
    assert chosen.features == pool.features
    assert sorted(map(str, chosen)) == sorted(map(str, pool.select(range(90, 120))))


def test_the_function_and_the_command_agree(home):
    assert run(f"{SELECT} --examples 50") == 0
    in_memory = datasets.Dataset.from_json("pool/*.jsonl")
    for pool in (in_memory, home / "pool", [f"pool/{kind}.jsonl" for kind in KINDS]):
        assert mixmix.select(pool, "target.jsonl", examples=50).to_list() == rows_in("out")


def test_the_pool_and_the_target_may_have_different_fields(home):
    write(home / "target.jsonl", [{"body": text} for text in texts("news", 20, 1)])
    assert run(f"{SELECT} --examples 9 --data.text_field '{{target: body}}'") == 0
    assert {row["kind"] for row in rows_in("out")} == {"news"}


@pytest.mark.parametrize(
    ("pool", "target", "settings", "message"),
    [
        ([{"text": "a b"}], [{"text": "a"}], {"tokens": 3}, "either examples or tokens"),
        ([{"text": "a b"}], [{"text": "a"}], {"examples": 0}, "above 0"),
        ([{"text": "a b"}], [], {}, "target 'target' has no examples"),
        ([{"text": " "}], [{"text": "a"}], {}, "pool has no examples"),
        ([{"text": "a b"}], [{"text": "a b"}], {}, "Every record of the pool holds"),
        ([{"input_ids": [1]}], [{"text": "a"}], {}, "tokenizer that made the ids"),
        ([{"text": "a"}, {"txt": "b"}], [{"text": "c"}], {}, "pool, row 2: no field 'text'"),
        ({"train": []}, [{"text": "a"}], {}, "The pool is a dict"),
    ],
)
def test_bad_input_is_refused(pool, target, settings, message):
    with pytest.raises(mixmix.InputError, match=message):
        mixmix.select(pool, target, **{"examples": 1} | settings)

"""Test `mixmix build`: its shares, its repeats and its phases."""

from collections import Counter
from pathlib import Path

import datasets
import numpy as np
import pytest

from made_up_pools import records, rows_in, run, texts, write
from mixmix.corpus import CorpusConfig
from mixmix.pools.building import build_files
from mixmix.pools.draws import EXAMPLES, TOKENS, Measured, draw
from mixmix.pools.output import Output
from mixmix.pools.pool import Pool
from mixmix.runs.weights import WeightsFile

WEIGHTS = {"law": 0.5, "code": 0.2, "news": 0.3}
BUILD = "build '{law: 50%, code: 20%, news: 30%}' --data.path pool --out out --workers 1"


def words(row):
    return len(row["text"].split())


def shares(rows, size=words):
    totals = Counter()
    for row in rows:
        totals[row["source"]] += size(row)
    return {name: total / totals.total() for name, total in totals.items()}


@pytest.mark.parametrize("passes", [0.03, 0.999, 1, 2.4])
def test_amounts_are_met_to_within_a_record_however_many_parts_there_are(passes):
    rng = np.random.default_rng(0)
    parts = [Measured(rng.integers(3, size=n), rng.integers(1, 99, (n, 2))) for n in range(60)]
    totals, drawn = np.zeros((3, 2)), np.zeros((2, 3))
    for part in parts:
        np.add.at(totals, part.sources, part.sizes)
    amounts = passes * totals[:, 1] * np.array([[1, 0.3, 0], [0, 0.7, 1]])
    for part, rows, phases in draw(parts, amounts, totals, TOKENS, seed=0):
        np.add.at(drawn, (phases, part.sources[rows]), part.sizes[rows, 1])
        assert np.bincount(rows).max(initial=0) <= np.ceil(passes)
    assert abs(drawn - amounts).max() < 99 and not drawn[amounts == 0].any()


def test_shares_of_tokens_are_met_and_the_records_are_shuffled(home, large):
    assert run(f"{BUILD} --tokens 40k") == 0
    rows = datasets.load_dataset("out", split="train").to_list()
    assert shares(rows) == pytest.approx(WEIGHTS, abs=0.005)
    assert sum(map(words, rows)) == pytest.approx(40_000, rel=0.005)
    assert shares(rows[: len(rows) // 3]) == pytest.approx(WEIGHTS, abs=0.1)
    assert all(row["source"] == row["kind"] for row in rows)
    times = Counter(row["id"] for row in rows)
    assert {times[f"law-{n}"] for n in range(300)} == {2, 3}
    assert {times[f"news-{n}"] for n in range(300)} == {0, 1}
    passes = 20_000 / sum(map(words, records("law", 300, words=(10, 40))))
    assert f"| {passes:.2f} |" in (home / "out" / "README.md").read_text()


def test_shares_of_examples_are_exact_and_the_seed_changes_the_records(home):
    assert run(f"{BUILD} --examples 101") == 0
    first = rows_in("out")
    assert Counter(row["source"] for row in first) == {"law": 51, "code": 20, "news": 30}
    assert run(f"{BUILD} --examples 101 --seed 1") == 0
    assert len({row["id"] for row in first} & {row["id"] for row in rows_in("out")}) < 30


def test_a_runs_weights_are_shares_of_its_own_tokens_in_the_loss(home):
    for name, prompt in {"terse": "Go.", "wordy": "Go on. " * 50}.items():
        answers = texts(name, 500, words=(2, 20))
        write(
            home / "chats" / f"{name}.jsonl", [{"prompt": prompt, "completion": a} for a in answers]
        )
    weights = {"terse": 0.3, "wordy": 0.7, "gone": 0}
    WeightsFile(unit="tokens", weights=weights, tokenizer="bytes").save(home / "run/weights.json")
    assert run("build run --data.path chats --examples 600 --out out") == 0
    found = shares(rows := rows_in("out"), lambda row: len(row["completion"]) + 1)
    assert len(rows) == 600 and found["terse"] == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(("unit", "budget"), [(EXAMPLES, 1000), (TOKENS, 100_000)])
@pytest.mark.filterwarnings("ignore:The dataset makes many passes")
def test_phases_are_written_in_order_each_at_its_own_shares(unit, budget, home, large):
    phases = [(0.8, WEIGHTS), (0.2, {"verse": 0.75, "law": 0.25})]
    pool, size = Pool.of(CorpusConfig(path="pool")), words if unit == TOKENS else lambda _: 1
    build_files(pool, phases, (unit, unit), budget, 0, Output(Path("out"), workers=1))
    rows = rows_in("out")
    cut = np.searchsorted(np.cumsum(list(map(size, rows))), 0.8 * budget, "right")
    assert shares(rows[: cut - 2], size) == pytest.approx(phases[0][1], abs=0.005)
    assert shares(rows[cut + 2 :], size) == pytest.approx(phases[1][1], abs=0.005)


def test_a_field_names_the_sources_and_a_field_called_source_is_kept(home, capsys):
    rows = [row | {"source": "web"} for row in records("law", 9) + records("code", 9)]
    write(home / "one.jsonl", rows + records("news", 9))
    line = (
        "build '{mine: 1}' --data.path one.jsonl --examples 90 --out out --data.domain_field kind"
    )
    assert run(f"{line} --data.domains '{{mine: [law, code]}}'") == 0
    assert {(row["source"], row["original_source"]) for row in rows_in("out")} == {("mine", "web")}
    said = capsys.readouterr().err
    assert "many passes over mine (5.0)" in said and "written as 'original_source'" in said


def test_held_out_files_stay_out_and_a_missed_share_is_named(home, capsys):
    write(home / "split/law/train.jsonl", records("law", 9))
    write(home / "split/law/test.jsonl", records("verse", 9))
    write(home / "split/code/train.jsonl", records("code", 9))
    assert run("build '{law: 1, code: 1}' --data.path split --examples 17 --out out") == 0
    assert {row["kind"] for row in rows_in("out")} == {"law", "code"}
    said = capsys.readouterr().err
    assert "held-out data: split/law/test.jsonl" in said and "cannot meet the weights" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("'{lwa: 1}' --examples 9", "Did you mean 'law'"),
        ("'{lwa: 1}' --examples 9 --data.domain_field kind", "Did you mean 'law'"),
        ("'{law: -1}' --examples 9", "must be 0 or more"),
        ("'{law: much}' --examples 9", "The weight of 'law'"),
        ("'{law: 1}' --tokens 2", "No whole record fits"),
        ("pool --examples 9", "has no weights.json"),
        ("'{law: 1}' --examples 9 --data.format prose", "--data.format"),
    ],
)
def test_bad_input_is_refused(flags, message, home, capsys):
    assert run(f"build {flags} --data.path pool --out out") == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("format", ["parquet", "jsonl"])
def test_trl_trains_on_the_output(format, home):
    from trl import SFTConfig, SFTTrainer

    from fine_tuning import QUIET, model, tokenizer

    for name in "ab":
        turns = [{"role": "user", "content": "q"}, {"role": "assistant", "content": name}]
        write(home / "chats" / f"{name}.jsonl", [{"messages": turns, name: 1}] * 8)
    assert (
        run(f"build '{{a: 1, b: 3}}' --data.path chats --examples 8 --out o --format {format}") == 0
    )
    args = SFTConfig("sft", **QUIET | {"bf16": False, "max_steps": 1})
    rows = datasets.load_dataset("o", split="train")
    trainer = SFTTrainer(model(), args, train_dataset=rows, processing_class=tokenizer())
    assert trainer.train().training_loss > 0 and len(trainer.train_dataset) == 8

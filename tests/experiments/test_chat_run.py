"""Runs on conversations and on token files."""

import json
import math
import re

import numpy as np
import pytest

from helpers import TINY_TEXT, result_of, write_corpus
from mixmix.cli import main


def train(tmp_path, *words):
    words = [*TINY_TEXT, "--data.path", tmp_path / "corpus", "--out", tmp_path / "run", *words]
    assert main(["train", *map(str, words)]) == 0
    return result_of(tmp_path / "run")


@pytest.fixture
def chats(tmp_path):
    """Prompts of noise, with short or long answers that follow a rule, beside plain text."""
    rng = np.random.default_rng(0)
    write_corpus(tmp_path / "corpus", {"plain": "01"})
    for name, answer in {"short": "ok", "long": "abcd" * 4}.items():
        prompts = ("".join(rng.choice(list("ABCDEFGHIJKLMNOP"), 12)) for _ in range(200))
        rows = [{"instruction": prompt, "output": answer} for prompt in prompts]
        (tmp_path / "corpus" / f"{name}.json").write_text(json.dumps(rows, indent=1))


def test_weights_and_losses_count_only_the_tokens_in_the_loss(chats, tmp_path, capsys):
    result = train(tmp_path, "--context", 48, "--trainer.max_steps", 60, "--methods", "balanced")
    found = result["methods"]["balanced"]
    assert re.search(r"short .* 9%", capsys.readouterr().out)  # 3 of 34 tokens are in the loss
    # With the prompts in it, a loss could not fall below 0.7.
    assert max(found["test_loss"]["short"], found["test_loss"]["long"]) < 0.4
    assert found["test_loss"]["plain"] == pytest.approx(math.log(2), abs=0.25)
    trained = {name: found["passes"][name] * size for name, size in result["group_sizes"].items()}
    assert [n / sum(trained.values()) for n in trained.values()] == pytest.approx(
        [1 / 3] * 3, abs=0.02
    )
    assert list(found["shares"].values()) == pytest.approx([1 / 3] * 3, abs=0.01)
    lengths = json.loads((tmp_path / "run" / "weights.json").read_text())["mean_document_tokens"]
    assert lengths == pytest.approx({"long": 17, "plain": 91, "short": 3})


def test_every_method_takes_conversations(chats, tmp_path):
    words = ["--mixmax.objective", "target", "--mixmax.target", tmp_path / "corpus" / "long.json"]
    words += ["--trainer.max_steps", 8, "--max_held_out", 8]
    methods = train(tmp_path, *words, "--methods", "mixmax,natural,groupdro,doremi")["methods"]
    assert methods["mixmax"]["weights"]["long"] > 0.9
    assert methods["natural"]["weights"]["long"] > 4 * methods["natural"]["weights"]["short"]


@pytest.mark.parametrize("removes", [False, True])
def test_leaked_questions_void_the_verdict_unless_they_are_removed(
    removes, chats, tmp_path, capsys
):
    rows = json.loads((tmp_path / "corpus" / "long.json").read_text())[:60]
    reworded = [{"prompt": row["instruction"], "completion": "dcba" * 4} for row in rows]
    (tmp_path / "target.json").write_text(json.dumps(reworded))
    words = ["--mixmax.target", tmp_path / "target.json", "--methods", "balanced,natural"]
    result = train(tmp_path, *words, "--context", 48, "--remove_overlap", removes)
    assert ("no gain is claimed" in result["verdict"]["sentence"]) != removes
    assert ("are also in the training data" in capsys.readouterr().err) != removes
    # A balanced run draws as many tokens of each domain, so a smaller domain gets more passes.
    balanced = result["methods"]["balanced"]
    trained = {
        name: balanced["passes"][name] * size for name, size in result["group_sizes"].items()
    }
    assert (trained["long"] / trained["short"] > 1.25) == removes


def test_a_run_on_token_files_reads_them_in_place(tmp_path):
    (tmp_path / "corpus").mkdir()
    for name, vocabulary in {"few": 2, "many": 16}.items():
        for shard in range(2):
            ids = np.random.default_rng(shard).integers(1, vocabulary + 1, 5000)
            ids.astype("<u2").tofile(tmp_path / "corpus" / f"{name}-{shard:05}.npy")
    found = train(tmp_path, "--trainer.max_steps", 40, "--methods", "balanced")["methods"][
        "balanced"
    ]
    assert found["test_loss"] == pytest.approx({"few": math.log(2), "many": math.log(16)}, abs=0.5)
    assert not list(tmp_path.glob("mixmix-cache/tokens-*"))

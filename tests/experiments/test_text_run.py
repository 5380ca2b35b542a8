import json
import math

import numpy as np
import pytest
import torch

from helpers import ALPHABETS, TINY_TEXT, answers, python, result_of, write_corpus
from mixmix.cli import main
from mixmix.experiments.language_models.model_building import AutoConfig, AutoModelForCausalLM

LEARN = ("--optim.learning_rate", "0.03", "--trainer.max_steps", "60")


@pytest.fixture
def train(tmp_path):
    corpus = write_corpus(tmp_path / "corpus")

    def run(name, *words, status=0):
        command = ["train", *TINY_TEXT, "--data.path", corpus, "--out", tmp_path / name]
        assert main([*map(str, command), "--methods", "mixmax", *map(str, words)]) == status
        return None if status else result_of(tmp_path / name)["methods"]

    return run


def test_the_hardest_domain_gets_more_and_the_weights_can_be_fed_back(train, tmp_path):
    found = train("run", *LEARN, "--curve_points", "3")["mixmax"]
    assert max(found["weights"], key=found["weights"].get) == "letters"
    assert len(found["history"]) == 5 and [x for x, _ in found["curve"]] == [2560, 5120, 7680]
    for name, letters in ALPHABETS.items():
        assert found["test_loss"][name] == pytest.approx(math.log(len(letters)), abs=0.35)

    fixed = train("again", "--methods", "fixed", "--weights", tmp_path / "run")["fixed"]
    assert fixed["weights"] == found["weights"]
    assert fixed["shares"] == pytest.approx(found["weights"], abs=0.011)


def test_a_small_model_finds_weights_for_another_architecture(train, tmp_path):
    words = "--model.type llama --model.hidden_size 32 --proxy.model.hidden_size 8 --proxy.steps 8"
    extras = "--trainer.precision bf16-mixed --trainer.accumulate_grad_batches 2"
    found = train("run", *words.split(), "--mixmax.search", "stages", *extras.split())["mixmax"]
    models = tmp_path / "run" / "models"
    assert AutoConfig.from_pretrained(models / "mixmax-search").hidden_size == 8
    final = AutoModelForCausalLM.from_pretrained(models / "mixmax")
    assert (final.config.model_type, final.config.hidden_size) == ("llama", 32)
    assert found["shares"] == pytest.approx(found["weights"], abs=0.006)

    # That model can be trained further, or be the reference of the excess objective.
    words = ["--model.checkpoint", models / "mixmax", "--optim.learning_rate", "1e-9"]
    words += ["--mixmax.objective", "excess", "--mixmax.reference", models / "mixmax"]
    further = train("further", *words, "--mixmax.examples", "24")["mixmax"]
    assert further["test_loss"] == pytest.approx(found["test_loss"], abs=5e-3)  # bfloat16's error
    # With no excess anywhere, only the margin on the groups that were cut moves the weights.
    first_stage = further["history"][1]
    assert list(first_stage.values()) == pytest.approx([1 / 3] * 3, abs=1e-3)


def test_a_target_gets_its_own_shares_and_a_new_domain_one_new_proxy(train, tmp_path):
    rng, kinds = np.random.default_rng(0), ["digits"] * 280 + ["marks"] * 120
    texts = ("".join(rng.choice(list(ALPHABETS[kind]), 90)) for kind in kinds)
    (tmp_path / "target.jsonl").write_text("\n".join(json.dumps({"text": t}) for t in texts))
    words = ["--mixmax.objective", "target", "--mixmax.target", tmp_path / "target.jsonl"]
    found = train("run", *words, "--max_held_out", "200", "--methods", "mixmax,balanced")
    assert found["mixmax"]["target_loss"] < found["balanced"]["target_loss"]
    verdict = result_of(tmp_path / "run")["verdict"]
    assert verdict["gain"] == found["balanced"]["target_loss"] - found["mixmax"]["target_loss"]
    assert verdict["outcome"] == "ahead" and 0 < verdict["interval"][0] < verdict["gain"]
    assert "fifth of the target" in (tmp_path / "run" / "report.html").read_text()
    assert found["mixmax"]["weights"] == pytest.approx(
        {"digits": 0.7, "letters": 0, "marks": 0.3}, abs=0.03
    )

    def cached(pattern):
        found = (tmp_path / "mixmix-cache" / "proxies").glob(pattern)
        return {(path, path.stat().st_ino) for path in found}  # a rewritten file has a new inode

    proxies, scores = cached("*/model.safetensors"), cached("*/scores/*")
    write_corpus(tmp_path / "corpus", ALPHABETS | {"capitals": "ABCDE"})
    train("more", *words, "--max_held_out", "200")
    assert len(proxies) == 3 and proxies < cached("*/model.safetensors")
    assert len(cached("*/model.safetensors")) == 4 and scores < cached("*/scores/*")


def test_noise_is_held_back_by_the_worst_objective_and_gets_little_from_excess(train, tmp_path):
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("ABCDEFGHIJKL"), 7)) for _ in range(12)]
    texts = (" ".join(rng.choice(words, 12)) for _ in range(400))
    lines = (json.dumps({"text": text}) for text in texts)
    (tmp_path / "corpus" / "words.jsonl").write_text("\n".join(lines))
    settings = [*LEARN, "--mixmax.stages", "10", "--mixmax.examples", "24"]
    worst = train("worst", *settings)["mixmax"]
    excess = train("excess", *settings, "--mixmax.objective", "excess")["mixmax"]["weights"]
    assert max(stage["letters"] for stage in worst["history"]) > 0.5
    assert worst["history"][-1]["letters"] == pytest.approx(0.25)
    assert "'letters' looks like noise" in worst["warnings"][0]
    assert excess["letters"] <= 0.25 < excess["words"]


def test_repetition_caps_hold_in_the_stream_or_are_refused(train, capsys):
    passes = train("run", *LEARN, "--mixmax.max_passes", "0.6")["mixmax"]["passes"]
    assert 0.58 < max(passes.values()) <= 0.6
    train("never", *LEARN, "--mixmax.max_passes", "0.1", status=2)
    assert "max_passes = 0.1 cannot be met" in capsys.readouterr().err


def test_the_papers_algorithm_says_how_it_fails_on_distinct_domains(train):
    def warnings(name, *words):
        found = train(name, "--methods", "mixmax-paper", "--optim.learning_rate", "0.03", *words)
        return " ".join(found["mixmax-paper"]["warnings"])

    assert "collapsed onto group 'letters'" in warnings("small", "--paper.step_size", "0.5")
    assert "has not converged" in warnings("large")


def test_changed_data_is_refused_and_nothing_is_lost(train, tmp_path, capsys):
    train("run")
    before = answers(tmp_path / "run")
    with (tmp_path / "corpus" / "marks.jsonl").open("a") as file:
        file.write(json.dumps({"text": "one more"}) + "\n")
    train("run", status=2)
    assert "input data (group marks) has changed" in capsys.readouterr().err
    assert answers(tmp_path / "run") == before


def test_real_text_with_a_real_tokenizer_per_byte(train, real_data, tmp_path, capsys):
    from transformers import AutoTokenizer

    words = ["--data.path", real_data / "text", "--data.max_tokens_per_domain", "20000"]
    words += ["--data.tokenizer", real_data / "tokenizer" / "tokenizer.json", "--max_held_out", "4"]
    losses = train("run", *words, "--trainer.max_steps", "2", "--loss_per", "byte")["mixmax"]
    assert len(losses["test_loss"]) == 7
    assert all(1 < loss < 5 for loss in losses["test_loss"].values())  # near 10.8 per token
    saved = tmp_path / "run" / "models" / "mixmax"
    ids = torch.tensor([AutoTokenizer.from_pretrained(saved)("Call me").input_ids])
    assert AutoModelForCausalLM.from_pretrained(saved)(ids).logits.shape[-1] >= 50_277
    train("bytes", "--model.checkpoint", saved, status=2)
    assert "another tokenizer" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_on_local_data_makes_no_network_call(tmp_path):
    script = """
import sys
calls = []
def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        calls.append(arguments)
        raise OSError("no network in this test")
sys.addaudithook(refuse)
from mixmix.cli import main
assert main(sys.argv[1:]) == 0
print("calls:", calls)
"""
    words = [
        *TINY_TEXT,
        "--data.path",
        write_corpus(tmp_path / "corpus"),
        "--out",
        tmp_path / "run",
    ]
    assert "calls: []" in python("-c", script, "train", *words, "--methods", "mixmax,doremi")

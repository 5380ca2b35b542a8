"""Check that several real CPU ranks (gloo on loopback) give the same results as one rank."""

import csv
import json
import socket
import subprocess
import sys

import pytest

from helpers import TINY_MARKOV, TINY_TEXT, answers, python, result_of, write_corpus
from mixmix.cli import main
from mixmix.experiments.language_models.model_building import AutoModelForCausalLM
from wandb_files import read_offline_run

pytestmark = pytest.mark.slow


def assert_same(one, other):
    assert answers(one).keys() == answers(other).keys()
    for method, numbers in answers(one).items():
        assert answers(other)[method] == pytest.approx(numbers, abs=2e-4), method
        assert result_of(other)["methods"][method]["shares"] == pytest.approx(
            result_of(one)["methods"][method]["shares"]
        )


def train_losses(run, phase):
    with (run / "metrics" / f"{phase}.csv").open() as file:
        return [
            float(row["value"]) for row in csv.DictReader(file) if row["metric"] == "train_loss"
        ]


def test_two_ranks_match_one_and_log_one_wandb_run(tmp_path):
    words = [*TINY_TEXT, "--data.path", str(write_corpus(tmp_path / "corpus"))]
    words += ["--methods", "mixmax,mixmax-paper,groupdro,doremi", "--batch_size", "7"]
    words += ["--model.config.vocab_size", "2100"]  # large enough for the fused output layer
    words += ["--trainer.accumulate_grad_batches", "2", "--trainer.log_every_n_steps", "1"]
    one, two = tmp_path / "one", tmp_path / "two"
    assert main(["train", *words, "--out", str(one)]) == 0
    ranks = ["--trainer.devices", "2", "--num_workers", "1", "--cache", tmp_path / "own"]
    output = python("-m", "mixmix", "train", *words, *ranks, "--out", two, "--wandb.project", "p")
    assert output.count("worst test loss") == 1
    assert_same(one, two)
    for phase in ("mixmax", "groupdro", "doremi-proxy-1"):  # the same batches, step by step
        assert len(train_losses(one, phase)) == 12
        assert train_losses(two, phase) == pytest.approx(train_losses(one, phase), abs=1e-4)

    (logged,) = map(read_offline_run, two.glob("wandb/offline-run-*/*.wandb"))
    found = result_of(two)["methods"]["mixmax"]
    stages = [row for row in logged.history if "mixmax/weight/letters" in row]
    assert [row["mixmax/step"] for row in stages] == [0, 3, 6, 9, 12]
    assert [row["mixmax/weight/letters"] for row in stages] == [
        h["letters"] for h in found["history"]
    ]
    assert stages[-1]["mixmax/passes/marks"] == found["passes"]["marks"]
    assert stages[-1].keys() >= {"mixmax/gap", "mixmax/share/marks", "mixmax/held_out_loss/marks"}
    assert logged.axes["groupdro/*"] == "groupdro/step"
    assert logged.config["batch_size"] == 7
    assert logged.run_id == json.loads((two / "wandb.json").read_text())["id"]
    assert logged.artifacts["mixture"] == ["weights.json"]
    assert any(key.startswith("comparison") for row in logged.history for key in row)


def test_fsdp2_matches_one_rank_and_saves_a_stock_model(tmp_path):
    words = ["train", *TINY_TEXT, "--data.path", str(write_corpus(tmp_path / "corpus"))]
    words += ["--methods", "mixmax,groupdro", "--checkpoint_seconds", "0"]
    words += ["--optim.learning_rate", "3e-4", "--model.config.vocab_size", "2100"]
    words += ["--model.config.tie_word_embeddings", "true"]
    assert main([*words, "--out", str(tmp_path / "one")]) == 0
    sharded = ["--trainer.devices", "2", "--trainer.strategy", "fsdp2"]
    python("-m", "mixmix", *words, *sharded, "--out", tmp_path / "two")
    assert_same(tmp_path / "one", tmp_path / "two")
    model, report = AutoModelForCausalLM.from_pretrained(
        tmp_path / "two" / "models" / "mixmax", output_loading_info=True
    )
    assert not any(report.values()) and model.lm_head.weight is model.model.embed_tokens.weight


def test_two_torchrun_nodes_match_one_rank(tmp_path):
    words = ["train", *TINY_MARKOV, "--methods", "mixmax,groupdro"]
    assert main([*words, "--out", str(tmp_path / "one")]) == 0
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    job = ["-m", "mixmix", *words, "--out", str(tmp_path / "two")]
    nodes = [subprocess.Popen([*torchrun, f"--node-rank={node}", *job]) for node in (0, 1)]
    try:
        assert [node.wait(timeout=300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert_same(tmp_path / "one", tmp_path / "two")

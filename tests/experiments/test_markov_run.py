import json

import numpy as np
import pytest

from helpers import TINY_MARKOV, answers, result_of
from mixmix.cli import main
from mixmix.data.markov_chains import ExactLosses, MarkovChain

METHODS = "mixmax,mixmax-paper,balanced,natural,groupdro,doremi"


def train(out, *words):
    return main(["train", *TINY_MARKOV, "--out", str(out), *words])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("markov") / "run"
    assert train(out, "--methods", METHODS, "--doremi.rounds", "2") == 0
    return out


def test_the_folder_holds_what_is_promised(run):
    result, weights = result_of(run), json.loads((run / "weights.json").read_text())
    assert list(result["methods"]) == METHODS.split(",")
    assert (weights["format_version"], weights["unit"]) == (1, "sequences")
    assert weights["weights"] == result["methods"]["mixmax"]["weights"]
    assert (run / "report.html").stat().st_size and (run / "metrics" / "groupdro.csv").exists()

    stored = json.loads((run / "chains.json").read_text())["groups"].values()
    chains = [MarkovChain(np.array(c["start"]), np.array(c["transitions"])) for c in stored]
    for method in result["methods"].values():
        exact = ExactLosses(chains, 4).group_losses(np.array(list(method["weights"].values())))
        assert list(method["exact_loss"].values()) == pytest.approx(exact)
        assert exact.max() >= max(result["optimum"]["exact_loss"].values()) - 1e-6


def test_iterated_doremi_trains_its_next_reference_on_its_last_answer(run):
    def weights(phase):
        return json.loads((run / "models" / phase / "phase.json").read_text())["weights"]

    assert not (run / "models" / "doremi-reference-1").exists()  # the balanced model served
    assert weights("doremi-reference-2") == weights("doremi-proxy-1")
    assert weights("doremi") == weights("doremi-proxy-2") != weights("doremi-proxy-1")


def test_the_same_command_redoes_nothing_and_another_is_refused(run, capsys):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in run.glob("models/**/*.safetensors")}

    before, results = stamps(), answers(run)
    assert main(["train", "--config", str(run / "config.yaml"), "--out", str(run)]) == 0
    assert "worst test loss" in capsys.readouterr().out
    assert train(run, "--methods", METHODS, "--doremi.rounds", "3") == 2
    assert "doremi.rounds = 2, not 3" in capsys.readouterr().err
    assert (stamps(), answers(run)) == (before, results)


def test_one_chain_alone_and_the_true_chains_as_evidence(tmp_path):
    assert train(tmp_path / "one", "--data.chains", "1", "--data.max_length", "1") == 0
    assert {found[0] for found in answers(tmp_path / "one").values()} == {1.0}
    words = ["--methods", "mixmax", "--mixmax.evidence", "chains", "--mixmax.floors", "0.3"]
    assert train(tmp_path / "true", *words) == 0
    assert min(answers(tmp_path / "true")["mixmax"][:3]) >= 0.3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--mixmax.caps 0.2", "caps add up to 0.6"),
        ("--model.config.max_position_embeddings 3", "4 tokens is longer than the 3 positions"),
        ("--model.num_heads 4", "cannot be built"),
        ("--model.config.dropout_rate 0.1", "no field 'dropout_rate'"),
        ("--trainer.devics 2", "Did you mean 'devices'"),
        ("--trainer.precision 7", "trainer: "),
    ],
)
def test_bad_settings_are_refused_before_training_and_can_be_fixed(
    tmp_path, capsys, words, message
):
    assert train(tmp_path, *words.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "models").exists() and not (tmp_path / "data.json").exists()


def test_a_loss_that_turns_nan_stops_the_run(tmp_path, capsys):
    assert train(tmp_path, "--methods", "balanced", "--optim.learning_rate", "1e30") == 2
    assert "Lower the learning rate" in capsys.readouterr().err


def test_a_folder_of_other_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "thesis.txt").write_text("mine")
    assert train(tmp_path) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]

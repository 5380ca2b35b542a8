"""The registry, a user's own rule, and adding methods to a run."""

import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import TINY_MARKOV, TINY_TEXT, answers, result_of, write_corpus
from mixmix.cli import main
from released.scenarios import table

RULES = """
from mixmix import Mixture, StageCallback

class ByLoss(StageCallback):
    def on_stage_end(self, learner):
        return Mixture(learner.group_losses(), learner.mixture.names)

class Ramp:
    def on_stage_end(self, learner):
        return Mixture(range(1, len(learner.mixture.names) + 1), learner.mixture.names)

class Picky(Ramp):
    def __init__(self, rate): ...
"""
TRACKS = {
    "markov": TINY_MARKOV,
    "text": [*TINY_TEXT, "--data.path", "corpus"],
    "tabular": [
        "--config",
        "tabular.yaml",
        "--data.path",
        "t.csv",
        "--data.target",
        "sold",
        "--data.group",
        "shop",
        "--model.n_estimators",
        "12",
    ],
}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("my_rules.py").write_text(RULES)
    write_corpus(Path("corpus"))
    table().to_csv("t.csv", index=False)
    yield
    sys.modules.pop("my_rules", None)


def train(track, methods, *words):
    return main(["train", *TRACKS[track], "--methods", methods, *words])


def model_stamps(run):
    return {path: path.stat().st_mtime_ns for path in Path(run).glob("models/**/*.*")}


@pytest.mark.parametrize("track", TRACKS)
def test_a_users_rule_runs_on_every_track(track):
    assert train(track, "[balanced,my_rules:ByLoss,my_rules:Ramp]", "--out", "run") == 0
    methods = result_of(Path("run"))["methods"]
    ramp = np.arange(1, len(methods["balanced"]["weights"]) + 1)
    assert list(methods["my_rules:Ramp"]["history"][-1].values()) == pytest.approx(
        ramp / ramp.sum()
    )
    assert methods["my_rules:ByLoss"]["weights"] != methods["balanced"]["weights"]
    assert '"method": "my_rules:ByLoss"' in Path("run/weights.json").read_text()
    assert not [path for path in Path("run").rglob("*") if ":" in path.name]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my_rule:ByLoss", "no module 'my_rule'"),
        ("my_rules:ByLos", "Did you mean 'ByLoss'"),
        ("my_rules:Mixture", "with a method on_stage_end"),
        ("my_rules:Picky", "missing a required argument: 'rate'"),
        ("my_rules.ByLoss", "give it as MODULE:CLASS"),
    ],
)
def test_a_rule_that_cannot_be_used_is_refused_before_anything_trains(name, message, capsys):
    assert train("markov", f"balanced,{name}", "--out", "run") == 2
    assert message in capsys.readouterr().err and not Path("run/models").exists()


def test_an_edited_rule_cannot_reuse_its_old_result(capsys):
    assert train("markov", "my_rules:Ramp", "--out", "run") == 0
    del sys.modules["my_rules"]
    Path("my_rules.py").write_text(RULES.replace("range(1,", "range( 1,"))
    assert train("markov", "my_rules:Ramp", "--out", "run") == 2
    assert "input of the method my_rules:Ramp has changed" in capsys.readouterr().err


def test_adding_a_method_trains_only_that_method_with_settings_of_its_own(capsys):
    assert train("markov", "balanced") == 0
    (run,) = Path("runs").iterdir()
    stamps, before = model_stamps(run), answers(run)

    assert train("markov", "balanced,groupdro", "--groupdro.step_size", "0.5") == 0
    assert list(Path("runs").iterdir()) == [run]
    assert train("markov", "fixed", "--weights", f"{run}/weights.json", "--out", str(run)) == 0
    assert list(answers(run)) == ["balanced", "groupdro", "fixed"]
    assert answers(run)["balanced"] == before["balanced"]
    assert stamps.items() < model_stamps(run).items()
    assert "step_size: 0.5" in (run / "config.yaml").read_text()

    assert train("markov", "groupdro", "--out", str(run)) == 2
    assert "groupdro.step_size = 0.5, not 0.1" in capsys.readouterr().err


def test_other_settings_get_another_default_folder():
    assert train("tabular", "natural") == train("tabular", "natural", "--seed", "1") == 0
    assert train("tabular", "balanced") == 0
    assert len(list(Path("runs").iterdir())) == 3

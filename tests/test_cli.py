import numpy as np
import pytest

import mixmix
from benchmarks.startup import imports
from mixmix.cli import main
from mixmix.runs.weights import Weights


@pytest.mark.parametrize(
    "words",
    [
        "--help",
        "solve scores.npz",
        "export weights.json --format megatron",
        "train --config text.yaml --sed 1",
        "train --config markov.yaml --sed 1",
    ],
)
def test_quick_commands_do_not_import_torch(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scores.npz", scores=np.eye(2), groups=[0, 1])
    Weights(unit="tokens", weights={"a": 1}).save(tmp_path / "weights.json")
    loaded = imports("-m", "mixmix", *words.split())
    assert "mixmix" in loaded and "torch" not in loaded


def test_bad_input_exits_with_2_and_one_line(capsys):
    assert main(["train", "--config", "makrov.yaml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("Did you mean 'markov.yaml'?")


def test_every_public_name_loads_and_is_documented():
    for name in mixmix.__all__:
        assert getattr(mixmix, name).__doc__, name

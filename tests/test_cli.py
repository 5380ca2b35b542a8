import re
import subprocess
import sys

import numpy as np
import pytest

import mixmix
from mixmix.cli import main
from mixmix.config.describe import list_settings
from mixmix.runs.weights import WeightsFile
from mixmix.tracks.config import TRACKS, schema_of


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        ("--help", 0, "usage: mixmix"),
        ("solve scores.npz", 0, "Converged"),
        ("export weights.json --format megatron", 0, "--data-path 1"),
        ("train --config text.yaml --sed 1", 2, "Did you mean 'seed'"),
        ("train --config markov.yaml --help", 0, "--doremi.step_size 0.1"),
        ("train --config tabular.yaml --help", 0, "--data.test_share 0.2"),
    ],
)
def test_quick_commands_answer_without_torch(words, status, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scores.npz", scores=np.eye(2), groups=[0, 1])
    WeightsFile(unit="tokens", weights={"a": 1}).save(tmp_path / "weights.json")
    command = [sys.executable, "-X", "importtime", "-m", "mixmix", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == status and text in done.stdout + done.stderr
    loaded = re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE)
    assert "mixmix" in loaded and not {"torch", "xgboost"} & set(loaded)


@pytest.mark.parametrize("track", TRACKS)
def test_help_lists_every_setting_with_its_value_and_meaning(track, capsys):
    with pytest.raises(SystemExit):
        main(["train", "--config", track, "--seed", "7", "--help"])
    listed = dict(re.findall(r"^  --(\S+) (.*)\n {6}\S", capsys.readouterr().out, re.MULTILINE))
    assert listed.keys() == {setting.key for setting in list_settings(schema_of(track))}
    assert listed["seed"] == "7"


def test_bad_input_exits_with_2_and_one_line(capsys):
    assert main(["train", "--config", "makrov.yaml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("Did you mean 'markov.yaml'?")


def test_every_public_name_loads_and_is_documented():
    for name in mixmix.__all__:
        assert getattr(mixmix, name).__doc__, name

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

import mixmix
from mixmix.cli import COMMANDS, main
from mixmix.config.describe import list_settings
from mixmix.experiments.run_config import TRACKS, schema_of
from mixmix.export import FORMATS
from mixmix.runs.weights import WeightsFile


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


def help_of(capsys, *words):
    with pytest.raises(SystemExit):
        main([*words, "--help"])
    return capsys.readouterr().out.splitlines()


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_a_first_run_whose_flags_exist(name, capsys):
    lines = help_of(capsys, name)
    assert lines[4] == "a first run:" and lines[5].startswith(f"  mixmix {name} ")
    opening, rest = "\n".join(lines[4:]).split("\noptions:")
    keys = {f"--{one.key}" for track in TRACKS for one in list_settings(schema_of(track))}
    known = set(re.findall(r"--[\w.-]+", rest)) | (keys if name in ("train", "inspect") else set())
    assert set(re.findall(r"--[\w.-]+", opening)) <= known


@pytest.mark.parametrize(
    ("track", "first"), [("text", "data.path"), ("tabular", "data.path"), ("markov", "data.chains")]
)
def test_a_configs_help_opens_with_its_own_track(track, first, capsys):
    assert help_of(capsys, "train", "--config", track)[5].startswith(f"  --{first} ")


def test_export_help_lists_every_registered_format(capsys, monkeypatch):
    monkeypatch.setitem(FORMATS, "new-trainer", FORMATS["hf"])
    listed = " ".join(help_of(capsys, "export")).split("formats: ")[1]
    assert listed.replace(",", " ").split() == list(FORMATS)


def test_building_the_parser_imports_no_heavy_library():
    script = "import sys, mixmix.cli; mixmix.cli._parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pydantic", "yaml"} & set(loaded)


def next_step(text):
    *_, purpose, line = text.splitlines()
    assert purpose.startswith("Next, ")
    return shlex.split(line)


def test_each_next_step_can_be_pasted_and_stays_out_of_piped_data(tmp_path, monkeypatch, capsys):
    def run(words, stream):
        assert words[0] == "mixmix" and main(words[1:]) == 0
        printed = capsys.readouterr()
        assert (printed.out + printed.err).count("Next, ") == 1
        return next_step(getattr(printed, stream))

    monkeypatch.chdir(tmp_path)
    np.savez("my scores.npz", scores=np.eye(2), groups=[0, 1])
    saving = run(["mixmix", "solve", "my scores.npz"], "out")
    exporting = run(saving, "out")
    assert run(exporting, "err") == [*exporting, ">", "mixture.txt"]

    saving = run(["mixmix", "plan", "web", "Bob's code"], "err")
    assert run(saving, "out") == ["mixmix", "fit", "runs.csv", "--out", "fit"]

    words = "mixmix train --config tabular.yaml --methods natural --model.n_estimators 2 --out"
    predicting = run([*words.split(), "Bob's $run"], "out")
    assert run(predicting, "err") == ["head", "Bob's $run/predictions.csv"]
    assert run(["mixmix", "report", "Bob's $run"], "err")[1:] == ["Bob's $run/report.html"]

    (tmp_path / "my text.txt").write_text("Some words.\n" * 500)
    training = run(["mixmix", "inspect", "my text.txt", "--cache", "cache"], "out")
    assert training[1:5] == ["train", "--config", "text.yaml", "--data.path=my text.txt"]


def test_bad_input_exits_with_2_and_one_line(capsys):
    assert main(["train", "--config", "makrov.yaml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("Did you mean 'markov.yaml'?")


def test_every_public_name_loads_and_is_documented():
    for name in mixmix.__all__:
        assert getattr(mixmix, name).__doc__, name

import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import wandb

from helpers import TINY_TEXT, answers, python, write_corpus
from mixmix import MixMaxDataModule
from mixmix.cli import main
from mixmix.experiments.language_models.phase_checkpoints import Checkpoints
from mixmix.runs import folder
from mixmix.runs.log import RunLog

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def command(tmp_path):
    words = ["train", *TINY_TEXT, "--data.path", str(write_corpus(tmp_path / "corpus"))]
    words += [
        "--methods",
        "mixmax",
        "--checkpoint_seconds",
        "0",
        "--trainer.log_every_n_steps",
        "1",
    ]
    return lambda name, *more: [*words, "--out", str(tmp_path / name), *more]


@pytest.fixture
def stop_at(monkeypatch):
    """Return a function that has this process and its children signalled at a given step."""

    def arrange(step, number=signal.SIGINT):
        log, pending = RunLog.log, [number]
        others = set(psutil.Process().children())

        def log_then_signal(self, phase, at, metrics):
            log(self, phase, at, metrics)
            if at == step and pending:
                job = [psutil.Process(), *set(psutil.Process().children()) - others]
                pids = " ".join(str(process.pid) for process in job)
                subprocess.run(f"kill -{pending.pop():d} {pids}", shell=True, check=True)

        monkeypatch.setattr(RunLog, "log", log_then_signal)

    return arrange


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.slow
def test_a_signal_saves_and_the_same_command_resumes(command, stop_at, tmp_path, capsys, number):
    words = ("--checkpoint_seconds", "1000", "--model.config.resid_dropout", "0.2")
    assert main(command("whole", *words)) == 0
    wandb.teardown()  # so that the run starts a service of its own
    helpers = ("--num_workers", "2", "--wandb.project", "p")
    stop_at(4, number)
    assert main(command("stopped", *words, *helpers)) == 128 + number
    errors = capsys.readouterr().err
    assert "Repeat the command" in errors and "Traceback" not in errors
    assert (tmp_path / "stopped" / "checkpoints" / "mixmax.safetensors").exists()
    assert main(command("stopped", *words)) == 0
    assert answers(tmp_path / "stopped") == answers(tmp_path / "whole")
    logs = [(tmp_path / run / "metrics" / "mixmax.csv").read_text() for run in ("whole", "stopped")]
    assert logs[0] == logs[1]


def test_a_signal_as_lightning_starts_is_saved_after_one_step(command, tmp_path, monkeypatch):
    def signal_then_load(self, load=MixMaxDataModule.train_dataloader):
        signal.raise_signal(signal.SIGTERM)
        return load(self)

    monkeypatch.setattr(MixMaxDataModule, "train_dataloader", signal_then_load)
    assert main(command("run")) == 143
    state = Checkpoints(tmp_path / "run" / "checkpoints", "mixmax").load()
    assert state["data"]["stream"]["position"] == 1


def test_a_signal_in_the_last_step_keeps_the_finished_model(command, stop_at, tmp_path):
    stop_at(12, signal.SIGTERM)
    assert main(command("run")) == 143
    assert (tmp_path / "run" / "models" / "mixmax" / "phase.json").exists()


def test_a_damaged_checkpoint_falls_back_or_is_named(command, stop_at, tmp_path, capsys):
    assert main(command("whole")) == 0
    stop_at(6)
    assert main(command("run")) == 130
    previous, latest = sorted((tmp_path / "run" / "checkpoints").iterdir())
    intact = previous.read_bytes()
    latest.write_bytes(latest.read_bytes()[:-9] + b"one error")
    previous.write_bytes(intact[:500])
    assert main(command("run")) == 2
    assert "mixmax.previous.safetensors is damaged" in capsys.readouterr().err
    previous.write_bytes(intact)
    assert main(command("run")) == 0
    assert "the previous checkpoint is used" in capsys.readouterr().err
    assert answers(tmp_path / "run") == answers(tmp_path / "whole")


def test_a_write_that_does_not_fit_loses_nothing(command, stop_at, tmp_path, capsys):
    assert main(command("whole")) == 0
    stop_at(4)
    assert main(command("run")) == 130
    saved = {path: path.read_bytes() for path in (tmp_path / "run" / "checkpoints").iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))
    try:
        assert main(command("run")) == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Free some space" in capsys.readouterr().err
    assert {p: p.read_bytes() for p in (tmp_path / "run" / "checkpoints").iterdir()} == saved
    assert main(command("run")) == 0
    assert answers(tmp_path / "run") == answers(tmp_path / "whole")


def test_a_second_process_on_the_folder_is_refused(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(folder, "LOCK_PATIENCE", 0.05)
    with folder.RunFolder.open(tmp_path / "run"):
        assert main(command("run")) == 2
    assert "Another process is running" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_moves_from_one_rank_to_two_sharded_and_back(command, stop_at, tmp_path):
    words = ("--trainer.max_steps", "60")
    assert main(command("whole", *words)) == 0
    stop_at(4)
    assert main(command("run", *words)) == 130

    log = tmp_path / "run" / "metrics" / "mixmax.csv"
    sharded = command("run", *words, "--trainer.devices", "2", "--trainer.strategy", "fsdp2")
    with subprocess.Popen(
        [sys.executable, "-m", "mixmix", *sharded], stderr=subprocess.PIPE
    ) as job:
        while job.poll() is None and "\n1,8," not in log.read_text():
            time.sleep(0.01)
        job.terminate()
        errors = job.communicate(timeout=120)[1].decode()
    assert job.returncode == 143 and "Traceback" not in errors, errors

    assert main(command("run", *words)) == 0
    expected = answers(tmp_path / "whole")["mixmax"]
    assert answers(tmp_path / "run")["mixmax"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_each_rank_saves_its_own_proxy_when_only_the_first_is_signalled(command, tmp_path):
    words = "--trainer.devices 2 --mixmax.objective excess --proxy.steps 5000 --model.type llama"
    words = command("run", *words.split(), "--checkpoint_seconds", "1000")
    log = tmp_path / "run" / "metrics" / "proxy-0.csv"
    with subprocess.Popen([sys.executable, "-m", "mixmix", *words]) as job:
        while job.poll() is None and not (log.exists() and "\n1,20," in log.read_text()):
            time.sleep(0.05)
        job.terminate()
    assert job.returncode == 143
    for proxy in ("proxy-0", "proxy-1"):
        state = Checkpoints(tmp_path / "run" / "checkpoints", proxy).load()
        assert state["model"] and state["optimizer"]


@pytest.mark.slow
def test_runs_killed_at_random_moments_end_exactly_alike():
    output = python(SCRIPTS / "kill_and_resume.py", "--kills", "1", "--ranks", "2", "--steps", "4")
    assert "1 kills in" in output and "of which 0 ended differently" in output

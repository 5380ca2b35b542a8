"""The command and the shipped script, under a real SLURM."""

from pathlib import Path

import pytest

from cluster.slurm import wait_until
from fine_tuning import model, tokenizer
from helpers import TINY_MARKOV, answers, result_of, write_corpus
from mixmix.cli import main
from mixmix.experiments.language_models.phase_checkpoints import Checkpoints

SCRIPT = Path(__file__).parents[2] / "scripts" / "slurm.sbatch"
WITHOUT_GPUS = ["--gpus-per-node=0", "--ntasks-per-node=1", "--cpus-per-task=2"]
STEPS = 150
SMALL = f"""
    --context 16 --batch_size 4 --max_held_out 16 --methods mixmax --num_workers 1
    --model.hidden_size 16 --model.num_layers 1 --model.num_heads 2
    --proxy.model.hidden_size 8 --proxy.model.num_layers 1 --proxy.model.num_heads 2
    --proxy.steps {STEPS} --trainer.max_steps {STEPS} --trainer.accumulate_grad_batches 2
    --mixmax.search stages --mixmax.stages 5 --mixmax.examples 4 --mixmax.max_passes 100
    --trainer.accelerator cpu --trainer.log_every_n_steps 1 --wandb.project test
""".split()
FINE_TUNE = """
    train --config finetune.yaml --methods mixmax --context 16 --optim.learning_rate 0.02
    --trainer.max_steps 24 --trainer.accelerator cpu --trainer.strategy fsdp2
    --mixmax.keep true --mixmax.max_drift 0.1
"""


def metrics(run):
    return {file.stem: file.read_text() for file in run.glob("metrics/*.csv")}


def test_the_shipped_script_is_preempted_requeued_and_ends_as_if_it_never_was(slurm, tmp_path):
    corpus = write_corpus(tmp_path / "corpus", {"some": "a b ", "many": "c d e f g h "})
    tokenizer().save_pretrained(tmp_path / "tokenizer")
    whole, run = tmp_path / "whole", tmp_path / "run"

    def submit(out):
        words = [SCRIPT, corpus, tmp_path / "tokenizer", out, *SMALL]
        return slurm.submit(*WITHOUT_GPUS, f"--output={out}.log", *words)

    def reach(job, *states):
        wait_until(lambda: slurm.state(job) in (*states, "FAILED", "COMPLETED"))
        assert slurm.state(job) in states, "\n".join(map(Path.read_text, tmp_path.glob("*.log")))

    def reach_step(job, phase, step):
        def is_there():
            return f"\n1,{step},train_loss" in metrics(run).get(phase, "")

        wait_until(lambda: is_there() or slurm.state(job) == "FAILED")

    def saved_at(phase):
        state = Checkpoints(run / "checkpoints", phase).load()
        return state["data"]["stream"]["position"] // 2

    reach(submit(whole), "COMPLETED")

    job = submit(run)
    reach_step(job, "mixmax-search", 5)
    slurm.submit("--partition=urgent", "--nodes=2", "--exclusive", "-o/dev/null", "--wrap=true")
    reach(job, "PENDING")
    assert 5 <= saved_at("mixmax-search") < STEPS

    reach_step(job, "mixmax", 5)
    slurm.run("scancel", "--signal=TERM", job)  # the warning before the time limit
    reach(job, "PENDING")
    warned_at = saved_at("mixmax")

    reach_step(job, "mixmax", warned_at + 5)
    slurm.run("scancel", job)
    reach(job, "CANCELLED")
    assert 5 <= warned_at < saved_at("mixmax") < STEPS

    reach(submit(run), "COMPLETED")
    assert answers(run) == answers(whole) and metrics(run) == metrics(whole)
    log = (tmp_path / "run.log").read_text()
    assert log.count("mixmix: stopped.") == 3 and "Traceback" not in log, log
    assert "DUE TO PREEMPTION" in log and "worst test loss" in log


@pytest.mark.parametrize(
    ("launcher", "words"),
    [
        ("salloc --nodes 1 --ntasks 2 srun", ""),
        ("salloc --nodes 1 --ntasks 2", "--trainer.devices 2"),
    ],
)
def test_two_tasks_share_the_work_however_they_are_started(launcher, words, slurm, tmp_path):
    train = ["train", *TINY_MARKOV, "--methods", "groupdro", "--trainer.accelerator", "cpu"]
    train += ["--trainer.strategy", "fsdp2"]
    assert main([*train, "--out", str(tmp_path / "one")]) == 0
    said = slurm.run(*launcher.split(), "mixmix", *train, *words.split(), "--out", tmp_path / "two")
    assert said.count("worst test loss") == 1
    one, two = (answers(tmp_path / run)["groupdro"] for run in ("one", "two"))
    assert two == pytest.approx(one, abs=2e-4)
    assert two != one, "rounding would differ if the tasks had shared the batches"


def test_two_sharded_nodes_find_a_target_and_keep_as_one_process_does(slurm, tmp_path):
    for part in (model(), tokenizer()):
        part.save_pretrained(tmp_path / "model")
    sources = write_corpus(tmp_path / "sources", {"ab": ["a ", "b "], "cd": ["c ", "d "]})
    target = write_corpus(tmp_path / "target", {"cd": ["c ", "d ", "c d "]})
    train = [*FINE_TUNE.split(), "--model.checkpoint", tmp_path / "model", "--data.path", sources]
    train += ["--mixmax.target", target / "cd.jsonl"]
    assert main([*map(str, train), "--out", str(tmp_path / "one")]) == 0
    apart = ["--out", tmp_path / "two", "--cache", tmp_path / "second-cache" / "models"]
    slurm.run("srun", "--nodes=2", "--ntasks=2", "mixmix", *train, *apart)

    one, two = (result_of(tmp_path / run)["methods"]["mixmax"] for run in ("one", "two"))
    assert two["weights"] == pytest.approx(one["weights"], abs=1e-3) and two["weights"]["cd"] > 0.8
    # Each rank replays samples of its own, so the two runs are alike but not the same.
    assert two["target_loss"] == pytest.approx(one["target_loss"], abs=0.1)
    last = two["drift"]["checks"][-1]
    assert last["drift"]["own samples"] < 0.12 and last["gain"] > 0.1

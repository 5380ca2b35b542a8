"""Test `mixmix train` under simulated launcher variables. tests/cluster/ uses a real SLURM."""

import pytest
import torch

from helpers import TINY_MARKOV, answers, tiny_lm, trainer
from mixmix import MixMaxDataModule, ProxyTrainer
from mixmix.cli import main
from mixmix.experiments.language_models.process_group import new_trainer
from mixmix.training.kernels.gptneo import FusedAttention, from_config

TRAIN = ["train", *TINY_MARKOV, "--methods", "balanced", "--trainer.accelerator", "cpu"]
JOB = {"SLURM_JOB_ID": 41, "SLURM_JOB_NAME": "job", "SLURM_NTASKS": 1}
JOB |= dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], 0)


def step(tasks, nodes, **more):
    counts = {"SLURM_NTASKS": tasks, "SLURM_STEP_NUM_TASKS": tasks, "SLURM_STEP_NUM_NODES": nodes}
    return JOB | counts | {"SLURM_STEP_ID": 0, "SLURM_STEP_NODELIST": "gpu[07-09]"} | more


@pytest.fixture
def set_variables(monkeypatch):
    def set_variables(variables):
        for name in ("MASTER_ADDR", "MASTER_PORT", "LOCAL_RANK", "NODE_RANK"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


@pytest.mark.parametrize("name", ["job", "interactive"])
def test_the_tasks_of_srun_are_the_ranks(name, set_variables):
    set_variables(step(6, 3, SLURM_JOB_NAME=name, SLURM_NODEID=2, SLURM_LOCALID=1))
    strategy = new_trainer({"accelerator": "cpu"}, may_shard=False).strategy
    cluster = strategy.cluster_environment
    assert (strategy.world_size, strategy.node_rank, strategy.local_rank) == (6, 2, 1)
    assert cluster.creates_processes_externally and cluster.main_address == "gpu07"


def test_two_steps_of_a_job_meet_on_different_ports(set_variables):
    def port(number):
        set_variables(step(2, 1, SLURM_STEP_ID=number))
        fit = new_trainer({"accelerator": "cpu"}, may_shard=False)
        return fit.strategy.cluster_environment.main_port

    assert port(0) == port(0) != port(1)


def test_tasks_that_were_only_reserved_are_not_waited_for(set_variables):
    set_variables(JOB | {"SLURM_NTASKS": 4})
    assert new_trainer({"accelerator": "cpu"}, may_shard=False).world_size == 1
    two = new_trainer({"accelerator": "cpu", "devices": 2}, may_shard=False)
    assert two.world_size == 2 and two.strategy.launcher is not None


@pytest.mark.parametrize(
    ("variables", "words", "message"),
    [
        (step(4, 1), "--trainer.devices 1", "started 4 task(s) on each of 1"),
        (step(2, 2), "--trainer.num_nodes 1", "on each of 2 node(s)"),
        ({"LOCAL_WORLD_SIZE": 2, "WORLD_SIZE": 2}, "--trainer.devices 1", "started 2 task(s)"),
        (step(3, 2, SLURM_STEP_TASKS_PER_NODE="2,1"), "", "unevenly"),
        (JOB, "--trainer.num_nodes 2", "srun --nodes 2"),
        ({}, "--trainer.devices 2 --trainer.strategy fsdp2 --trainer.precision 64", "precision 64"),
    ],
)
def test_what_cannot_work_is_refused_before_training(
    variables, words, message, set_variables, tmp_path, capsys
):
    set_variables(variables)
    assert main([*TRAIN, *words.split(), "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run" / "metrics").exists()


def test_lightnings_own_slurm_checkpoint_is_not_picked_up(set_variables, tmp_path, monkeypatch):
    def results(out):
        assert main([*TRAIN, "--out", out]) == 0
        proxies = ProxyTrainer(tiny_lm, max_steps=2, enable_progress_bar=False).fit(data)
        return answers(tmp_path / out), proxies.models["a"].losses(rows)[0].tolist()

    monkeypatch.chdir(tmp_path)
    rows = torch.arange(100).view(20, 5) % 3
    data = MixMaxDataModule({"a": rows, "b": rows + 1})
    alone, other = results("alone"), trainer(max_steps=3)
    other.fit(tiny_lm(seed=5), datamodule=MixMaxDataModule({"a": rows}))
    other.save_checkpoint("hpc_ckpt_3.ckpt")
    set_variables(step(1, 1))
    assert results("beside") == alone


def test_a_fused_models_config_builds_another_as_sharding_needs():
    again = from_config(tiny_lm().model.config)
    assert isinstance(again.transformer.h[0].attn.attention, FusedAttention)

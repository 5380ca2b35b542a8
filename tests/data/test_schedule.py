"""Test that a Schedule gives its weights by phase, wherever weights are given."""

import json

import numpy as np
import pytest
import torch
import yaml

import fine_tuning
from helpers import TINY_TEXT, Mean, result_of, trainer, write_corpus
from mixmix import (
    InputError,
    MixMaxCallback,
    MixMaxController,
    MixMaxDataModule,
    MixMaxSampler,
    Schedule,
)
from mixmix.cli import main
from mixmix.export import export

GROUPS = {"a": torch.zeros(50), "b": torch.ones(1000)}


def drawn(schedule, steps, saved=None, **settings):
    """Run a loop of 100 steps of 10 examples. Return each batch's share of `b`, and the state."""
    sampler = MixMaxSampler(GROUPS, weights=schedule, holdout=0, batch_size=10, **settings)
    controller = MixMaxController(sampler, Mean(), 100, adapt=False)
    if saved:
        controller.load_state_dict(saved)
    shares = [batch.data.mean().item() for _, batch in zip(range(steps), sampler, strict=False)]
    return shares, controller.state_dict()


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_each_phase_has_its_weights_from_its_first_step(workers):
    shares, _ = drawn(
        Schedule({0: "unimax", 0.7: {"a": 1}, 0.9: {"b": 1}}), 100, num_workers=workers
    )
    assert shares == pytest.approx([0.8] * 70 + [0] * 20 + [1] * 10)  # four passes over `a` are 20%


def test_a_ramp_is_linear_and_resumes_exactly():
    ramp = Schedule({0: {"a": 1}, 0.5: {"b": 1}}, ramp=True)
    whole, _ = drawn(ramp, 100)
    wanted = np.minimum(np.arange(100) / 50, 1)
    assert np.cumsum(whole) == pytest.approx(np.cumsum(wanted), abs=0.1)
    first, state = drawn(ramp, 23)
    assert first + drawn(ramp, 77, state)[0] == whole


def test_a_lightning_fit_follows_the_schedule_over_its_own_length():
    data = MixMaxDataModule(GROUPS, weights=Schedule({0: {"a": 1}, 0.75: {"b": 1}}), batch_size=4)
    trainer(max_steps=20, accumulate_grad_batches=2).fit(Mean(), datamodule=data)
    assert data.shares() == {"a": 0.75, "b": 0.25}
    with pytest.raises(InputError, match="A Schedule sets the weights"):
        trainer(max_steps=4, callbacks=[MixMaxCallback()]).fit(Mean(), datamodule=data)


@pytest.mark.parametrize("limit", [10, 0.25])
def test_a_schedule_spans_only_the_batches_that_limit_train_batches_leaves(limit):
    schedule = Schedule({0: {"a": 1}, 0.75: {"b": 1}})
    data = MixMaxDataModule(GROUPS, weights=schedule, batch_size=4, batches_per_epoch=40)
    trainer(max_epochs=2, limit_train_batches=limit).fit(Mean(), datamodule=data)
    assert data.shares() == {"a": 0.75, "b": 0.25}


def test_a_schedule_allows_for_the_short_last_step_of_each_epoch():
    schedule = Schedule({0: {"a": 1}, 0.75: {"b": 1}})
    data = MixMaxDataModule(GROUPS, weights=schedule, batch_size=4, batches_per_epoch=5)
    trainer(max_steps=9, accumulate_grad_batches=4).fit(Mean(), datamodule=data)
    assert data.shares() == {"a": 0.75, "b": 0.25}


@pytest.mark.parametrize("strategy", ["random", "group_by_length"])
def test_a_trainer_follows_the_schedule_and_reports_it(strategy, tmp_path):
    schedule = Schedule({0: {"short": 1}, 0.75: {"long": 1}})
    arguments = {"train_sampling_strategy": strategy}
    fit = fine_tuning.trainer(tmp_path, None, arguments, weights=schedule)
    fit.train()
    is_short = [{t for row in rows for t in row} == {6} for rows in fit.seen.values()]
    assert is_short == [True] * 6 + [False] * 2
    assert "from 75" in (tmp_path / "report.html").read_text()
    again = fine_tuning.trainer(tmp_path / "again", None, arguments, weights=tmp_path)
    again.train()
    assert again.seen == fit.seen


def test_the_command_follows_a_schedule_and_exports_it_only_to_trainers_with_phases(tmp_path):
    corpus, run = write_corpus(tmp_path / "corpus"), tmp_path / "run"
    name = min(path.stem for path in corpus.iterdir())
    words = ["--methods", "fixed", "--weights", f"{{0: balanced, 0.5: {{{name}: 1}}}}"]
    assert main(["train", *TINY_TEXT, *words, "--data.path", str(corpus), "--out", str(run)]) == 0
    shares = result_of(run)["methods"]["fixed"]["shares"]
    assert shares[name] == pytest.approx(0.5 + 0.5 / len(shares), abs=0.02)
    assert json.loads((run / "weights.json").read_text())["phases"]["0.5"][name] == 1

    stages = yaml.safe_load(export(run, "levanter", steps=1000))["data"]["train_weights"]
    assert [step for step, _ in stages] == [0, 500] and stages[1][1][name] == 1
    with pytest.warns(UserWarning, match="their weight is 0"):
        stages = yaml.safe_load(export(run, "nanotron", steps=1000))["data_stages"]
    assert [stage["start_training_step"] for stage in stages] == [1, 501]
    assert stages[1]["data"]["dataset"]["dataset_folder"] == [name]
    for settings, message in ({}, "Give --steps"), ({"format": "megatron"}, "has no phases"):
        with pytest.raises(InputError, match=message):
            export(run, **{"format": "levanter"} | settings)


def test_build_writes_a_schedules_phases_in_order(tmp_path):
    corpus = write_corpus(tmp_path / "corpus", {"a": "01", "b": "xy"})
    words = ["{0: {a: 1}, 0.75: {b: 1}}", "--data.path", corpus, "--examples", 40, "--workers", 1]
    assert (
        main(["build", *map(str, words), "--format", "jsonl", "--out", str(tmp_path / "out")]) == 0
    )
    lines = [line for file in sorted(tmp_path.glob("out/data/*")) for line in file.open()]
    assert [json.loads(line)["source"] for line in lines] == ["a"] * 30 + ["b"] * 10


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        ({0.5: "balanced"}, "begins at 0"),
        ({0: "balanced", 90: "natural"}, "begins at 90"),
        ({0: {"c": 1}}, "no group 'c'"),
        ({0: "even"}, "weights is 'even'"),
    ],
)
def test_a_bad_schedule_is_refused_by_name(phases, message):
    with pytest.raises(InputError, match=message):
        MixMaxSampler(GROUPS, weights=Schedule(phases))

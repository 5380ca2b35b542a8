import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from transformers import (
    DataCollatorForLanguageModeling,
    DataCollatorWithFlattening,
    DataCollatorWithPadding,
    EarlyStoppingCallback,
    LlamaForSequenceClassification,
    TrainerCallback,
)

import fine_tuning
from fine_tuning import ANSWERS, model, outcome, shared_job, sources, tokenizer, trainer
from mixmix import InputError, MixmixWarning
from mixmix.export import export
from mixmix.hf import MixMaxTrainer
from mixmix.mixture.saturation import SamplingLearner

ASKED = {"short": 0.1, "medium": 0.3, "long": 0.6}


@pytest.mark.parametrize("kind", ["arrow", "lists", "streams", "padding-free"])
def test_weights_are_shares_of_the_tokens_that_the_model_is_trained_on(kind, tmp_path):
    train, settings = sources(), {}
    if kind == "lists":
        train = {name: rows.to_list() for name, rows in train.items()}
    if kind == "streams":
        train = {name: rows.to_iterable_dataset() for name, rows in train.items()}
    if kind == "padding-free":
        settings["data_collator"] = DataCollatorWithFlattening()
    arguments = {"max_steps": 10, "per_device_train_batch_size": 32}
    fit = trainer(tmp_path, train, arguments, weights=ASKED, adapt=False, **settings)
    fit.train()
    assert fit.seen_shares() == pytest.approx(ASKED, abs=0.01)
    assert fit.shares() == pytest.approx(fit.seen_shares())
    assert fit.mixture.as_dict() == pytest.approx(ASKED)


def test_a_collator_that_changes_the_labels_is_counted_as_it_does(tmp_path):
    def first_three(rows):
        cut = [{key: row[key][:6] for key in ("input_ids", "labels")} for row in rows]
        return DataCollatorWithFlattening()(cut)

    fit = trainer(tmp_path, weights=ASKED, adapt=False, data_collator=first_three)
    fit.train()
    assert fit.shares() == pytest.approx(fit.seen_shares())
    assert fit.shares() == pytest.approx(ASKED, abs=0.02)


def test_weights_may_be_of_examples_or_natural(tmp_path):
    fit = trainer(tmp_path, weights=ASKED, adapt=False, unit="examples", holdout=0)
    fit.train()
    assert fit.passes() == pytest.approx({n: w * 64 / 120 for n, w in ASKED.items()}, abs=1 / 120)
    tokens = {name: sum(len(ids) - 3 for ids in rows["labels"]) for name, rows in sources().items()}
    natural = trainer(tmp_path, weights="natural", holdout=0).mixture.as_dict()
    assert natural == pytest.approx(
        {n: count / sum(tokens.values()) for n, count in tokens.items()}
    )


def test_it_favours_the_hardest_source_and_logs_and_saves_what_it_did(tmp_path):
    class Reporter(TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            reported.append(dict(logs))

    reported, held_out = [], {name: rows.select(range(9)) for name, rows in sources().items()}
    arguments = {"max_steps": 30, "logging_steps": 10}
    settings = {"every": 5, "reference": None, "eval_dataset": held_out, "callbacks": [Reporter()]}
    fit = trainer(tmp_path, arguments=arguments, **settings)
    fit.train()
    assert fit.mixture.as_dict()["long"] > 0.4
    assert sum("loss" in logs and "passes/long" in logs for logs in reported) == 3
    assert sum("held_out_loss/long" in logs for logs in reported) == 6
    for name, rows in held_out.items():
        batch = fit.data_collator(rows.remove_columns("note").to_list())
        exact = fit.model.eval()(**batch).loss.item()
        assert reported[-1][f"held_out_loss/{name}"] == pytest.approx(exact, rel=1e-4)

    saved = json.loads((tmp_path / "weights.json").read_text())
    assert saved["weights"] == pytest.approx(fit.mixture.as_dict()) and saved["unit"] == "tokens"
    assert "Weights over the stages" in (tmp_path / "report.html").read_text()
    assert "medium" in export(tmp_path, "megatron")
    again = trainer(tmp_path / "again", weights=tmp_path / "weights.json")
    assert again.mixture.as_dict() == pytest.approx(saved["weights"])


def test_a_rule_of_your_own_sees_the_evidence_and_its_weights_hold_from_the_next_step(tmp_path):
    class OnlyLong:
        def on_stage_end(self, learner):
            assert isinstance(learner, SamplingLearner) and learner.group_losses().shape == (3,)
            return {"short": 0, "medium": 0, "long": 1}

    arguments = {"max_steps": 4, "gradient_accumulation_steps": 2, "dataloader_num_workers": 1}
    fit = trainer(tmp_path, arguments=arguments, adapt=OnlyLong(), every=2)
    fit.train()
    assert [min(map(len, rows)) >= 10 for rows in fit.seen.values()] == [False, False, True, True]


@pytest.mark.parametrize("step", [3, 5], ids=["within an epoch", "at its end"])
def test_a_resumed_run_is_the_same_run(step, tmp_path):
    def run(resume=None, workers=0):
        arguments = {"max_steps": 9, "save_strategy": "steps", "save_steps": step}
        arguments |= {"gradient_accumulation_steps": 2, "dataloader_num_workers": workers}
        fit = trainer(tmp_path, sources(27), arguments | {"logging_steps": 1}, every=2)
        fit.train(resume and str(tmp_path / f"checkpoint-{step}"))
        return outcome(fit), fit.model.lm_head.weight.tolist()

    assert run() == run(resume=True, workers=step == 3)


def test_an_incomplete_checkpoint_is_skipped(tmp_path):
    def run(resume=None):
        arguments = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "logging_steps": 1}
        fit = trainer(tmp_path, sources(27), arguments, every=2)
        fit.train(resume)
        return outcome(fit)

    whole = run()
    for cut, resume, start in [([4], True, "checkpoint-2"), ([2, 4], "checkpoint-4", "its start")]:
        for step in cut:
            (tmp_path / f"checkpoint-{step}" / "trainer_state.json").write_text('{"ep')
        with pytest.warns(MixmixWarning, match=f"resumes from .*{start}"):
            assert run(resume is True or str(tmp_path / resume)) == whole


@pytest.mark.slow
def test_two_processes_see_what_one_does_and_a_killed_job_resumes(tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(spare.getsockname()[1])}
    ranks = [
        subprocess.Popen(
            [sys.executable, fine_tuning.__file__, tmp_path],
            env=os.environ | meeting | {"WORLD_SIZE": "2", "RANK": rank, "LOCAL_RANK": rank},
        )
        for rank in "01"
    ]
    alone = shared_job(tmp_path / "alone", ranks=1)
    alone.train()
    assert all(rank.wait() for rank in ranks)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in "01")
    for step, rows in alone.seen.items():
        assert sorted(first["seen"][step] + second["seen"][step]) == sorted(rows)

    assert [path.name for path in (tmp_path / "killed").iterdir()] == ["checkpoint-3"]
    resumed = shared_job(tmp_path / "killed", ranks=1)
    resumed.train(resume_from_checkpoint=True)
    for other in (first, second, outcome(resumed)):
        assert other["shares"] == alone.shares()
        for key in ("weights", "losses"):
            np.testing.assert_allclose(other[key], outcome(alone)[key], rtol=1e-4)


def test_the_trainers_own_evaluation_and_early_stopping_use_what_is_split_off(tmp_path):
    arguments = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps"}
    arguments |= {"save_steps": 2, "load_best_model_at_end": True, "learning_rate": 0.0}
    fit = trainer(tmp_path, None, arguments, adapt=False, callbacks=[EarlyStoppingCallback(1)])
    fit.train()
    metrics = fit.evaluate()
    assert fit.state.global_step == 4 and len(fit.eval_dataset["long"]) == 12
    assert metrics["eval_worst_loss"] == max(metrics[f"eval_{name}_loss"] for name in ANSWERS)


def test_plain_text_and_classes_with_arguments_by_position(tmp_path):
    args = trainer(tmp_path).args
    text = {name: rows.remove_columns("labels") for name, rows in sources().items()}
    collator = DataCollatorForLanguageModeling(tokenizer(), mlm=False)
    fit = MixMaxTrainer(model(), args, collator, text, adapt=False)
    fit.train()
    assert fit.passes()["short"] == pytest.approx(fit.passes()["long"], rel=0.2)
    assert fit.shares()["long"] > 4 * fit.shares()["short"]

    classes = {name: rows.add_column("label", [1] * 120) for name, rows in text.items()}
    classifier = LlamaForSequenceClassification(model().config)
    fit = MixMaxTrainer(
        classifier, args, DataCollatorWithPadding(tokenizer()), classes, adapt=False
    )
    fit.train()
    assert list(fit.passes().values()) == pytest.approx([64 / 3 / 108] * 3, abs=0.01)


def test_a_second_call_of_train_starts_from_the_first_weights(tmp_path):
    fit = trainer(tmp_path, every=2, model=None, model_init=lambda: model())
    fit.mixture = ASKED
    fit.train()
    first = outcome(fit)
    fit.train()
    assert outcome(fit) == first and first["weights"][0] == pytest.approx(list(ASKED.values()))


def test_fixed_weights_that_repeat_a_source_say_so_before_training(tmp_path):
    train = sources() | {"short": sources(10)["short"]}
    with pytest.warns(MixmixWarning, match=r"'short' about \d times"):
        trainer(tmp_path, train, adapt=False, weights="balanced").train()


def masked(rows):
    return rows.map(lambda row: {"labels": [-100] * len(row["labels"])})


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (masked, {}, "No token of group 'long' counts"),
        (lambda rows: rows.remove_columns("labels"), {}, "'labels', and 'long' does not"),
        (lambda rows: rows.select([]), {}, "'long' is empty"),
        (lambda rows: rows, {"weights": {"shrot": 1}}, "Did you mean 'short'"),
        (lambda rows: rows, {"weights": "even"}, "path of a weights.json"),
        (lambda rows: rows, {"unit": "bytes"}, "unit is 'bytes'"),
        (lambda rows: rows, {"reference": "first"}, "reference is 'first'"),
        (
            lambda rows: rows.repeat(9).to_iterable_dataset(),
            {"arguments": {"max_steps": -1}},
            "set max_steps",
        ),
    ],
)
def test_bad_input_is_refused_by_name(change, settings, message, tmp_path):
    train = sources()
    with pytest.raises(InputError, match=message):
        trainer(tmp_path, train | {"long": change(train["long"])}, **settings).train()
    with pytest.raises(InputError, match="as a mapping"):
        trainer(tmp_path, train["long"])

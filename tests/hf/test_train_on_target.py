"""Test targets with right answers through real Trainers, on a task whose rule is known."""

import json
import math

import datasets
import numpy as np
import pytest
import torch
from peft import LoraConfig
from transformers import DataCollatorWithPadding, LlamaForSequenceClassification
from trl import SFTConfig

import fine_tuning
from fine_tuning import QUIET, WORDS, blend, letters, model, quiz, quiz_pairs, tokenizer, trainer
from mixmix import InputError, MixmixWarning, Schedule
from mixmix.hf import MixMaxSFTTrainer
from mixmix.mixture.schedule import stage_rate
from mixmix.runs.target_results import Recipe
from mixmix.search import recipes

RUN = {"max_steps": 60, "learning_rate": 0.01, "logging_steps": 1}
BEST_AT_END = {"load_best_model_at_end": True, "eval_strategy": "steps", "save_strategy": "steps"}
pytestmark = pytest.mark.filterwarnings("ignore:.*also in the training data")


def fitting(folder, sources, target=None, arguments=None, **settings):
    settings = {"model": model(), "processing_class": tokenizer()} | settings
    target = quiz(40, seed=9) if target is None else target
    return trainer(folder, sources, RUN | (arguments or {}), target=target, **settings)


def result_of(folder):
    return json.loads((folder / "result.json").read_text())


def share_right(network, rows):
    tokens = torch.tensor(rows["input_ids"][:])
    with torch.no_grad():
        predicted = network.eval()(tokens).logits[:, -3:-1].argmax(-1)
    return (predicted == tokens[:, -2:]).all(1).float().mean().item()


def force(monkeypatch, way):
    """Make the trials choose `way`, so that each way can be checked on the same data."""
    choose = recipes.choose_recipe
    monkeypatch.setattr(
        "mixmix.hf.target_run.choose_recipe",
        lambda *given: choose(*given).model_copy(update={"way": way}),
    )


@pytest.mark.parametrize("seed", range(3))
def test_wrong_answers_are_dropped_and_named_and_noisy_ones_get_less(seed, tmp_path):
    sources = {"noisy": quiz(300, 1, wrong=0.3), "flipped": quiz(300, 2, wrong=1)}
    sources |= {"right": quiz(300, 3), "text": letters()["ab"]}
    with pytest.warns(MixmixWarning, match="answers of 'flipped' contradict"):
        found = fitting(tmp_path, sources, arguments={"seed": seed}).find_mixture()
    weights = found.as_dict()
    assert weights["flipped"] == weights["text"] == 0 and weights["right"] > 2 * weights["noisy"]
    assert (found.interval[:, 0] <= found.weights).all()
    assert (found.weights <= found.interval[:, 1]).all()


def test_a_source_whose_answers_cannot_be_checked_is_named(tmp_path):
    sources = {"random": quiz(300, 1, wrong=0.5), "text": letters()["ab"]}
    with pytest.warns(MixmixWarning, match="cannot tell whether the answers of 'random'"):
        assert fitting(tmp_path, sources).find_mixture().as_dict()["random"] == 1


def test_sources_that_all_contradict_the_target_are_refused(tmp_path):
    with pytest.raises(InputError, match="'flipped' contradict the target's"):
        fitting(tmp_path, {"flipped": quiz(300, 2, wrong=1)}).find_mixture()


def test_no_limit_hands_the_weight_to_a_source_with_wrong_answers(tmp_path):
    sources = {"flipped": quiz(600, 2, wrong=1), "right": quiz(100, 3)}
    with pytest.raises(InputError, match="'flipped' contradict the target's, but floors"):
        fitting(tmp_path, sources, max_passes=1).find_mixture()
    fit = fitting(tmp_path, {"flipped": sources["flipped"]}, train_on_target=True)
    with pytest.warns(MixmixWarning, match="contradict"):
        fit.train()
    assert fit.passes()["flipped"] == 0


def test_a_streamed_source_is_trained_on_from_its_start_after_the_search(tmp_path, monkeypatch):
    force(monkeypatch, "last")
    rows = blend(ab=300)
    fit = fitting(tmp_path, {"text": rows.to_iterable_dataset()}, train_on_target=True, holdout=0)
    fit.train()
    assert fit.seen[0] == [labels[3:] for labels in rows[:8]["labels"]]


def test_no_question_is_both_trained_on_and_judged(tmp_path):
    twice = datasets.concatenate_datasets([quiz(60, 9), quiz(60, 9, answers="gh")])
    targets = {"twice": twice, "part": quiz(60, 9).select(range(40))}
    with pytest.warns(MixmixWarning, match="are in the target, and so are trained on"):
        fit = fitting(
            tmp_path, {"right": quiz(50, 1)}, targets, train_on_target=True, eval_dataset=twice
        )
    used, judged = (
        {tuple(ids[:-2]) for rows in part.as_datasets().values() for ids in rows["input_ids"]}
        for part in (fit._target.used, fit._target.judged)
    )
    assert len(used | judged) == 60 and len(judged) >= 12 and not used & judged


@pytest.mark.parametrize(("examples", "held_out"), [(5, 1), (50, 3), (95, 5), (96, 20), (200, 40)])
def test_a_fifth_is_held_out_only_if_that_can_give_a_verdict(examples, held_out, tmp_path):
    fit = fitting(tmp_path, {"right": quiz(50, 1)}, quiz(examples, 9), train_on_target=True)
    assert (fit._target.used.sizes[0], fit._target.judged.sizes[0]) == (
        examples - held_out,
        held_out,
    )


def test_a_few_examples_refine_what_a_source_taught_gently_and_recommend_nothing(
    tmp_path, monkeypatch
):
    force(monkeypatch, "last")
    fit = fitting(tmp_path, {"right": quiz(300, 1)}, train_on_target=True)
    fit.train()
    result = result_of(tmp_path)
    recipe = Recipe(**result["methods"]["mixmax"]["recipe"]["best"]["last"])
    rates = [entry["learning_rate"] for entry in fit.state.log_history if "learning_rate" in entry]
    assert max(rates[: recipe.stage_start]) == 0.01 and max(rates[recipe.stage_start :]) == 0.005
    assert result["verdict"]["outcome"] == "unknown"
    assert "target alone" not in result["verdict"]["sentence"]


def test_a_metric_that_is_undefined_for_a_baseline_only_leaves_that_out(tmp_path):
    def variety(answers, _):
        return len(set(answers)) if set(answers) not in ({"i"}, {"j"}) else math.nan

    fitting(
        tmp_path, {"right": quiz(300, 1)}, None, {"max_steps": 150}, target_metric=variety
    ).train()
    assert set(result_of(tmp_path)["scores"]["models"]) == {"mixmax", "before training"}


def test_a_blend_of_two_tasks_gets_each_in_its_own_share(tmp_path):
    sources = {"first": quiz(300, 1), "second": quiz(300, 2, answers="gh")}
    target = datasets.concatenate_datasets([quiz(70, 3), quiz(30, 4, answers="gh")])
    found = fitting(tmp_path, sources, target).find_mixture()
    assert found.weights == pytest.approx([0.7, 0.3], abs=0.02)


@pytest.mark.parametrize("way", ["last", "mixed", "alone"])
def test_each_way_trains_on_all_but_the_verdicts_examples(way, tmp_path, monkeypatch):
    force(monkeypatch, way)
    target = quiz(40, seed=9).map(lambda row: {"labels": row["input_ids"]})  # to see whole rows
    sources = {"text": blend(ab=400).map(lambda row: {"labels": row["input_ids"]})}
    fit = fitting(tmp_path, sources, target, train_on_target=True)
    fit.train()
    choice = result_of(tmp_path)["methods"]["mixmax"]["recipe"]
    recipe = Recipe(**choice["best"][way])
    own = {tuple(ids[1:]) for ids in target["input_ids"]}
    counts = [sum(tuple(row) in own for row in rows) for rows in fit.seen.values()]
    seen = {tuple(row) for rows in fit.seen.values() for row in rows} & own
    assert len(seen) == choice["examples"] == 38 and len(counts) == recipe.steps <= 60
    assert sum(counts) == pytest.approx(38 * recipe.passes, abs=8)
    assert fit.passes()["target"] == sum(counts) / 38 and fit.mixture.names == ("text",)

    rates = [entry["learning_rate"] for entry in fit.state.log_history if "learning_rate" in entry]
    first = recipe.stage_start
    assert rates[:first] == pytest.approx([0.01 * (1 - step / first) for step in range(first)])
    own_rates = [0.01 * stage_rate(n, recipe.target_steps) for n in range(recipe.steps - first)]
    assert rates[first:] == pytest.approx(own_rates)
    if way == "mixed":
        assert max(counts) < 8 and sum(counts[:30]) == pytest.approx(sum(counts[30:]), abs=3)
    else:
        assert counts == [0] * first + [8] * recipe.target_steps


def test_a_source_with_the_task_is_used_and_the_scores_are_the_models_own(tmp_path, capsys):
    sources = {"right": quiz(400, 1), "text": letters()["ab"]}
    fit = fitting(tmp_path, sources, quiz(100, 9), {"max_steps": 150}, train_on_target=True)
    fit.train()
    result = result_of(tmp_path)
    scores = result["scores"]
    assert result["methods"]["mixmax"]["recipe"]["way"] != "alone"
    assert share_right(fit.model, quiz(200, 20)) > 0.9
    judged = fit._target.judged.as_datasets()["target"]
    assert scores["metric"] == "exact_match" and len(scores["target"]) == len(judged) == 20
    by_model = {name: marks["by_target"]["target"] for name, marks in scores["models"].items()}
    assert set(by_model) == {"mixmax", "target_alone", "before training", "the commonest answer"}
    assert by_model["mixmax"] == pytest.approx(share_right(fit.model, judged))
    assert by_model["before training"] == pytest.approx(share_right(model(), judged))
    assert "the commonest answer" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text()
    places = [page.index(f'id="{part}"') for part in ("scores", "answers", "targets", "weights")]
    assert places == sorted(places) and "&lt;user&gt;" in page


def test_a_model_that_has_not_learned_the_task_is_no_win(tmp_path, capsys):
    fitting(tmp_path, {"random": quiz(300, 1, wrong=0.5)}, quiz(100, 9)).train()
    assert result_of(tmp_path)["verdict"]["outcome"] != "ahead"
    assert "set train_on_target" in capsys.readouterr().out


@pytest.mark.parametrize("stop", [20, 55])
def test_a_resumed_run_ends_with_the_same_model_and_scores(stop, tmp_path, monkeypatch):
    def run(resume=None):
        saving = {"save_strategy": "steps", "save_steps": stop}
        fit = fitting(tmp_path, {"right": quiz(300, 1)}, None, saving, train_on_target=True)
        fit.train(resume)
        return fit.model.lm_head.weight.tolist(), result_of(tmp_path)

    force(monkeypatch, "last")
    whole = run()
    monkeypatch.setattr("mixmix.hf.target_run.choose_recipe", None)
    assert run(str(tmp_path / f"checkpoint-{stop}")) == whole


@pytest.mark.parametrize("is_per_answer", [True, False])
def test_the_users_own_function_gets_text_and_decides_the_score(is_per_answer, tmp_path):
    def says_i(answers, references):
        assert set(references) <= {"i", "j"} and all(isinstance(one, str) for one in answers)
        found = [one == "i" for one in answers]
        return found if is_per_answer else np.mean(found)

    fit = fitting(tmp_path, {"right": quiz(300, 1)}, target_metric=says_i)
    fit.train()
    tokens = torch.tensor(quiz(40, 9)["input_ids"][:])[:, :-2]
    written = fit.model.generate(tokens, max_new_tokens=2, do_sample=False)[:, -2:]
    expected = (written == torch.tensor([WORDS.index("i"), 1])).all(1).float().mean().item()
    scores = result_of(tmp_path)["scores"]
    assert scores["metric"] == "says_i()"
    assert scores["models"]["mixmax"]["by_target"]["target"] == pytest.approx(expected)
    error = np.std(scores["models"]["mixmax"]["totals"]) / math.sqrt(40)
    assert error == pytest.approx(math.sqrt(expected * (1 - expected) / 40), rel=0.5)


def test_accuracy_picks_among_the_answers_even_before_training(tmp_path):
    fitting(
        tmp_path, {"right": quiz(300, 1)}, None, {"max_steps": 1}, target_metric="accuracy"
    ).train()
    tokens, choices = torch.tensor(quiz(40, 9)["input_ids"][:]), torch.tensor([14, 15])
    picked = choices[model()(tokens).logits[:, -3, choices].argmax(1)]
    before = result_of(tmp_path)["scores"]["models"]["before training"]
    assert before["totals"] == (picked == tokens[:, -2]).tolist()


def test_a_classifier_is_scored_by_accuracy(tmp_path):
    def labelled(rows):
        return [{"input_ids": ids[:-2], "label": ids[-2] - 14} for ids in rows["input_ids"]]

    torch.manual_seed(0)
    fit = fitting(
        tmp_path,
        {"right": labelled(quiz(300, 1)), "flipped": labelled(quiz(300, 2, wrong=1))},
        labelled(quiz(60, 9)),
        {"max_steps": 150},
        model=LlamaForSequenceClassification(model().config),
        data_collator=DataCollatorWithPadding(tokenizer()),
        train_on_target=True,
    )
    fit.train()
    scores = result_of(tmp_path)["scores"]
    assert fit.passes()["flipped"] == 0 and scores["metric"] == "accuracy"
    assert scores["models"]["mixmax"]["by_target"]["target"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ({}, {}),
        ({"packing": True, "max_length": 40}, {}),
        ({"assistant_only_loss": True}, {"keep": True, "peft_config": "all-linear"}),
    ],
    ids=["loss on prompts", "packed", "LoRA and keep"],
)
def test_conversations_are_checked_and_trained_on(arguments, settings, tmp_path):
    def chats(*given, **more):
        turns = [
            [{"role": "user", "content": prompt}, {"role": "assistant", "content": answer}]
            for prompt, answer in quiz_pairs(*given, **more)
        ]
        return datasets.Dataset.from_dict({"messages": turns})

    if settings:
        settings = settings | {"peft_config": LoraConfig(target_modules=settings["peft_config"])}
    fit = MixMaxSFTTrainer(
        model(),
        SFTConfig(str(tmp_path), **QUIET | {"bf16": False, "max_steps": 20} | arguments),
        train_dataset={"right": chats(300, 1), "flipped": chats(300, 2, wrong=1)},
        target=chats(50, 9),
        train_on_target=True,
        processing_class=tokenizer(),
        **settings,
    )
    fit.train()
    assert fit.passes()["flipped"] == 0 and fit.passes()["target"] >= 1
    scores = result_of(tmp_path)["scores"]
    assert scores["metric"] == "exact_match" and set(scores["references"]) <= {"i", "j"}
    assert bool(fit.drift) == bool(settings)


@pytest.mark.slow
def test_two_processes_train_on_the_target_as_one_does(tmp_path):
    assert fine_tuning.on_two_ranks(tmp_path, "answers")
    alone = fine_tuning.answers_job(tmp_path / "alone", ranks=1)
    alone.train()
    for rank in "01":
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == alone.passes()
    both, one = (result_of(each)["scores"]["models"] for each in (tmp_path, tmp_path / "alone"))
    assert both["target_alone"] == one["target_alone"]
    assert both["mixmax"]["by_target"] == pytest.approx(one["mixmax"]["by_target"], abs=0.13)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target_metric": "f1"}, "target_metric is 'f1'"),
        ({"target_metric": lambda *_: "good"}, "target_metric returned good"),
        ({"target": blend(abcd=30), "target_metric": "accuracy"}, "Use 'exact_match'"),
        ({"target": quiz(3), "train_on_target": True}, "at least 5 distinct examples"),
        ({"target": {"right": quiz(30)}, "train_on_target": True}, "both named 'right'"),
        ({"arguments": BEST_AT_END, "train_on_target": True}, "cannot choose the best checkpoint"),
        ({"weights": Schedule({0: "balanced"})}, "cannot start from a Schedule"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fitting(tmp_path, {"right": quiz(100, 1)}, **settings).train()


def test_train_on_target_needs_a_target(tmp_path):
    with pytest.raises(InputError, match="train_on_target only applies to a target"):
        trainer(tmp_path, train_on_target=True)

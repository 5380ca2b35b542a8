"""Test the target search through real Trainers, on sources whose best weights are known."""

import copy
import json
import random

import datasets
import numpy as np
import pytest
import torch
from peft import LoraConfig
from transformers import (
    DataCollatorWithPadding,
    GPT2Config,
    GPT2LMHeadModel,
    LlamaForSequenceClassification,
)
from trl import SFTConfig

import fine_tuning
from fine_tuning import QUIET, blend, letters, model, tokenizer, trainer
from mixmix import InputError, MixmixWarning
from mixmix.export import export
from mixmix.hf import MixMaxSFTTrainer
from mixmix.hf.target import search_tuning
from mixmix.search.short_fine_tunes import Tuning

RUN = {"max_steps": 60, "per_device_train_batch_size": 16}


def searching(folder, target, train=None, arguments=None, **settings):
    settings.setdefault("model", model())
    return trainer(folder, train or letters(), RUN | (arguments or {}), target=target, **settings)


@pytest.fixture
def trainings(monkeypatch):
    """Record the source names of every short fine-tune that runs, rather than being cached."""
    done, train = [], Tuning.train

    def recorded(self, groups, draw, *rest):
        done.append({groups.names[group] for group in draw.groups})
        return train(self, groups, draw, *rest)

    monkeypatch.setattr(Tuning, "train", recorded)
    return done


def test_a_blend_gets_its_own_shares_and_junk_gets_nothing(tmp_path):
    # The experts of a run of 60 steps are so short that a weight varies by 0.12 between seeds.
    fit = searching(tmp_path, blend(ab=70, cd=30), arguments={"max_steps": 400})
    found = fit.find_mixture()
    fit.args.max_steps = RUN["max_steps"]
    assert found.as_dict() == pytest.approx({"ab": 0.7, "cd": 0.3, "ef": 0, "junk": 0}, abs=0.08)
    assert found.as_dict()["junk"] < 0.02 and found.interval[0, 0] < 0.7 < found.interval[0, 1]
    assert "cd" in export(tmp_path, "megatron")

    fit.train()
    assert fit.shares() == pytest.approx(found.as_dict(), abs=0.01)
    baseline = trainer(tmp_path / "even", letters(), RUN, model=model(), adapt=False)
    baseline.train()
    test = blend(seed=5, ab=70, cd=30)
    assert fit.evaluate(test)["eval_loss"] < baseline.evaluate(test)["eval_loss"] - 0.05

    search = json.loads((tmp_path / "result.json").read_text())["methods"]["mixmax"]["search"]
    account = search["targets"]["target"]
    assert min(account["effects"], key=account["effects"].get) != "ef"
    assert account["final_loss"] == pytest.approx(fit.evaluate(blend(ab=70, cd=30))["eval_loss"])
    assert "What each source does for the target" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("column", [None, "task"])
def test_a_pool_is_selected_from_and_judged_in_groups(column, tmp_path):
    pool = blend(1, abc=500, ghij=1500)
    tasks = [f"{ids[3] < 9}-{n % 60}" for n, ids in enumerate(pool["input_ids"])]
    pool = pool.add_column("task", tasks)
    fit = searching(tmp_path, blend(abc=50), pool, {"max_steps": 20}, source_column=column)
    fit.train()
    assert len(fit.mixture.names) == (1 if column else 2)  # 60 sources are too small to judge
    assert {token for rows in fit.seen.values() for row in rows for token in row} == {6, 7, 8}


def test_several_targets_share_the_run_whatever_their_sizes(tmp_path):
    found = searching(tmp_path, {"big": blend(ab=150), "small": blend(ef=30)}).find_mixture()
    assert found.as_dict() == pytest.approx({"ab": 0.5, "cd": 0, "ef": 0.5, "junk": 0}, abs=0.1)


def test_the_search_leaves_the_model_the_optimiser_and_the_random_state(tmp_path):
    def state(fit):
        drawn = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        weights = [weight.tolist() for weight in fit.model.parameters()]
        return drawn, weights, fit.model.training, copy.deepcopy(fit.optimizer.state_dict())

    own = model(attention_dropout=0.1).eval()
    optimizers = torch.optim.Adam(own.parameters(), 0.02), None
    fit = searching(tmp_path, blend(ab=40), model=own, optimizers=optimizers)
    before = state(fit)
    assert fit.find_mixture().as_dict()["ab"] > 0.9
    assert state(fit) == before and all(weight.grad is None for weight in own.parameters())


def test_a_new_target_costs_no_expert_and_other_changes_cost_them_all(tmp_path, trainings):
    three = {name: rows for name, rows in letters().items() if name != "ef"}
    first = searching(tmp_path, blend(ab=30, ef=30), three).find_mixture()
    assert trainings == [set(three), {"ab"}, {"cd"}, {"junk"}]
    assert (
        searching(tmp_path, blend(ab=30, ef=30), three).find_mixture().as_dict() == first.as_dict()
    )
    assert searching(tmp_path, blend(cd=30), three).find_mixture().as_dict()["cd"] > 0.9
    assert len(trainings) == 4
    assert searching(tmp_path, blend(ab=30, ef=30)).find_mixture().as_dict()["ef"] > 0.3
    assert len(trainings) == 9
    searching(tmp_path, blend(cd=30), three, {"learning_rate": 0.01}).find_mixture()
    assert len(trainings) == 13
    changed = model(rms_norm_eps=0.1)
    searching(tmp_path, blend(cd=30), three, model=changed).find_mixture()
    assert len(trainings) == 17


@pytest.mark.parametrize("state", ["truncated", "altered", "unwritable", "too small"])
def test_any_cache_gives_the_weights_of_an_empty_one(state, tmp_path, monkeypatch):
    def weights(cache):
        monkeypatch.setenv("MIXMIX_CACHE", str(cache))
        return searching(tmp_path, blend(ab=20, cd=20), two).find_mixture().as_dict()

    two, cache = {name: letters()[name] for name in ("ab", "cd")}, tmp_path / "cache"
    expected = weights(cache)
    for file in cache.rglob("*.*"):
        content = bytearray(file.read_bytes())
        content[len(content) // 2 :] = b"" if state == "truncated" else content[::-2]
        file.write_bytes(content)
    if state == "unwritable":
        cache = next(cache.rglob("*.pt")) / "below a file"
    elif state == "too small":
        monkeypatch.setenv("MIXMIX_CACHE_GB", "0.00002")
    assert weights(cache) == expected
    if state == "too small":
        assert 0 < sum(file.stat().st_size for file in cache.rglob("*.*")) <= 20_000


def test_copies_of_one_source_are_not_ranked(tmp_path):
    copies = dict.fromkeys("abcd", letters()["junk"])
    with pytest.warns(MixmixWarning, match="cannot tell the mixtures apart"):
        found = searching(tmp_path, blend(abcdefghij=100), copies, {"learning_rate": 0.003})
        found = found.find_mixture()
    assert found.weights == pytest.approx([0.25] * 4) and (found.interval[:, 1] > 0.4).all()


def test_a_search_model_has_its_own_class_float32_weights_and_the_added_tokens(tmp_path):
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    small = GPT2LMHeadModel(GPT2Config(vocab_size=len(fine_tuning.WORDS) - 2, **shape))
    small.bfloat16().save_pretrained(tmp_path / "small")
    fit = searching(tmp_path, blend(ij=20), model=model().bfloat16())
    with search_tuning(fit, tmp_path / "small", None) as tuning:
        assert type(tuning.model) is GPT2LMHeadModel and tuning.model.dtype == torch.float32
        tuning.model.eval()
        batch = {key: torch.tensor(column) for key, column in blend(ij=4)[:].items()}
        losses, mask = tuning.losses(batch, False)
        assert losses[mask].mean().item() == pytest.approx(tuning.model(**batch).loss.item())


def test_a_target_that_cannot_tell_sources_apart_says_so_and_keeps_the_baseline(tmp_path):
    alike = {name: blend(seed=seed, ab=400) for seed, name in enumerate("xyz", 10)}
    with pytest.warns(MixmixWarning, match="cannot tell the mixtures apart"):
        found = searching(tmp_path, blend(ab=60), alike).find_mixture()
    assert found.weights == pytest.approx([1 / 3] * 3)


def test_a_scarce_source_is_repeated_only_as_often_as_is_useful_or_allowed(tmp_path):
    train = letters() | {"ab": blend(seed=9, ab=12)}
    free, capped = (searching(tmp_path, blend(ab=60), train, max_passes=n) for n in (None, 1.5))
    free.train()
    search = json.loads((tmp_path / "result.json").read_text())["methods"]["mixmax"]["search"]
    capped.train()
    assert free.passes()["ab"] == pytest.approx(search["useful_passes"]["ab"], rel=0.1)
    assert 2 <= free.passes()["ab"] <= 16.1 and capped.passes()["ab"] == pytest.approx(1.5, abs=0.1)


def test_the_users_limits_and_zeros_hold(tmp_path, trainings):
    weights = {"ab": 1, "cd": 1, "ef": 1, "junk": 0}
    limits = {"caps": {"ab": 0.5}, "floors": {"ef": 0.1}}
    found = searching(tmp_path, blend(ab=50, cd=10), weights=weights, **limits).find_mixture()
    assert found.as_dict() == pytest.approx({"ab": 0.5, "cd": 0.4, "ef": 0.1, "junk": 0}, abs=0.01)
    assert not any("junk" in sources for sources in trainings)


def test_streams_are_searched_and_then_trained_on_from_their_start(tmp_path):
    def run(as_given):
        train = {name: as_given(rows) for name, rows in letters().items()}
        fit = searching(tmp_path, blend(cd=40).to_iterable_dataset(), train, {"max_steps": 5})
        fit.train()
        return fit

    fit = run(lambda rows: rows.to_iterable_dataset())
    assert fit.mixture.as_dict()["cd"] > 0.9
    assert fit.seen == run(lambda rows: (row for row in rows)).seen


def test_a_resumed_run_does_not_search_again(tmp_path, trainings, monkeypatch):
    def run(resume=None):
        arguments = {"max_steps": 8, "save_strategy": "steps", "save_steps": 5}
        fit = searching(tmp_path, blend(ab=30, cd=30), arguments=arguments)
        fit.train(resume and str(tmp_path / "checkpoint-5"))
        report = json.loads((tmp_path / "result.json").read_text())["methods"]["mixmax"]
        return fit.model.lm_head.weight.tolist(), report

    whole = run()
    monkeypatch.setenv("MIXMIX_CACHE", str(tmp_path / "another"))
    assert run(resume=True) == whole and len(trainings) == 5


def test_a_smaller_model_finds_the_weights(tmp_path):
    model().save_pretrained(tmp_path / "small")
    fit = searching(
        tmp_path, blend(cd=40), model=model(hidden_size=32), search_model=tmp_path / "small"
    )
    fit.model.register_forward_hook(lambda *_: pytest.fail("the large model was called"))
    assert fit.find_mixture().as_dict()["cd"] > 0.9


def test_a_search_model_that_deepspeed_has_partitioned_is_refused(tmp_path):
    small = model()
    small.lm_head.weight.ds_id = 0
    with pytest.raises(InputError, match="ZeRO-3 has partitioned search_model"):
        searching(tmp_path, blend(cd=9), search_model=small).find_mixture()


@pytest.mark.parametrize("is_regression", [False, True])
def test_a_head_learns_from_the_source_with_the_right_answers(is_regression, tmp_path):
    def labelled(seed, count, is_flipped=False):
        rows = blend(seed=seed, ab=count // 2, cd=count // 2).remove_columns("labels")
        kind = float if is_regression else int
        return rows.map(lambda row: {"label": kind((row["input_ids"][-1] > 7) != is_flipped)})

    torch.manual_seed(0)
    head = LlamaForSequenceClassification(model(num_labels=1 if is_regression else 2).config)
    train = {"right": labelled(1, 600), "wrong": labelled(2, 600, is_flipped=True)}
    collator = DataCollatorWithPadding(tokenizer())
    fit = searching(tmp_path, labelled(3, 60), train, model=head, data_collator=collator)
    assert fit.find_mixture().as_dict()["wrong"] < 0.02


@pytest.mark.parametrize("packing", [False, True])
@pytest.mark.slow
def test_lora_and_a_chat_template(packing, tmp_path):
    def chats(rows):
        answers = tokenizer().batch_decode([ids[3:] for ids in rows["input_ids"]])
        question = {"role": "user", "content": "q"}
        return [{"messages": [question, {"role": "assistant", "content": a}]} for a in answers]

    plain = {"bf16": False, "assistant_only_loss": True, "packing": packing, "max_length": 40}
    fit = MixMaxSFTTrainer(
        model(),
        SFTConfig(str(tmp_path), **QUIET | plain | {"max_steps": 3}),
        train_dataset={n: datasets.Dataset.from_list(chats(rows)) for n, rows in letters().items()},
        target=chats(blend(ef=40)),
        processing_class=tokenizer(),
        peft_config=LoraConfig(target_modules=["v_proj", "o_proj", "down_proj"], lora_alpha=32),
    )
    fit.train()
    assert fit.mixture.as_dict()["ef"] > 0.8


@pytest.mark.slow
def test_two_processes_find_what_one_does(tmp_path):
    assert fine_tuning.on_two_ranks(tmp_path, "target")
    alone = fine_tuning.target_job(tmp_path / "alone", ranks=1)
    alone.train()
    for rank in "01":
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        assert found == pytest.approx(alone.mixture.as_dict(), abs=1e-3)
        assert len(list((tmp_path / f"cache-{rank}").rglob("*.pt"))) == 2 + (rank == "0")


def test_target_examples_in_a_source_are_named(tmp_path):
    target = datasets.concatenate_datasets([blend(ab=5), letters()["junk"].select(range(3))])
    with pytest.warns(MixmixWarning, match="3 in 'junk'"):
        searching(tmp_path, target)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": None}, "Give the trainer target="),
        ({"target": "examples.jsonl"}, "as a dataset of examples"),
        ({"target": []}, "'target' is empty"),
        ({"adapt": True}, "stay fixed"),
        ({"max_passes": 0.1}, "cannot be met"),
        ({"search_model": model(vocab_size=999)}, "same family"),
        ({"target": [{"input_ids": [2, 5], "labels": [-100, -100]}]}, "every label is masked"),
        ({"arguments": {"learning_rate": 1e30}}, "not finite"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        searching(tmp_path, **{"target": blend(ab=9)} | settings).find_mixture()


def pretrained(folder):
    model().save_pretrained(folder / "model")
    return type(model()).from_pretrained(folder / "model")


def test_a_pretrained_model_is_steered_by_raw_loss_only_if_asked(tmp_path):
    def junk_share(**settings):
        train = letters() | {"ef": blend(ef=20)}
        fit = trainer(tmp_path, train, RUN, model=pretrained(tmp_path), **settings)
        fit.train()
        return fit.shares()["junk"], fit.passes()["ef"]

    share, passes = junk_share()
    assert passes == pytest.approx(4, abs=0.1) and share == pytest.approx(
        (1 - 72 / 960) / 3, abs=0.01
    )
    assert junk_share(adapt=True)[0] > share + 0.05


@pytest.mark.parametrize("adapt", [False, True])
def test_max_passes_holds_for_any_weights(adapt, tmp_path):
    train = letters() | {"junk": letters()["junk"].select(range(50))}
    fit = trainer(tmp_path, train, RUN, weights="balanced", adapt=adapt, max_passes=2)
    fit.train()
    assert 1.9 < fit.passes()["junk"] <= 2 + 1 / 45

"""Test `keep` against the exact KL divergence from a copy of the starting model."""

import copy
import json

import datasets
import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from transformers import (
    AutoModelForCausalLM,
    DataCollatorForSeq2Seq,
    DataCollatorWithPadding,
    LlamaForSequenceClassification,
    T5Config,
    T5ForConditionalGeneration,
    TrainingArguments,
    default_data_collator,
)
from trl import SFTConfig

import fine_tuning
import helpers
from fine_tuning import QUIET, WORDS, blend, tokenizer, trainer
from mixmix import (
    CausalLM,
    InputError,
    MixMaxCallback,
    MixMaxController,
    MixMaxDataModule,
    MixMaxSampler,
    MixmixWarning,
)
from mixmix.hf import MixMaxSFTTrainer, MixMaxTrainer
from mixmix.runs.results import DriftAccount
from mixmix.training.keep.generation import Writer
from mixmix.training.keep.kept_examples import SampleReader
from mixmix.training.keep.loss_weight import MAX_PENALTY, KeepWeight

RUN = {"max_steps": 60, "per_device_train_batch_size": 16, "learning_rate": 0.01}
TRAIN = {"ab": blend(seed=1, ab=1100).to_list()}


@pytest.fixture
def pretrained(tmp_path):
    """Return a loader of a saved model with peaked predictions and no chat template."""
    model = fine_tuning.model(attention_dropout=0.1)
    model.lm_head.weight.data *= 10
    model.save_pretrained(tmp_path / "model")
    return lambda: AutoModelForCausalLM.from_pretrained(tmp_path / "model")


@torch.no_grad()
def exact_drift(start, tuned, prompts=None):
    """Compute the exact KL per token on new answers to `prompts`, or on new unprompted texts."""
    torch.manual_seed(5)
    rows = prompts or [[word] for word in range(len(WORDS))]
    tokens = torch.tensor(rows * (200 // len(rows)))
    for _ in range(23):
        drawn = start.eval()(tokens).logits[:, -1].softmax(1).multinomial(1)
        tokens = torch.cat([tokens, drawn], 1)
    log_p, log_q = (each.eval()(tokens).logits.log_softmax(2) for each in (start, tuned))
    divergences, is_open = (log_p.exp() * (log_p - log_q)).sum(2), (tokens == 1).cumsum(1) == 0
    given = len(rows[0]) - 1
    return (divergences[:, given:][is_open[:, given:]] if prompts else divergences).mean().item()


def tuned(folder, model, arguments=None, train=TRAIN, **settings):
    fit = trainer(folder, train, RUN | (arguments or {}), model=model, **settings)
    fit.train()
    return fit


def saved_result(folder):
    (method,) = json.loads((folder / "result.json").read_text())["methods"].values()
    return method


def test_the_drift_ends_near_the_limit_and_the_gain_grows_with_it(pretrained, tmp_path):
    train = {"all": blend(abcdefghij=1100).to_list()}  # contexts overlap the kept samples
    steady = {"lr_scheduler_type": "constant", "learning_rate": 0.004}  # a decay lowers the drift
    plain = tuned(tmp_path, pretrained(), steady, train)
    assert exact_drift(pretrained(), plain.model) > 0.4 and "drift" not in saved_result(tmp_path)
    gains = []
    for limit in (0.05, 0.2):
        fit = tuned(tmp_path, pretrained(), steady, train, keep=True, max_drift=limit)
        drift, account = exact_drift(pretrained(), fit.model), saved_result(tmp_path)["drift"]
        assert 0.6 * limit < drift < 1.2 * limit
        assert fit.drift == {"own samples": pytest.approx(drift, rel=0.3)}
        assert fit.seen == plain.seen and fit.mixture.as_dict() == {"all": 1}
        assert 0.05 < account["share_of_tokens"] < 0.15
        gains.append(account["checks"][-1]["gain"])
    assert 0.3 < gains[0] < gains[1]
    assert "Gain beside drift" in (tmp_path / "report.html").read_text()


def test_a_limit_that_is_never_reached_costs_no_gain(pretrained, tmp_path):
    fits = tuned(tmp_path, pretrained()), tuned(tmp_path, pretrained(), keep=True, max_drift=50)
    plain, kept = (fit.evaluate()["eval_loss"] for fit in fits)
    assert kept < plain + 0.05


def test_a_limit_that_cannot_be_held_names_the_remedy(pretrained, tmp_path):
    with pytest.warns(MixmixWarning, match="above the limit of 0.001. Lower the learning rate"):
        tuned(tmp_path, pretrained(), {"max_steps": 4}, keep=True, max_drift=0.001)
    assert "above the limit" in saved_result(tmp_path)["warnings"][0]


def test_each_kept_set_holds_its_own_limit(pretrained, tmp_path):
    prompts = {"ef": [[10, 11], [11, 10]], "ij": [[14, 15], [15, 14]]}
    keep = {
        name: [{"input_ids": ids, "labels": [-100] * 2} for ids in rows]
        for name, rows in prompts.items()
    }
    fit = tuned(tmp_path, pretrained(), keep=keep, max_drift=0.2)
    assert list(fit.drift) == ["ef", "ij"]
    assert all(exact_drift(pretrained(), fit.model, rows) < 0.24 for rows in prompts.values())


def test_a_long_run_measures_its_drift_unasked_and_trains_as_before(pretrained, tmp_path):
    long = {"max_steps": 40, "per_device_train_batch_size": 256}
    fit, unnamed = tuned(tmp_path / "run", pretrained(), long), pretrained()
    account = saved_result(tmp_path / "run")["drift"]
    assert "limit" not in account and account["share_of_tokens"] == 0
    drift = exact_drift(pretrained(), fit.model)
    assert account["checks"][-1]["drift"]["own samples"] == pytest.approx(drift, rel=0.2)
    unnamed.name_or_path = ""
    tuned(tmp_path, unnamed, long, adapt=False)
    assert torch.equal(unnamed.lm_head.weight, fit.model.lm_head.weight)


def test_samples_are_written_once_and_a_checkpoint_needs_none(pretrained, tmp_path, monkeypatch):
    def run(model, resume=None):
        arguments = {"max_steps": 9, "save_strategy": "steps", "save_steps": 5}
        fit = trainer(tmp_path, TRAIN, RUN | arguments, model=model, keep=True, max_drift=0.3)
        fit.train(resume)
        return fit.model.lm_head.weight.tolist(), saved_result(tmp_path)

    whole, checkpoint = run(pretrained()), str(tmp_path / "checkpoint-5")
    (file,) = (tmp_path / "mixmix-cache" / "samples").iterdir()
    stored = torch.load(file)
    assert (stored["format_version"], stored["model"]) == (1, str(tmp_path / "model"))
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "_continue", lambda *_: pytest.fail("samples were generated again"))
        assert run(pretrained()) == whole
        file.write_bytes(b"damaged")
        assert run(AutoModelForCausalLM.from_pretrained(checkpoint), checkpoint) == whole
    assert run(pretrained()) == whole
    run(AutoModelForCausalLM.from_pretrained(checkpoint))
    assert len(list(file.parent.iterdir())) == 2


def test_a_change_to_one_late_token_does_not_reuse_the_samples(pretrained, tmp_path):
    still, changed = {"max_steps": 1, "learning_rate": 0.0}, pretrained()
    changed.model.embed_tokens.weight.data[9] *= -1
    for model in (pretrained(), changed):
        assert tuned(tmp_path, model, still, keep=True).drift["own samples"] < 1e-5


@pytest.mark.parametrize("is_recomputing", [False, True])
@pytest.mark.slow
def test_lora_packing_accumulation_and_a_target(is_recomputing, pretrained, tmp_path):
    def chats(rows):
        answers = tokenizer().batch_decode([ids[3:] for ids in rows["input_ids"]])
        question = {"role": "user", "content": "q"}
        turns = [[question, {"role": "assistant", "content": answer}] for answer in answers]
        return datasets.Dataset.from_dict({"messages": turns})

    settings = {"bf16": False, "packing": True, "max_length": 64, "max_steps": 30}
    settings |= {"gradient_accumulation_steps": 2, "activation_checkpointing": is_recomputing}
    fit = MixMaxSFTTrainer(
        pretrained(),
        SFTConfig(str(tmp_path), **QUIET | settings),
        train_dataset={"ab": chats(blend(ab=600)), "cd": chats(blend(cd=600))},
        target=chats(blend(seed=3, ab=30)),
        keep=["c d", "e", "f g", "h"],
        max_drift=0.1,
        processing_class=tokenizer(),
        peft_config=LoraConfig(target_modules=["v_proj", "o_proj", "down_proj"], lora_alpha=32),
    )
    fit.train()
    assert exact_drift(pretrained(), fit.model, [[2, 8, 9, 3], [2, 11, 12, 3]]) < 0.12
    account = saved_result(tmp_path)["drift"]
    assert account["gain_on"] == "target" and account["checks"][-1]["gain"] > 0.2


@pytest.mark.slow
def test_two_processes_hold_the_limit_with_one_model(pretrained, tmp_path):
    assert fine_tuning.on_two_ranks(tmp_path, "keep")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    model = pretrained()
    model.load_state_dict(first)
    assert 0.06 < exact_drift(pretrained(), model) < 0.12


@pytest.mark.parametrize("init", [False, "pissa"], ids=["trained", "pissa"])
def test_the_start_is_the_model_with_its_adapter_and_frozen_parts_stay_so(
    init, pretrained, tmp_path
):
    config = LoraConfig(target_modules="all-linear", init_lora_weights=init, lora_alpha=200)
    model = get_peft_model(pretrained(), config)
    assert exact_drift(copy.deepcopy(model).unload(), model) > 0.002
    frozen = model.model.model.layers[0].mlp.down_proj.lora_A.requires_grad_(False)
    fit = tuned(tmp_path, model, {"max_steps": 1, "learning_rate": 0.0}, keep=True)
    assert fit.drift["own samples"] < 1e-4 and not frozen.default.weight.requires_grad


def test_an_adapter_with_nothing_to_train_is_refused(pretrained, tmp_path):
    model = get_peft_model(pretrained(), LoraConfig(inference_mode=True))
    for method in ("train", "find_mixture"):
        with pytest.raises(InputError, match="is_trainable=True"):
            getattr(trainer(tmp_path, TRAIN, model=model, target=blend(ab=20)), method)()


def test_every_pass_of_an_adapter_is_in_the_runs_precision(pretrained, tmp_path):
    model, dtypes = get_peft_model(pretrained(), LoraConfig(task_type="CAUSAL_LM")), set()
    layer = model.get_base_model().model.layers[0].mlp.up_proj
    layer.register_forward_hook(lambda _, __, output: dtypes.add(output.dtype))
    tuned(tmp_path, model, {"max_steps": 1, "bf16": True}, keep=True)
    assert dtypes == {torch.bfloat16}


def test_rounding_in_bf16_is_not_counted_as_drift(pretrained, tmp_path):
    model = pretrained()
    model.lm_head.weight.data += 80  # as in Pythia, large logits hide small differences
    fit = tuned(tmp_path, model, {"learning_rate": 1e-4, "max_steps": 8, "bf16": True}, keep=True)
    assert fit._stages.keeper.state_dict()["rounding"]["own samples"] > 0.05
    assert fit.drift["own samples"] < 0.03


def test_a_model_that_does_not_name_its_embeddings_can_be_kept(pretrained, tmp_path, monkeypatch):
    def unknown(_):
        raise NotImplementedError  # as transformers does for a custom model's own layer name

    model = pretrained()
    monkeypatch.setattr(type(model), "get_input_embeddings", unknown)
    fit = tuned(tmp_path, model, {"max_steps": 2}, keep=True)
    assert 0 < fit.drift["own samples"] < 0.24


def test_torchs_own_checkpointing_with_dropout_gives_the_gradient_of_transformers(
    pretrained, tmp_path
):
    wrapped = pretrained()
    wrapped.model.layers[0] = checkpoint_wrapper(wrapped.model.layers[0])
    tuned(tmp_path, wrapped, {"max_steps": 3}, keep=True)
    own = tuned(
        tmp_path, pretrained(), {"max_steps": 3, "activation_checkpointing": True}, keep=True
    )
    torch.testing.assert_close(wrapped.lm_head.weight, own.model.lm_head.weight)


def test_a_measurement_that_nobody_asked_for_may_fail_in_the_middle(pretrained, tmp_path):
    def fail_after_a_step(model, _, inputs):
        if fit.state.global_step and "labels" not in inputs:
            raise torch.OutOfMemoryError("no room")

    long = RUN | {"max_steps": 40, "per_device_train_batch_size": 256}
    fit = trainer(tmp_path, TRAIN, long, model=pretrained())
    fit.model.register_forward_pre_hook(fail_after_a_step, with_kwargs=True)
    with pytest.warns(MixmixWarning, match="could not be measured: no room"):
        fit.train()
    assert fit.state.global_step == 40 and "drift" not in saved_result(tmp_path)


@pytest.mark.parametrize("keep", [True, ["q"]], ids=["own samples", "prompts"])
@pytest.mark.parametrize("is_chat", [False, True])
def test_a_template_is_used_only_if_the_model_ends_its_turns(keep, is_chat, pretrained, tmp_path):
    model = pretrained()
    model.lm_head.bias = torch.nn.Parameter(torch.zeros(len(WORDS)))
    model.lm_head.bias.data[1:4] = 0 if is_chat else -30  # the template's tokens
    tuned(tmp_path, model, {"max_steps": 1}, keep=keep, processing_class=tokenizer())
    (file,) = (tmp_path / "mixmix-cache" / "samples").iterdir()
    openings = [batch["inputs"]["input_ids"][:, 0] for batch in torch.load(file)["held_out"]]
    assert (torch.cat(openings) == WORDS.index("<user>")).all() == is_chat


def test_kept_pairs_have_no_template_if_the_trained_pairs_have_none(pretrained, tmp_path):
    pairs = [{"prompt": "q ", "completion": f"{a} {b} "} for a in "abcdef" for b in "ghij"]
    fit = MixMaxSFTTrainer(
        pretrained(),
        SFTConfig(str(tmp_path), **QUIET | {"bf16": False, "max_steps": 1}),
        train_dataset={"pairs": datasets.Dataset.from_list(pairs)},
        keep=pairs,
        processing_class=tokenizer(),
    )
    fit.train()
    trained = [row["input_ids"][:-1] for row in fit.train_dataset["pairs"]]
    (file,) = (tmp_path / "mixmix-cache" / "samples").iterdir()
    batches = torch.load(file)["replayed"]
    kept = [row for batch in batches for row in batch["inputs"]["input_ids"].tolist()]
    assert kept and all(row in trained for row in kept)


def test_a_classifier_keeps_its_answers_on_the_data_that_it_is_given(tmp_path):
    def head():
        own = LlamaForSequenceClassification(fine_tuning.model(num_labels=3).config)
        own.score.weight.data *= 20
        return own

    rows = {name: blend(**{name: 600}).remove_columns("labels") for name in ("ab", "ef")}
    settings = {"train_dataset": {"ab": rows["ab"].add_column("label", [0] * 600)}, "adapt": False}
    settings["data_collator"] = DataCollatorWithPadding(tokenizer())

    def drift(**keeping):
        fit = MixMaxTrainer(
            head(), TrainingArguments(tmp_path, **QUIET | RUN), **settings | keeping
        )
        fit.train()
        tokens = torch.tensor(list(blend(seed=4, ef=100)["input_ids"]))
        log_p, log_q = (m(tokens).logits.log_softmax(1) for m in (head(), fit.model))
        return (log_p.exp() * (log_p - log_q)).sum(1).mean()

    assert drift(keep=rows["ef"], max_drift=0.1) < 0.12 and drift() > 0.5
    with pytest.raises(InputError, match=r"cannot generate samples.*Give `keep` a dataset"):
        drift(keep=True)


def test_an_encoder_decoder_keeps_its_predictions_of_the_answers_that_it_is_given(tmp_path):
    def t5():
        torch.manual_seed(0)
        shape = {"d_model": 16, "d_ff": 16, "d_kv": 8, "num_layers": 1, "num_heads": 2}
        config = T5Config(vocab_size=len(WORDS), decoder_start_token_id=0, **shape)
        return T5ForConditionalGeneration(config)

    def drift(**keeping):
        args, collator = TrainingArguments(tmp_path, **QUIET | RUN), default_data_collator
        fit = MixMaxTrainer(t5(), args, collator, TRAIN, adapt=False, **keeping)
        fit.train()
        rows = collator(blend(seed=4, ef=100).to_list())
        log_p, log_q = (m.eval()(**rows).logits.log_softmax(2) for m in (t5(), fit.model))
        return (log_p.exp() * (log_p - log_q)).sum(2)[rows["labels"] >= 0].mean()

    assert drift(keep=blend(ef=600), max_drift=0.1) < 0.12 and drift() > 0.3


def test_lightning_a_plain_loop_and_the_trainer_train_the_same_model(pretrained, tmp_path):
    steps, rate, keeping = 10, 0.02, {"keep": True, "max_drift": 0.2, "adapt": False}
    data = {"train": TRAIN, "validation": {"ab": blend(ab=9).to_list()}}
    data |= {"collate_fn": DataCollatorForSeq2Seq(tokenizer()), "batch_size": 16}

    def new():
        own = pretrained()
        own.model.layers[0].self_attn.attention_dropout = 0.0
        return own

    module, callback = CausalLM(new()), MixMaxCallback(**keeping)
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), rate)
    datamodule = MixMaxDataModule(**data)
    helpers.trainer(max_steps=steps, callbacks=[callback]).fit(module, datamodule=datamodule)

    own, sampler = new(), MixMaxSampler(**data)
    optimizer = torch.optim.SGD(own.parameters(), rate)
    controller = MixMaxController(sampler, own, steps, **keeping)
    with pytest.raises(InputError, match=r"Add `keep_loss\(\)`"):
        copy.deepcopy(controller).step()
    for _, batch in zip(range(steps), sampler, strict=False):
        optimizer.zero_grad()
        (own(**batch.data).loss + controller.keep_loss()).backward()
        optimizer.step()
        controller.step()

    arguments = {"optim": "sgd", "learning_rate": rate, "lr_scheduler_type": "constant", "seed": 0}
    arguments |= {"max_steps": steps, "max_grad_norm": 0}
    fit = tuned(tmp_path, new(), arguments, eval_dataset=data["validation"], **keeping)
    for other, driver in ((module.model, callback), (fit.model, fit)):
        torch.testing.assert_close(other.lm_head.weight, own.lm_head.weight, atol=1e-4, rtol=0)
        assert driver.drift == pytest.approx(controller.drift, abs=1e-4)


ASKED, ANSWERED = [2, 5, 3], [2, 5, 3, 6, 7, 1]
QUESTION, ANSWER = {"role": "user", "content": "q"}, {"role": "assistant", "content": "a b"}


@pytest.mark.parametrize(
    ("example", "tokens", "prompt"),
    [
        ("q", ASKED, 3),
        ({"prompt": "q", "completion": None}, ASKED, 3),
        ({"prompt": [QUESTION]}, ASKED, 3),
        ({"instruction": "q", "input": "c"}, [2, 5, 8, 3], 4),
        ({"messages": [QUESTION]}, ASKED, 3),
        ([QUESTION, ANSWER], ANSWERED, 3),
        ({"prompt": "q", "completion": "a b"}, ANSWERED, 3),
        (
            {"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "a b"}]},
            ANSWERED,
            3,
        ),
        ({"input_ids": torch.tensor(ANSWERED), "labels": [-100] * 3 + [6, 7, 1]}, ANSWERED, 3),
        ({"text": "a b c"}, [6, 7, 8], 1),
        (np.array([6, 7, 8, -100]), [6, 7, 8], 1),
        ("a " * 20 + "q", [6] * 6 + [5, 3], 8),
    ],
)
def test_each_form_of_an_example_to_keep(example, tokens, prompt):
    reader = SampleReader(tokenizer(), length=4, max_tokens=12)
    assert reader.samples(example, "keep") == [(tokens, prompt, ())]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_drift": 0.2}, "Set keep too"),
        ({"keep": True, "max_drift": 0}, "above 0"),
        ({"keep": "general.jsonl"}, "has a str"),
        ({"keep": []}, "two or more examples"),
        ({"keep": ["q"]}, "no tokenizer"),
        ({"keep": [{"body": "q"}]}, "has the columns body"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message, pretrained, tmp_path):
    with pytest.raises(InputError, match=message):
        tuned(tmp_path, pretrained(), **settings)


def weights_at_a_steady_drift(drift, limit=0.2):
    weight = KeepWeight(limit, 200, replayed=torch.tensor(drift), slack=1, max_penalty=MAX_PENALTY)
    found = []
    for _ in range(200):
        weight.update(torch.tensor(drift))
        found.append(weight.value.item())
    return found


def test_the_weight_waits_while_the_drift_is_a_little_high_but_not_to_the_end():
    below, above, far_above = map(weights_at_a_steady_drift, (0.15, 0.3, 0.6))
    assert above[:100] == pytest.approx([1] * 100) and above[-1] > 5  # 0.3 is the goal halfway
    assert below[0] < 1 < 2 < far_above[0] and below[100] < 0.2 and far_above[100] > 9


@pytest.mark.parametrize(("limit", "most"), [(0.2, 10), (0.05, 40), (0.001, 100)])
def test_only_a_tight_limit_gets_a_very_heavy_penalty(limit, most):
    assert max(weights_at_a_steady_drift(3 * limit, limit)) == pytest.approx(most)


@pytest.mark.parametrize(("fields", "most"), [(4, 100), (6, 10)], ids=["release 0.3", "now"])
def test_a_resumed_run_keeps_its_own_bound_on_the_weight(fields, most, pretrained, tmp_path):
    keeper = tuned(tmp_path, pretrained(), {"max_steps": 1}, keep=True)._stages.keeper
    state = keeper.state_dict()
    saved = state["weights"]["own samples"]
    saved[1], saved[fields:] = 9.0, []  # a log weight above any bound
    keeper.load_state_dict(state)
    keeper.load_state_dict(keeper.state_dict())  # it may be interrupted again
    assert keeper._weights["own samples"].value == most


@pytest.mark.parametrize(("weight", "words"), [(1, "of the tokens."), (11, "cost 30% of the gain")])
def test_the_summary_says_what_a_heavy_penalty_costs(weight, words):
    check = {"step": 9, "gain": 1, "drift": {"own": 0.2}, "weight": {"own": weight}}
    account = DriftAccount(limit=0.2, gain_on="target", share_of_tokens=0.1, checks=[check] * 2)
    assert words in account.summary() and ("cost" in account.summary()) == (weight > 1)


def test_training_never_runs_on_the_kernels_that_transformers_keeps_for_inference(
    pretrained, tmp_path
):
    model, modes = pretrained(), set()
    model.model.register_forward_pre_hook(
        lambda *_: modes.add(model.kernels_mode.name if torch.is_grad_enabled() else "TRAINING")
    )
    tuned(tmp_path, model, {"max_steps": 3}, keep=True)
    assert model.use_kernels and modes == {"TRAINING"}


@pytest.mark.parametrize(("vocabulary", "draws"), [(16, 32), (2100, 128)])
def test_a_large_vocabulary_gets_more_draws(vocabulary, draws, tmp_path):
    fit = tuned(tmp_path, fine_tuning.model(vocab_size=vocabulary), {"max_steps": 1}, keep=True)
    assert fit._stages.keeper._sets["own samples"]["replayed"][0]["words"].shape[-1] == draws
